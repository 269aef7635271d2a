"""NumPy models are translated to torch where that changes nothing but the derivatives."""

import itertools
import math
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special

import torchlm
from tests.support.curves import decay_jacobian, errors, noisy_decay, values
from torchlm.tracing import numpy_functions
from torchlm.tracing.detection import adapt

T = np.linspace(0.1, 4, 12)
KERNEL = np.array([0.1, 0.5, 0.3, 0.1])
AWKWARD = [-math.inf, -30.5, -2.5, -1.0, -0.5, 0.0, 1e-9, 0.3, 0.5, 1.0, 1.5, 2.0, 7.25, 30.0, math.inf, math.nan]


def adapted(model, point=(1.3, 0.7), x=T, dtype=torch.float64):
    return adapt(model, torch.tensor(x, dtype=dtype), torch.tensor(point, dtype=dtype).unbind(), prefers_numpy=True)[0]


UFUNCS = [getattr(np, name) for name in numpy_functions._NUMPY] + [
    getattr(special, n) for n in numpy_functions._SPECIAL
]


@pytest.mark.parametrize(
    "ufunc", [each for each in UFUNCS if "d" * each.nin in str(each.types)], ids=lambda u: u.__name__
)
def test_each_ufunc_has_the_values_of_its_translation(ufunc):
    has_poles = ufunc.__name__ in ("gamma", "gammaln", "psi", "beta", "betaln", "floor_divide", "i0", "i1")
    grid = [each for each in AWKWARD if not has_poles or each % 1 > 0]
    inputs = np.array(list(itertools.product(grid, repeat=ufunc.nin))).T
    with np.errstate(all="ignore"):
        expected = ufunc(*inputs)
    found = numpy_functions.translate_ufunc(ufunc)(*torch.tensor(inputs)).numpy()
    known = np.isfinite(expected) & (expected != 0) if has_poles else ...
    assert_allclose(found[known], expected[known], rtol=1e-12, atol=1e-300 if not has_poles else 1e-14)


def test_whole_results_are_whole():
    n = torch.arange(1.0, 13, dtype=torch.float64)
    assert numpy_functions.translate_ufunc(np.cbrt)(-(n**3)).equal(-n)
    assert numpy_functions.translate_ufunc(special.gamma)(n + 1).equal(n.cumprod(0))
    assert numpy_functions.translate_ufunc(np.divide)(49, 49 * n[:1]) == 1


@pytest.mark.parametrize("large", [2e5, 1e7, 1e12])
def test_the_beta_function_keeps_its_digits_when_one_argument_is_large(large):
    found = numpy_functions.translate_ufunc(special.betaln)(*torch.tensor([large, 2.0], dtype=torch.float64))
    assert_allclose(found, -math.log(large * (large + 1)), rtol=1e-10)


@pytest.mark.parametrize("knots", [[0, 1, 2, 2], [0, 0, 1, 2], [0, 1, 1, 2], [-math.inf, 0, 1, math.inf]])
def test_interp_has_numpys_values_at_repeated_knots_and_beside_infinite_entries(knots):
    x = np.array([-math.inf, -1, 0, 0.5, 1, 1.5, 2, 3, math.inf, math.nan])
    for heights in itertools.product([1.0, 3.0, math.inf, -math.inf], repeat=4):
        found = numpy_functions.FUNCTIONS[np.interp](*(torch.tensor(np.array(a, float)) for a in (x, knots, heights)))
        assert_allclose(found, np.interp(x, knots, heights), err_msg=str(heights))


@pytest.mark.parametrize(("knots", "heights"), [([0, 1, 5, 5], [0, 1, 2, 6]), ([0, 1, 5, 6], [0, 1, 6, math.inf])])
def test_a_prediction_at_an_awkward_knot(knots, heights):
    fit = torchlm.fit(lambda t, a: a * np.interp(t, knots, heights), T, 3 * np.interp(T, knots, heights), [1])
    assert fit.jacobian == "autograd"
    assert_allclose(fit.predict([5.0]), 18)


def summed(t, a, b):
    total = np.zeros_like(t)
    for k in (1, 2):
        total += a * np.exp(-k * b * t)
    return total


def summed_into_a_plain_array(t, a, b):
    total = np.zeros(len(t))
    total += a * np.sin(b * t)
    return total


def assigns(t, a, b):
    out = np.empty_like(t)
    out[0], out[1:] = a, b * a * t[1:]
    return out


