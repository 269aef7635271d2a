"""A single fit gives the same result whether the Python loop or a kernel ran it."""

import gc
import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support import everyday_problems
from torchlm import Status
from torchlm.scipy import equations
from torchlm.solver.compiled import run
from torchlm.solver.compiled.kernel import Kernel
from torchlm.solver.settings import Settings

START = [1.0, 1.0, 1.0]
RESPONSE = np.exp(-0.5 * ((np.arange(24) - 8) / 2) ** 2) / 5
POWER = 1.0
hidden = ModuleType("hidden")


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def torch_decay(x, a, k, c):
    return a * torch.exp(-k * x) + c


def convolved(x, a, k, c):
    return np.convolve(a * np.exp(-k * x), RESPONSE)[: len(x)] + c


def data(model=decay, points=40, seed=0, truth=(2.5, 1.3, 0.5)):
    random = np.random.default_rng(seed)
    x = np.sort(random.uniform(0.1, 4, points))
    return x, model(x, *truth) + 0.03 * random.normal(size=points)


def assert_same(fit, other, rtol=1e-7):
    assert fit.success == other.success and fit.dof == other.dof and fit.notes == other.notes
    for name in fit.params:
        assert_allclose(fit.params[name], other.params[name], rtol)
        assert_allclose(fit.stderr[name], other.stderr[name], rtol)
    assert_allclose(fit.cost, other.cost, rtol)


def assert_as_scipy(fit, model, x, y):
    values, covariance = scipy.optimize.curve_fit(
        model, x, y, START, method="trf", jac="3-point", ftol=1e-15, gtol=1e-15, xtol=1e-15
    )
    assert_allclose(list(fit.params.values()), values, 1e-6)
    assert_allclose(list(fit.stderr.values()), np.sqrt(covariance.diagonal()), 1e-6)


@pytest.fixture
def made(monkeypatch):
    """The kernels that have been made."""
    kernels, make = [], Kernel.of
    monkeypatch.setattr(Kernel, "of", lambda *arguments: kernels.append(make(*arguments)) or kernels[-1])
    return kernels


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": np.linspace(0.02, 0.1, 40), "absolute_sigma": True},
        {"weights": "relative"},
        {"weights": np.arange(40) % 5 * 1.0},
        {"bounds": (0, 10)},
        {"prior": {"k": (1.0, 0.05)}, "sigma": 0.03},
        {"loss": "soft_l1", "f_scale": 0.03},
        {"loss": "poisson"},
        {"ftol": 1e-12, "max_nfev": 50},
    ],
    ids=str,
)
def test_a_kernel_gives_what_the_python_loop_gives(options):
    fast, plain = (torchlm.fit(decay, *data(), START, compile=each, **options) for each in (True, False))
    assert fast.compiled and not plain.compiled
    assert_same(fast, plain)
    assert_allclose(fast.covariance, plain.covariance, 1e-6)
    assert_allclose(fast.residuals, plain.residuals, atol=1e-7)
    for ours, theirs in zip(fast.history[:3], plain.history, strict=False):
        assert (ours.index, ours.trials, ours.accepted) == (theirs.index, theirs.trials, theirs.accepted)
        numbers = [[each.cost, each.mu, each.rho, each.gradient_norm, each.step_norm] for each in (ours, theirs)]
        assert_allclose(*numbers, 1e-6)
    assert (fast.history[-1].status, fast.history[-1].message) == (fast.status, fast.message)


