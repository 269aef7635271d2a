"""A kernel computes what torch does, and takes no argument that it was not made for."""

import _thread
import math
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn import functional

from torchlm.native.kernel import NativeKernel
from torchlm.tracing.tape import Untraceable, record

SPECIAL = [math.nan, math.inf, -math.inf, 0.0]
UNARY = [torch.exp, torch.log, torch.sin, torch.cos, torch.sqrt, torch.abs, torch.neg, torch.atan, torch.tanh]
UNARY += [torch.log1p, torch.erf, torch.square, torch.reciprocal, torch.sigmoid, lambda a: a.clamp(-1, 2)]
BINARY = [torch.add, torch.sub, torch.mul, torch.div, torch.maximum, torch.pow, lambda a, b: torch.where(a > 1, a, b)]
ACROSS = [lambda a: a.sum(0), lambda a: a.amax(0), lambda a: a.cumsum(0), lambda a: a.flip(0), lambda a: a.roll(1, 0)]


def expression(random, depth):
    """A function of (x, a, b), where x has an axis of points."""
    kind = random.choice(4, p=[0.05, 0.35, 0.5, 0.1]) if depth else 0
    if kind == 0:
        which = random.integers(4)
        number = float(random.uniform(-2, 2))
        return lambda *leaves: leaves[which] if which < 3 else number * leaves[0]
    left, right = expression(random, depth - 1), expression(random, depth - 1)
    function = random.choice([UNARY, BINARY, ACROSS][kind - 1])
    if kind == 3:
        return lambda x, *rest: function(left(x, *rest).expand_as(x))
    return lambda *leaves: function(left(*leaves), *([right(*leaves)] if kind == 2 else []))


def spiked(random, shape, dtype):
    values = random.uniform(-1, 3, shape)
    return torch.tensor(np.where(random.random(shape) < 0.01, random.choice(SPECIAL, shape), values), dtype=dtype)


def assert_agrees(function, *inputs, rtol=1e-12):
    found = NativeKernel.of_function(function, [each[..., :1] for each in inputs])(*inputs)
    for ours, theirs in zip(found, function(*inputs), strict=True):
        torch.testing.assert_close(ours, theirs.to(ours.dtype), rtol=rtol, atol=rtol, equal_nan=True)


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions_and_their_derivatives_agree_with_torch(seed):
    random, dtype = np.random.default_rng(seed), (torch.float32, torch.float64)[seed % 2]
    points, fits = int(random.integers(1, 30)), int(random.integers(30, 100))
    expressions = [expression(random, 3) for _ in range(6)]

    def function(x, a, b):
        results = []
        for each in expressions:
            leaves = [a.detach().requires_grad_(), b.detach().requires_grad_()]
            value = (each(x, *leaves) + leaves[0] * leaves[1]).expand_as(x)
            results += [value.detach(), *torch.autograd.grad(value.sum(), leaves)]
        return results

    inputs = [spiked(random, shape, dtype) for shape in ((points, fits), (fits,), (fits,))]
    found = NativeKernel.of_function(function, [each[..., :1] for each in inputs])(*inputs)
    eps = torch.finfo(dtype).eps
    shaken = [[each * (1 + 30 * eps * torch.tensor(random.normal(size=each.shape), dtype=dtype)) for each in inputs]]
    shaken += [[each * (1 + 30 * eps * sign) for each in inputs] for sign in (-1, 1)]
    for ours, theirs, *nearby in zip(found, function(*inputs), *(function(*each) for each in shaken), strict=True):
        assert torch.equal(ours.isnan(), theirs.isnan())
        # An ill-conditioned expression may differ by as much as it moves when its inputs do.
        allowed = 10 * sum((each - theirs).abs().nan_to_num(0) for each in nearby)
        allowed += 100 * eps * (points + theirs.abs() + theirs.abs().nanmedian())  # The terms of a sum may cancel.
        wrong = ~(theirs.isnan() | (ours == theirs) | (theirs.isfinite() & ((ours - theirs).abs() <= allowed)))
        assert not wrong.any(), (ours[wrong], theirs[wrong], allowed[wrong])


def test_moving_numbers_and_writing_in_place():
    order = torch.tensor([4, 0, 0, 2])

    def function(x, a):
        filled = torch.ones_like(x)
        tail = filled[2:]
        filled[1:4] = x[:3] * a
        tail += a
        filled[0].mul_(2).add_(x[-1])
        padded = functional.pad(x, (0, 0, 2, 1), value=1.5)
        table = torch.stack([x, filled, x.float() > 1])
        return filled, padded.diff(dim=0), x[order], table.mean(0), table.amin(1), (x > 2).any(0), (3 * x).long(), x[3]

    assert_agrees(
        function, *(spiked(np.random.default_rng(0), s, torch.float64).nan_to_num(0, 5, 6) for s in ((7, 19), (19,)))
    )


def normal(*shapes):
    random = np.random.default_rng(0)
    return [torch.tensor(random.normal(size=shape)) for shape in shapes]


def assert_maps(function, *shapes):
    """Of a function of one fit, and of its derivative along the inputs themselves."""

    def with_slopes(*inputs):
        scale = torch.ones_like(inputs[0][0]).requires_grad_()
        values = torch.vmap(function, -1, -1)(*(each * scale for each in inputs))
        seeds = [torch.ones_like(each, requires_grad=True) for each in values]
        (slope,) = torch.autograd.grad(values, scale, seeds, create_graph=True)
        return [each.detach() for each in values] + list(torch.autograd.grad(slope.sum(), seeds))

    assert_agrees(with_slopes, *normal(*((*shape, 11) for shape in shapes)), rtol=1e-10)