def sums_two_plain_arrays(t, a, b):
    real, imag = np.zeros(len(t)), np.ones(len(t))
    real += a * t
    imag *= b
    return real * imag


def assigns_twice(t, a, b):
    out = a * t
    out[[0, 2, 2]] += b * t[:3]
    return out


def has_a_silent_print(t, a, b, verbose=False):
    if verbose:
        print("called")
    return a * t**b


def shifts_its_argument(t, a, b):
    t -= b
    return a * t**2


TRANSLATED = {
    "peak": lambda t, a, b: a * np.exp(-0.5 * ((t - 2) / b) ** 2) / np.sqrt(2 * np.pi),
    "special": lambda t, a, b: special.erf(a * t) * special.expit(b * t) + t**a / special.gamma(a + b),
    "masks": lambda t, a, b: (t > 1) * 2.1 * a + (1 - (t > 2)) / 3 * b + ((t > 1) & ~(t > 3)).astype(float) * a * b,
    "where": lambda t, a, b: np.where(t < 2, a * t, 0.1) + np.where(t > 1, 1.1, 0) * b,
    "select": lambda t, a, b: np.select([t < 1, t < 3], [a, b * t], 0.3),
    "clip": lambda t, a, b: np.clip(a * t, 1, 3.3) + np.maximum(t - b, 0) + (b * t).clip(max=a),
    "reductions": lambda t, a, b: (
        a * (g := np.exp(-b * t)) / g.sum() + g.std() + np.var(g, ddof=1) + g.max() * g.prod()
    ),
    "cumulative": lambda t, a, b: np.cumsum(a * t**b)[::-1] + np.append(0, np.diff(t**b)) + np.roll(a * t, 2),
    "convolve": lambda t, a, b: np.convolve(a * np.exp(-b * t), KERNEL, "same") + np.convolve(KERNEL, t**b)[: len(t)],
    "short signal": lambda t, a, b: np.convolve([a, b, 1], t, mode="same") + np.convolve(t**b, t, "valid"),
    "fourier": lambda t, a, b: a * np.fft.irfft(np.fft.rfft(np.exp(-b * t)) * np.fft.rfft(KERNEL, 12)),
    "interp": lambda t, a, b: a * np.interp(t - b, [0, 0.55, 1.77, 3.1], KERNEL),
    "polyval": lambda t, a, b: np.polyval([a, 2, b], t) + np.polyval([1, 2, 3], a * t),
    "matrices": lambda t, a, b: np.column_stack([t**a, np.ones_like(t)]) @ [b, 2] + np.outer(t, KERNEL).dot(KERNEL * b),
    "complex": lambda t, a, b: a / (1 + 1j * t * b) ** 0.8 + np.angle(t + 1j * b) + abs(a + 1j * t) + (1j * t * a).imag,
    "shapes": lambda t, a, b: (a * t[:, None] ** (b * KERNEL)).T.mean(axis=0).reshape(3, 4).ravel() / t.shape[0],
    "asks for types": lambda t, a, b: a * t**b if isinstance(t, np.ndarray) and np.isscalar(a) else 0 * a * t,
    "sums in place": summed,
    "sums into a plain array": summed_into_a_plain_array,
    "sums two plain arrays": sums_two_plain_arrays,
    "assigns": assigns,
    "assigns twice to one place": assigns_twice,
    "a print that does not run": has_a_silent_print,
    "on a branch cut": lambda t, a, b: np.sqrt(-(a * t + 0j)) + np.sqrt((b - 5 - t + 0j) ** 2 - 99),
    "shifts its argument": shifts_its_argument,
}


@pytest.mark.parametrize("name", TRANSLATED)
def test_a_translation_has_numpys_values_and_their_derivatives_at_other_points(name):
    function, point = TRANSLATED[name], np.array([0.9, 1.17])
    model = adapted(function)
    assert model.translated is not None and model.differentiable

    def replay(p):
        return model.translated(torch.tensor(T), *p)

    assert_allclose(replay(torch.tensor(point)), function(T.copy(), *point), rtol=1e-13)
    for direction in np.eye(2):
        ahead, behind = (function(T.copy(), *(point + side * 1e-6 * direction)) for side in (1, -1))
        slope = torch.autograd.functional.jvp(replay, torch.tensor(point), torch.tensor(direction))[1]
        assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-7)