def test_models_and_data_of_every_form_have_kernels():
    x, y = data()
    gap = np.where(np.arange(40) == 7, np.nan, data(convolved)[1])
    cases = [
        (torch_decay, torch.tensor(x), torch.tensor(y), START, {}),
        (convolved, *data(convolved), START, {}),
        (convolved, x, gap, START, {"nan_policy": "omit"}),
        (lambda x, a, k, c: decay(x[0] + x[1], a, k, c), np.stack([x / 4, 3 * x / 4]), y, START, {}),
        (lambda x, a, k, c: decay(x["t"], a, k, c) * x["gain"], {"t": x, "gain": 2}, y, START, {}),
        (lambda x, p: decay(x, *p), x, y, {"p": START}, {}),
        (lambda x, a, k, c, d: decay(x, a, k, c) + d * x, x, y, START, {"fixed": {"d": 0.01}}),
        (lambda x, a, k, c, d: decay(x, a, k, c) + d * x, x, y, START, {"tied": {"d": lambda c: c / 50}}),
        (lambda x, a, k, c: a / (1 + 1j * k * x) + c, x, 2 / (1 + 1j * x) + y / 20, START, {}),
        (lambda x, a, k, c: np.stack([decay(x, a, k, c), a * x], 1), x, np.stack([y, 2.4 * x], 1), START, {}),
    ]
    for *arguments, options in cases:
        fits = [torchlm.fit(*arguments, compile=each, **options) for each in (True, True, False)]
        assert [each.compiled for each in fits] == [True, True, False]
        assert_same(fits[1], fits[2])


def test_a_loop_compiles_once_it_has_paid_and_finds_its_kernel_whatever_changes(made):
    compiled = []
    assert not any(torchlm.fit(decay, *data(), START).compiled for _ in range(10))
    torchlm.fit(decay, *data(), START, compile=True)  # The next model of this size has only itself to pay for.
    for seed in range(20):
        x, y = data(points=30 + seed, seed=seed)
        start, bounds = np.random.default_rng(seed).uniform(0.8, 2, 3), (0, 10 + seed) if seed % 2 else None
        fit = torchlm.fit(lambda x, a, k, c: a * np.exp(-k * x) + c, x, y, start, bounds=bounds)
        compiled.append(fit.compiled)
    assert 2 < compiled.index(True) < 10 and all(compiled[compiled.index(True) :]) and len(made) == 2
    assert_as_scipy(fit, decay, x, y)


def test_captured_numbers_and_arrays_that_change_become_inputs(made):
    for dose in range(1, 12):
        x, y = data(points=30 + dose, seed=dose)
        background = np.sin(x) / dose

        def model(x, a, k, c, *, gain=1 / dose):
            return dose * a * np.exp(-k * x) + gain * c + background

        fit = torchlm.fit(model, x, y + background, START, compile=True)
        assert fit.compiled
        assert_as_scipy(fit, model, x, y + background)
    assert len(made) == 2


def test_least_squares_takes_the_data_of_its_closure_or_its_args_as_inputs(made):
    for seed in range(4):
        x, y = data(points=30 + seed, seed=seed)
        expected = scipy.optimize.least_squares(lambda p: decay(x, *p) - y, START, "3-point", ftol=1e-15, gtol=1e-15)
        for result in (
            torchlm.least_squares(lambda p: decay(x, *p) - y, START, compile=True),
            torchlm.least_squares(lambda p, x, y: decay(x, *p) - y, START, args=(x, y), compile=True),
        ):
            assert result.compiled and type(result.history) is list
            for name in ("x", "fun", "jac"):
                assert_allclose(result[name], expected[name], 1e-6, 1e-7)
    assert len(made) == 2


@pytest.mark.parametrize("xp", [np, torch])
def test_least_squares_is_traced_only_until_it_has_a_kernel_or_that_gives_up(xp, monkeypatch):
    traces, adapt, hidden = [], equations.adapt, ModuleType("hidden")
    monkeypatch.setattr(equations, "adapt", lambda *given, **named: traces.append(1) or adapt(*given, **named))

    def residuals(p, x, y):
        return p[0] * xp.exp(-hidden.factor * p[1] * x) + p[2] - y

    for seed, (factor, is_compiled, total) in enumerate([(1, True, 1), (1, True, 1), (1, True, 1), (2, False, 2)]):
        (x, y), hidden.factor = data(points=40 + seed, seed=seed), factor
        options = {"args": (xp.asarray(x), xp.asarray(y)), "compile": "auto" if seed else True}
        found, expected = torchlm.least_squares(residuals, START, **options), scipy.optimize.curve_fit(decay, x, y)[0]
        assert (found.compiled, len(traces)) == (is_compiled, total)
        assert_allclose(np.asarray(found.x) * [1, factor, 1], expected, 1e-5)


