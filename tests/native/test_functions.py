"""Each elementwise operator of a kernel against torch's, in units of the last place."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
import scipy.special
import torch
from torch import special
from torch.nn import functional

from torchlm.native.kernel import NativeKernel

DTYPES = [torch.float32, torch.float64]

UNARY = {
    0: [torch.abs, torch.neg, torch.sign, torch.floor, torch.ceil, torch.trunc, torch.round, torch.frac, torch.relu],
    1: [torch.sqrt, torch.reciprocal, torch.square, torch.deg2rad, torch.signbit, torch.isinf],
    2: [torch.exp, torch.exp2, torch.log, torch.log1p, torch.sin, torch.cos, torch.rsqrt, torch.asin, torch.acos],
    3: [torch.expm1, torch.log2, torch.log10, torch.atan, torch.asinh, torch.acosh, torch.atanh, torch.cosh],
    4: [torch.tan, torch.tanh, torch.sinh, torch.erf, functional.softplus, torch.sigmoid],
    5: [lambda x: x**3, lambda x: x**-4, lambda x: x**2.5, lambda x: 10**x],
    10: [torch.erfc, lambda x: special.erfcx(x.abs())],
}
BINARY = {
    0: [torch.add, torch.sub, torch.mul, torch.div, torch.maximum, torch.minimum, torch.fmax, torch.fmin, torch.lt],
    1: [torch.copysign, torch.ge, torch.ne, torch.heaviside, torch.logical_xor, lambda a, b: a.clamp(b, 3 + 0 * b)],
    3: [torch.atan2, torch.hypot, torch.xlogy, special.xlog1py, lambda a, b: a.nan_to_num(1, 2, -3) + 0 * b],
}


def extremes(dtype):
    info = torch.finfo(dtype)
    sizes = [0.0, 0.5, 1, 2, 3, math.inf, info.max, info.tiny, info.tiny * info.eps, info.tiny / 3, 1 + info.eps]
    sizes += [math.log(info.max) * (1 - 1e-4), -math.log(info.tiny) + 5, math.pi / 2, math.pi, 100 * math.pi]
    return torch.tensor([math.nan, *sizes, *(-size for size in sizes)], dtype=dtype)


def arguments(dtype, seed=0):
    random, reach = np.random.default_rng(seed), math.log(torch.finfo(dtype).max)
    parts = [random.uniform(-size, size, 3000) for size in (1, 5, 30, 1.2 * reach, 3e4)]
    parts += [random.choice([-1, 1], 3000) * np.exp(random.uniform(-size, size, 3000)) for size in (30, reach)]
    return torch.cat([extremes(dtype), torch.tensor(np.concatenate(parts), dtype=dtype)])


def compiled(functions, *inputs):
    kernel = NativeKernel.of_function(
        lambda *given: [each(*given) for each in functions], [each[:1] for each in inputs]
    )
    return kernel(*inputs)


def assert_within(ulps, found, function, *inputs):
    """Of torch's value in double precision, unless it is just what torch gives in this one."""
    info, exact = torch.finfo(found.dtype), function(*(each.double() for each in inputs)).double()
    same = (found == function(*inputs)) | (found == exact.to(found.dtype)) | (found.isnan() & exact.isnan())
    same |= (function in (torch.sinh, torch.cosh)) & (found * exact.sign() > info.max / 2)  # torch overflows early.
    unit = torch.from_numpy(np.ldexp(info.eps / 2, np.frexp(exact.abs().clamp(min=info.tiny).numpy())[1]))
    error = (found.double() - exact).abs() / unit
    wrong = ~(same | (error <= ulps + 0.5))
    assert not wrong.any(), (function, [each[wrong][:4].tolist() for each in (*inputs, found, exact, error)])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("ulps", UNARY)
def test_a_function_of_one_argument(ulps, dtype):
    x = arguments(dtype)
    for function, found in zip(UNARY[ulps], compiled(UNARY[ulps], x), strict=True):
        assert_within(ulps, found, function, x)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("ulps", BINARY)
def test_a_function_of_two_arguments(ulps, dtype):
    pairs = torch.cartesian_prod(extremes(dtype), extremes(dtype)).T
    a, b = torch.cat([pairs, torch.stack([arguments(dtype), arguments(dtype, 1).roll(3000)])], 1)
    for function, found in zip(BINARY[ulps], compiled(BINARY[ulps], a, b), strict=True):
        assert_within(ulps, found, function, a, b)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_power_keeps_its_digits_and_the_special_cases_of_c(dtype):
    special_cases = extremes(dtype)
    a, b = torch.cartesian_prod(special_cases, special_cases[~((special_cases.abs() - 500).abs() < 490)]).T
    x = arguments(dtype)
    y = torch.tensor(np.random.default_rng(0).uniform(-12, 12, len(x)), dtype=dtype)
    a, b = torch.cat([a, x.abs(), x]), torch.cat([b, y, y.round()])
    assert_within(4, *compiled([torch.pow], a, b), torch.pow, a, b)


@pytest.mark.parametrize("dtype", DTYPES)
def test_special_functions_over_their_whole_range(dtype):
    """torch has the values at poles and infinities, and SciPy the digits. Near a root the error is absolute."""
    names = {special.gammaln: "gammaln", special.digamma: "psi", special.erfinv: "erfinv", special.ndtri: "ndtri"}
    names |= {getattr(special, name): name for name in ("log_ndtr", "i0", "i0e", "i1", "i1e")}
    exact = {function: getattr(scipy.special, name) for function, name in names.items()}
    for kind, order in itertools.product("jy", (0, 1)):
        exact[getattr(special, f"bessel_{kind}{order}")] = partial(getattr(scipy.special, f"{kind}v"), order)
    near_one = 1 - torch.logspace(-16, 0, 200, dtype=dtype)
    x = torch.cat([arguments(dtype), near_one, torch.arange(-12, 12, 0.5, dtype=dtype)])
    for (function, reference), found in zip(exact.items(), compiled(exact, x), strict=True):
        expected, theirs = torch.tensor(reference(x.double().numpy())).to(dtype), function(x.double()).to(dtype)
        regular = expected.isfinite() & theirs.isfinite()
        torch.testing.assert_close(found[~theirs.isfinite()], theirs[~theirs.isfinite()], equal_nan=True)
        tolerance = max(1e-12 if function is special.digamma else 1e-13, torch.finfo(dtype).eps)
        floor = tolerance if function in (special.gammaln, special.digamma) or function not in names else 1e-36
        regular &= (x.abs() < 1e8) | (function in names)  # Beyond this SciPy's Bessel functions lose their phase.
        torch.testing.assert_close(found[regular], expected[regular], rtol=10 * tolerance, atol=floor)


def test_the_functions_that_are_called_lane_by_lane_or_composed():
    functions = [torch.sinc, special.ndtr, lambda x: x % 0.3, lambda x: x // 0.3, special.erfcx, functional.silu]
    functions += [lambda x: torch.logaddexp(x, 1 - x), lambda x: torch.lerp(x, x * x, x), lambda x: x.fmod(-0.7)]
    x = torch.tensor(np.array([math.nan, *np.random.default_rng(0).uniform(-4, 4, 500)]))
    for function, found in zip(functions, compiled(functions, x), strict=True):
        torch.testing.assert_close(
            found, function(x), rtol=1e-11, atol=1e-13, equal_nan=True, msg=f"{function}: {{}}".format
        )