def writes_through_a_view(t, a, b):
    out = a * t
    head = out[:3]
    head += b
    return out


def writes_under_another_name(t, a, b):
    out = alias = np.zeros(len(t))
    alias += b * t
    return a + out + alias


def catches(t, a, b):
    try:
        with np.errstate(invalid="raise"):
            return a * np.sqrt(b + t)
    except FloatingPointError:
        return a * t


def loops(t, a, b):
    for _ in range(400):
        a = a - 0.001 * b * np.sin(a)
    return a * t


UNTRANSLATED = {
    "branches": lambda t, a, b: a * np.exp(-b * t) if b > 0 else a * t,
    "math": lambda t, a, b: a * np.sin(t) + math.exp(b),
    "unknown": lambda t, a, b: a * special.j0(b * t),
    "unknown keyword": lambda t, a, b: a * np.interp(t - b, T, T**2, period=3),
    "computed mask": lambda t, a, b: a * t + t[t > b].size,
    "float32": lambda t, a, b: (a * np.exp(-b * t)).astype(np.float32),
    "random": lambda t, a, b: a * t + b * np.random.default_rng().normal(),
    "truncates": lambda t, a, b: a * t + np.full_like((t > 1).astype(int), b - 0.7),
    "half precision": lambda t, a, b: a * t + b * np.exp(t > 1),
    "moves an axis": lambda t, a, b: a * t + (b * t).reshape(3, 2, 2)[0, :, [1, 0]].ravel()[1] * (b - 0.7),
    "writes through a view": writes_through_a_view,
    "writes under another name": writes_under_another_name,
    "catches an error": catches,
    "a long loop": loops,
}


@pytest.mark.parametrize("point", [(1.3, 0.7), (0.0, 0.0)])
@pytest.mark.parametrize("name", UNTRANSLATED)
def test_what_cannot_be_translated_is_not(name, point):
    assert adapted(UNTRANSLATED[name], point).translated is None


def test_a_penalty_that_is_added_through_a_view():
    x = np.linspace(0, 1, 20)

    def residuals(p):
        penalties = np.zeros(2)
        upper = penalties[:1]
        upper += 100 * np.maximum(p[0] - 2, 0)
        return np.concatenate([(p[0] - 3) * x, penalties])

    assert_allclose(torchlm.least_squares(residuals, [1.0]).x, (3 * x @ x + 2e4) / (x @ x + 1e4), rtol=1e-8)


def test_a_template_that_is_scaled_by_out():
    def model(t, scale, offset):
        out = np.sin(T)
        np.multiply(out, scale, out=out)
        return out + offset

    assert adapted(model, (1.0, 0.0)).translated is None
    assert_allclose(torchlm.curve_fit(model, T, model(T, 4, 2), (1, 0))[0], (4, 2), rtol=1e-8)


def test_a_buffer_of_the_users_stays_their_own_array():
    state = {"total": (buffer := np.zeros(len(T)))}

    def model(t, a, b):
        state["total"][:] = 0
        state["total"] += a * t + b
        return state["total"]

    assert_allclose(torchlm.curve_fit(model, T, 3 * T + 2, (0, 0))[0], (3, 2), rtol=1e-8)
    assert state["total"] is buffer


def test_a_write_to_a_fixed_array_does_not_add_up():
    def model(t, a, weights):
        weights *= 2
        return a * special.j0(t) * weights.sum()

    fit = torchlm.fit(model, T, 12 * special.j0(T), {"a": 1}, fixed={"weights": np.ones(2)})
    assert_allclose(fit.params["a"], 3, rtol=1e-8)


def test_a_write_to_the_parameters_keeps_the_exact_derivatives():
    def fun(p):
        p -= 1
        return np.exp(p) - 2

    assert torchlm.least_squares(fun, [0.0]).jacobian == "autograd"


def test_a_dict_among_the_extra_arguments_is_written_to():
    def fun(p, state):
        state["calls"] += 1
        return p * state["t"] - 2 * state["t"]

    result = torchlm.least_squares(fun, [1.0], args=(state := {"t": T, "calls": 0},))
    assert result.jacobian == "central" and state["calls"] >= result.nfev