def test_gradients_pass_through_a_recalled_least_squares():
    x, y = map(torch.tensor, data())
    for scale in (torch.ones((), dtype=y.dtype, requires_grad=tracked) for tracked in (False, True, False, True)):
        for function, args in (
            (lambda p, y: torch_decay(x, *p) - y, (scale * y,)),
            (lambda p, y, scale=scale: torch_decay(x, *p) - scale * y, (y,)),
        ):
            found = torchlm.least_squares(function, START, args=args, compile=True)
            assert found.compiled and found.x.requires_grad == scale.requires_grad
            if scale.requires_grad:  # The amplitude is in proportion to the data.
                assert_allclose(torch.autograd.grad(found.x[0], scale)[0], found.x[0].item(), 1e-6)


def test_a_number_that_cannot_be_an_input_is_compiled_ever_more_rarely(made):
    torchlm.fit(decay, *data(), START, compile=True)
    x, y = data()
    for dose in range(2, 50):

        def model(x, a, k, c):
            return math.log(dose) * a * np.exp(-k * x) + c

        fit = torchlm.fit(model, x, y, START)
    assert 1 < len(made) <= 5
    assert_as_scipy(fit, model, x, y)


def test_a_model_may_capture_anything():
    others = torch.ones(2, dtype=torch.bfloat16), torch.eye(2).to_sparse(), np.array(["a"]), {1, 2}, 10**400, object()
    table = [data(seed=seed)[1] for seed in range(3)]
    for row in range(3):

        def model(x, a, k, c):
            return decay(x, a, k, c) * (len(others) / 6) + 0.01 * table[row]

        assert_as_scipy(torchlm.fit(model, *data(), START, compile=True), model, *data())


def test_a_changed_global_is_seen(monkeypatch):
    def model(x, a, k, c):
        return a * np.exp(-k * x**POWER) + c

    for power in (1.0, 1.0, 1.2, 1.2 + 1e-5):
        monkeypatch.setitem(globals(), "POWER", power)
        assert_as_scipy(torchlm.fit(model, *data(), START, compile=True), model, *data())


@pytest.mark.parametrize("compile", [True, "auto"])
@pytest.mark.parametrize("change", [0.3, 1e-4])
def test_a_hidden_change_of_the_slopes_alone_does_not_reach_the_errors(compile, change):
    x, y = data()
    answer = torchlm.fit(decay, x, y, START).params["k"]
    # A term that vanishes at the answer, along a direction that leaves the gradient 0 there.
    residuals = decay(x, *torchlm.fit(decay, x, y, START).params.values()) - y
    shape, hidden.weight = x - residuals * (x @ residuals) / (residuals @ residuals), 0.0

    def model(x, a, k, c):
        return decay(x, a, k, c) + hidden.weight * (k - answer) * shape

    before = [torchlm.fit(model, x, y, START, compile=True) for _ in range(2)][1]
    hidden.weight = change
    after = torchlm.fit(model, x, y, START, compile=compile)
    assert before.compiled and abs(after.stderr["k"] / before.stderr["k"] - 1) > 1e-6
    assert_same(after, torchlm.fit(model, x, y, START, compile=False), 1e-8)


def test_a_model_that_changes_its_library_unseen_is_traced_again():
    hidden.exp = np.exp

    def model(x, a, k, c):
        return a * hidden.exp(-k * x) + c

    assert [torchlm.fit(model, *data(), START, compile=True) for _ in range(2)][1].compiled
    hidden.exp = np.vectorize(lambda z: 2.0**z)
    fit = torchlm.fit(model, *data(), START)
    assert not fit.compiled and fit.jacobian == "central"
    assert_as_scipy(fit, model, *data())


def test_a_model_that_changes_its_shape_unseen_gets_the_usual_message():
    hidden.end = 40

    def model(x, a, k, c):
        return decay(x, a, k, c)[: hidden.end]

    assert [torchlm.fit(model, *data(), START, compile=True) for _ in range(2)][1].compiled
    hidden.end = 30
    with pytest.raises(ValueError, match=r"the model returned shape \(30,\)"):
        torchlm.fit(model, *data(), START)