def test_products_of_shared_and_own_matrices():
    tall, thin, square = normal((37, 25), (40, 3), (25, 25))

    def function(x, own):
        return (
            tall @ x,
            x @ square.tril(),
            thin @ x[:3],
            own @ x,
            x @ x,
            functional.linear(x, tall, tall[:, 0]),
            own.T @ own,
        )

    assert_maps(function, (25,), (19, 25))


def test_convolutions_with_shared_and_own_filters():
    response, filters, bias = normal((1, 1, 23), (4, 1, 2, 3), (4,))

    def function(x, own, image):
        x, own = x[None], own[None, None]
        return (
            functional.conv1d(x, response, padding=22)[0, :40],
            functional.conv1d(functional.pad(x, (19, 0)), own.flip(-1)),
            functional.conv1d(response, own, padding=15),
            functional.conv1d(x, response, stride=2, dilation=2, padding=30),
            functional.conv2d(image, filters, bias, padding=1, groups=2),
        )

    assert_maps(function, (40,), (20,), (2, 5, 6))


def test_fourier_transforms():
    (response,) = normal((30,))

    def function(x):
        spectrum = torch.fft.fft(x.view(5, 6), norm="ortho")
        product = torch.fft.rfft(x, 64) * torch.fft.rfft(response, 64)
        return torch.fft.irfft(product)[:30], spectrum.imag, torch.fft.irfft2(spectrum[:, :4], (5, 7))

    assert_maps(function, (30,))


def test_complex_numbers():
    def function(x, y):
        z, w = torch.complex(x, y), 1 + 1j * y
        values = [z / w - 2, w.conj() * z**2, z**w, (1j * x) ** y, z.sqrt().tanh(), z.log().sin(), 1 / z.cos(), z.sum()]
        return *(torch.view_as_real(each) for each in values), z.abs(), z.angle(), torch.where(x > 0, z, w).exp().real

    assert_maps(function, (4,), (4,))


def test_interpolation_at_places_that_differ_from_fit_to_fit():
    edges, table = torch.linspace(-1, 1, 13, dtype=torch.float64), normal((13,))[0]

    def function(x, own):
        left = (torch.searchsorted(edges, x, right=True) - 1).clamp(0, 11)
        return torch.lerp(table[left], own[left - 12], (x - edges[left]) * 6), x * torch.bucketize(x, edges)

    assert_maps(function, (9,), (13,))


def test_an_index_outside_its_table_reads_no_memory():
    table, index = torch.arange(5.0), torch.tensor([1, 4, -5, 5, -6, 1e30, math.nan, -math.inf])
    (found,) = NativeKernel.of_function(lambda at: [table[at.long()]], [index[:1]])(index)
    np.testing.assert_array_equal(found, [1, 4, 0, *[math.nan] * 5])


def test_a_long_sum_keeps_its_digits():
    x = torch.full((100_003, 2), 0.1)
    (total,) = NativeKernel.of_function(lambda x: [x.sum(0)], [x[:, :1]])(x)
    np.testing.assert_allclose(total, 10_000.3, rtol=1e-5)


def counting():
    """Counts up to each fit's own limit."""

    def one_pass(fresh, state, inputs):
        count = torch.where(fresh, 0, state[0]) + 1
        return count < inputs[0], [count], [count * inputs[1]]

    return NativeKernel(one_pass, [torch.zeros(1)], [torch.ones(1), torch.ones(2, 1)])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("size", [0, 1, 17, 5001])
def test_each_fit_makes_its_own_number_of_passes_whatever_the_strides(size, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    limits = torch.tensor(np.random.default_rng(0).integers(1, 40, (size, 3)), dtype=torch.float32)
    for factors in (limits[:, 1:].T, torch.tensor([[2.0], [3.0]]), limits[:, 2].expand(2, -1)):
        assert torch.equal(counting()(limits[:, 0], factors)[0], limits[:, 0] * factors)


@pytest.mark.parametrize(
    "factors",
    [torch.ones(3, 5), torch.ones(2, 4), torch.ones(5), torch.ones(2, 5).double(), torch.ones(2, 5).to("meta")],
)
def test_an_array_of_another_shape_or_type_never_reaches_the_machine_code(factors):
    with pytest.raises(ValueError, match="a kernel for"):
        counting()(torch.ones(5), factors)


def test_ctrl_c_ends_a_kernel_that_would_run_for_ever(request):
    # A job in the background starts with SIGINT ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    kernel = counting()
    threading.Timer(0.05, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        kernel(torch.full((100,), math.inf), torch.ones(2, 1))
    deadline = time.monotonic() + 30
    while any(each.name == "torchlm" for each in threading.enumerate()):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x.sort(0).values, "operation sort"),
        (lambda x: x if x.sum() > 0 else -x, "branches"),
        (lambda x: x + torch.rand(1), "random"),
        (lambda x: x[x > 0].sum()[None], "mask"),
        (lambda x: x.half().float(), "float16"),
        (lambda x: x.long() & 2, "bits"),
        (lambda x: x.view(torch.int32), "bits"),
    ],
)
def test_what_cannot_be_compiled_says_why(function, reason):
    with pytest.raises(Untraceable, match=reason):
        NativeKernel.of_function(lambda x: [function(x)], [torch.ones(3, 1)])


def test_tapes_are_equal_only_if_they_compute_the_same():
    def tape(factor, unused=torch.sin):
        return record(lambda x: [(unused(x), x * factor)[1]], [torch.rand(3, 1)])

    assert tape(torch.tensor(2.0)) == tape(torch.tensor(2.0), torch.cos) != tape(torch.tensor(3.0))
    assert tape(2.5) == tape(2.5) != tape(3.5)