def decay(t, dose, rate):
    return dose * np.exp(-rate * t)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_every_fitting_function_gets_exact_derivatives(array):
    t, y = noisy_decay()
    fit = torchlm.fit(decay, array(t), array(y), (1, 1))
    fits = torchlm.fit_batch(decay, array(t), array(y[None]), (1, 1))
    result = torchlm.least_squares(lambda p, y: decay(t, *p) - y, [1, 1], args=(array(y),))
    _, covariance, information, *_ = torchlm.curve_fit(decay, array(t), array(y), full_output=True)
    assert (fit.jacobian, fits.jacobian) == ("autograd", "pointwise")
    assert result.jacobian == information["jacobian"] == "autograd"
    exact = decay_jacobian(t, *values(fit))
    assert_allclose(result.jac, decay_jacobian(t, *np.asarray(result.x)), rtol=1e-14)
    assert_allclose(covariance, np.linalg.inv(exact.T @ exact) * fit.chi_square / 38, rtol=1e-8)
    assert_allclose(errors(pickle.loads(pickle.dumps(fit))), errors(fit), rtol=1e-12)


def test_a_model_that_assigns_by_a_fancy_index_compiles():
    def model(t, a):
        out = a * t
        out[[0, 2]] = 0.0
        return out

    fits = torchlm.fit_batch(model, T, model(T, 3.0)[None], [1], compile=True)
    assert fits.compiled
    assert_allclose(fits.params["a"], 3)


def test_a_model_that_reads_a_shape_predicts_at_other_points():
    def ramp(t, a, b):
        return a * np.exp(-t) + b * np.arange(len(t)) / t.size

    fit = torchlm.fit(ramp, T, ramp(T, 2, 3), (1, 1))
    assert fit.jacobian == "autograd"
    assert_allclose(fit.predict(T[:5]), ramp(T[:5], 2, 3), rtol=1e-9)


def test_float32_is_not_trusted_with_what_needs_the_range_of_float64():
    def planck(wavelength, scale, kelvin):
        return scale * 3.7e-16 / (1e-3 * wavelength) ** 5 / np.expm1(1.44e-2 / (wavelength * kelvin))

    assert adapted(decay, dtype=torch.float32).translated is not None
    assert adapted(planck, (1e-30, 5000.0), T * 1e-7 + 3e-7, torch.float32).is_numpy


class Counter:
    calls = 0

    def model(self, t, a, b):
        self.calls += 1
        return a * 2.0 ** (-b * t)


def test_a_model_with_side_effects_gets_plain_arrays_at_every_evaluation(capsys):
    t, y = noisy_decay()
    log, counter, spy = [], Counter(), mock.Mock()

    def logs(t, a, b):
        log.append((t, a * b))
        return a / (1 + b * t)

    def reports(t, a, b):
        spy(a)
        return decay(t, a, b)

    def prints(t, a, b):
        print(type(a).__name__)
        return decay(t, a, b)

    nfev = [torchlm.curve_fit(f, t, y, full_output=True)[2]["nfev"] for f in (logs, counter.model, reports, prints)]
    printed = capsys.readouterr().out.split()
    assert np.all(np.array([len(log), counter.calls, spy.call_count, len(printed)]) > nfev)
    assert {type(each) for pair in log for each in pair} == {np.ndarray, np.float64}
    assert set(printed) == {type(call.args[0]).__name__ for call in spy.call_args_list} == {"float64"}


def test_a_list_among_the_extra_arguments_is_filled_with_plain_arrays():
    def fun(p, path):
        path.append(p)
        return p**2 - 2

    result = torchlm.least_squares(fun, [1.0], args=(path := [],))
    assert len(path) >= result.nfev and {type(each) for each in path} == {np.ndarray}


@pytest.mark.parametrize(("array", "library"), [(np.array, "np"), (torch.tensor, "torch")])
@pytest.mark.parametrize(
    ("model", "cure"),
    [(lambda t, a, edge: a if t < edge else 0, "where"), (lambda t, a, b: a * math.sin(b * t), "sin")],
)
def test_a_model_of_one_number_is_told_what_to_write(model, cure, array, library):
    t = array(T)
    for call in (
        lambda: torchlm.fit(model, t, t, (1, 1)),
        lambda: torchlm.curve_fit(model, t, t),
        lambda: torchlm.fit_batch(model, t, t[None], (1, 1)),
        lambda: torchlm.least_squares(lambda p: model(t, *p) - t, t[:2]),
    ):
        with pytest.raises((TypeError, ValueError, RuntimeError), match=rf"{library}\.{cure}.*vectorize"):
            call()