def test_wrong_derivatives_are_found_whichever_ran():
    class Wrong(torch.autograd.Function):
        forward = staticmethod(lambda k: k / 10)
        backward = staticmethod(lambda _, seed: seed / 20)
        setup_context, generate_vmap_rule = staticmethod(lambda *_: None), True

    def model(x, a, k, c):
        return torch_decay(x, a, k, c) + Wrong.apply(k) * x

    x, y = map(torch.tensor, data())
    fast, plain = (torchlm.fit(model, x, y, START, compile=each) for each in (True, False))
    assert not fast.compiled and "do not match" in fast.notes[-1]
    assert_same(fast, plain, 1e-5)


@pytest.mark.parametrize(
    ("model", "start", "options"),
    [
        (decay, [1.0, 3000.0, 1.0], {"bounds": {"k": (0, 3000)}}),
        (decay, [1.0, 3000.0, 1.0], {}),
        (lambda x, a, k, c: a * c * np.exp(-k * x), START, {}),
        (lambda x, a, k, c: a * np.exp(-k * x) + 0 * c, START, {}),
        (lambda x, a, k, c: a * np.exp(-k * x) + 0.7 + abs(c), START, {}),
        (decay, START, {"max_iter": 2}),
        (decay, START, {"max_nfev": 3}),
    ],
    ids=["plateau on a bound", "plateau", "singular", "unused", "kink", "max_iter", "max_nfev"],
)
def test_anything_unusual_gets_the_verdict_of_the_python_loop(model, start, options):
    fast, plain = (torchlm.fit(model, *data(), start, compile=each, **options) for each in (True, False))
    assert not fast.compiled and min(fast.status, 1) == min(plain.status, 1) and len(fast.notes) == len(plain.notes)
    assert_allclose(fast.cost, plain.cost, 1e-7)
    assert np.array_equal(*(np.isinf(list(each.stderr.values())) for each in (fast, plain)))
    assert [each.index for each in fast.history] == list(range(len(fast.history)))
    assert len(fast.history) <= options.get("max_iter", math.inf) and fast.nfev <= options.get("max_nfev", math.inf)


def test_a_minimum_that_presses_on_a_bound_is_not_unusual():
    fast, plain = (torchlm.fit(decay, *data(), START, compile=each, bounds={"c": (0.7, 2)}) for each in (True, False))
    assert fast.compiled and fast.success and fast.params["c"] == 0.7 and fast.notes == plain.notes
    assert_allclose(
        [*fast.params.values(), *fast.stderr.values()], [*plain.params.values(), *plain.stderr.values()], 1e-6
    )


@pytest.mark.parametrize("seed", [273, 308])  # A long valley; a start at which the two terms are equal.
def test_a_kernel_does_not_lead_to_another_minimum(seed):
    problem = everyday_problems.draw(seed)
    arguments = everyday_problems.MODELS[problem.name][0], problem.x, problem.y, problem.start
    assert_same(*(torchlm.fit(*arguments, bounds=problem.bounds, compile=each) for each in (True, False)))


def test_bad_input_is_refused_alike_once_there_is_a_kernel():
    def model(x, a, k, c):
        return a * np.exp(-np.sqrt(k) * x) + c

    x, y = data()
    for _ in range(2):
        torchlm.curve_fit(model, x, y, START, compile=True)
    with pytest.raises(ValueError, match="the start gives NaN"):
        torchlm.curve_fit(model, x, y, [1, -1, 1])
    with pytest.raises(ValueError, match="xdata has length 39 but ydata has length 40"):
        torchlm.curve_fit(model, x[1:], y, START)
    with pytest.raises(ValueError, match="compile must be True, False or"):
        torchlm.curve_fit(model, x, y, START, compile="yes")


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (decay, {"callback": lambda _: None}, "the option callback"),
        (decay, {"method": "gauss_newton"}, "the option method"),
        (decay, {"jacobian": "central"}, "the option jacobian"),
        (decay, {"sigma": np.eye(40)}, "correlated noise"),
        (decay, {"sigma_x": 0.01}, "the option sigma_x"),
        (lambda x, a, k, c: a * np.exp(-float(k) * x) + c, {}, "central differences"),
    ],
)
def test_one_who_insists_is_told_why_there_is_no_kernel(model, options, reason):
    with pytest.warns(RuntimeWarning, match=f"cannot be compiled.*{reason}"):
        assert not torchlm.fit(model, *data(), START, compile=True, **options).compiled


def test_a_field_that_kernels_do_not_know_sends_a_fit_to_the_python_loop(monkeypatch):
    @dataclass(frozen=True)
    class Later(Settings):
        novelty: object = field(default=None)

    monkeypatch.setitem(run._HONOURED, Later, run._HONOURED[Settings])
    estimate = torchlm.fit(decay, *data(), START)._estimate
    reasons = [
        run._obstacle(estimate.data, estimate.space, Later(estimate.settings.options, novelty=each))
        for each in (None, np.ones(2))
    ]
    assert reasons == ["", "kernels do not have the option novelty"]


def test_a_model_with_side_effects_is_called_for_every_evaluation():
    calls = []

    def model(x, a, k, c):
        calls.append(1)
        return torch_decay(x, a, k, c)

    with pytest.warns(RuntimeWarning, match="side effects"):
        fit = torchlm.fit(model, *map(torch.tensor, data()), START, compile=True)
    assert len(calls) >= fit.nfev


def test_gradients_pass_through_a_compiled_fit():
    def gradients(compile):
        x, y = map(torch.tensor, data())
        layer = torch.nn.Linear(1, 1, bias=False).double()
        torch.nn.init.constant_(layer.weight, 1.1)
        found = []
        for target in (layer.weight, layer.weight, y):
            layer.requires_grad_(target is not y), y.requires_grad_(target is y)
            values, _ = torchlm.curve_fit(
                lambda x, a, k, c: torch_decay(layer(x[:, None])[:, 0], a, k, c), x, y, START, compile=compile
            )
            found.append(torch.autograd.grad(values[1], target)[0].flatten())
        return torch.cat(found)

    assert_allclose(gradients(True), gradients(False), 1e-6)


def test_a_compiled_result_reads_nothing_of_the_user_later():
    (x, y), shift = data(), np.zeros(40)
    fits = [torchlm.fit(lambda x, a, k, c: decay(x + shift, a, k, c), x, y, START, compile=True) for _ in range(2)]
    x += 1
    y *= 2
    shift += 1
    plain = torchlm.fit(decay, *data(), START, compile=False)
    for fit in (fits[1], pickle.loads(pickle.dumps(fits[1]))):
        assert fit.compiled and type(fit.history) is list
        assert_same(fit, plain)
        assert_allclose(fit.predict(), plain.predict(), 1e-7)


def test_profiles_and_searches_take_the_kernel(made):
    fast, plain = (torchlm.fit(decay, *data(), compile=each) for each in (True, False))
    assert fast.compiled
    assert_same(fast, plain)
    uses = made[0].uses
    ends = [list(each.confidence_intervals(method="profile").values()) for each in (fast, plain)]
    assert_allclose(*ends, 1e-6)
    assert len(made) == 1 and made[0].uses > uses + 6


def test_threads_share_a_kernel(made):
    def work(seed):
        return torchlm.curve_fit(decay, *data(points=20 + seed, seed=seed), START, compile=True)

    expected = list(map(work, range(40)))
    with ThreadPoolExecutor(4) as pool:
        for ours, theirs in zip(pool.map(work, list(range(40)) * 5), expected * 5, strict=True):
            assert np.array_equal(ours[0], theirs[0]) and np.array_equal(ours[1], theirs[1])
    assert len(made) == 1


def test_memory_does_not_grow_with_fresh_functions():
    x, y = data()

    def loop(count):
        for dose in np.linspace(1, 2, count):
            torchlm.curve_fit(partial(lambda d, x, a, k, c: d * decay(x, a, k, c), dose), x, y, START, compile=True)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    loop(5)
    tracemalloc.start()
    try:
        assert -loop(20) + loop(100) < 100 * 50
    finally:
        tracemalloc.stop()


def test_solve_takes_a_kernel():
    result = torchlm.solve(lambda p: [p[0] ** 2 - 2, p[0] * p[1] - 1, p[2] ** 3 - 8], START, compile=True)
    assert result.compiled and result.status > Status.UNFINISHED
    assert_allclose(result.x, [2**0.5, 0.5**0.5, 2], 1e-14)
