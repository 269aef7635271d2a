"""Wrong derivatives, kinks, noise, plateaus, bounds and range, in each entry point for a single problem."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import torchlm
from tests.support.curves import values
from tests.support.data import table
from torchlm import Status

T = np.linspace(0, 4, 30)


def opaque(model):
    """The same model, which only differences can follow."""
    return lambda x, *theta: np.asarray(model(np.asarray(x), *map(float, theta)))


def by_fit(model, x, y, start, **options):
    fit = torchlm.fit(model, x, y, start, **options)
    return np.array(values(fit)), fit.status


def by_batch(model, x, y, start, **options):
    fits = torchlm.fit_batch(model, x, np.stack([y, y]), start, **options)
    return np.array([float(each[1]) for each in fits.params.values()]), fits.status[1]


def by_least_squares(model, x, y, start, **options):
    x, y = torch.tensor(x), torch.tensor(y)
    result = torchlm.least_squares(lambda theta: model(x, *theta) - y, torch.tensor(start, dtype=y.dtype), **options)
    return result.x.numpy(), result.status


def by_optimizer(model, x, y, start, **options):
    x, y = torch.tensor(x), torch.tensor(y)
    theta = torch.tensor(start, dtype=y.dtype, requires_grad=True)
    optimizer = torchlm.LevenbergMarquardt([theta], **options)
    for _ in range(2000):
        optimizer.step(lambda: model(x, *theta) - y)
        if optimizer.last.status:
            break
    return theta.detach().numpy(), optimizer.last.status


every_entry = pytest.mark.parametrize("entry", [by_fit, by_batch, by_least_squares, by_optimizer])


def decay(t, a, k):
    return a * torch.exp(-k * t)


@every_entry
def test_a_column_of_rounding_noise_is_not_followed(entry):
    def spot(xy, height, x0, y0, wide, narrow, angle):
        dx, dy = xy[0] - x0, xy[1] - y0
        u, v = dx * angle.cos() + dy * angle.sin(), dy * angle.cos() - dx * angle.sin()
        return height * torch.exp(-((u / wide) ** 2 + (v / narrow) ** 2) / 2)

    xy, truth = np.indices((32, 32)).reshape(2, -1) * 1.0, [1, 15, 17, 5, 2.5, 0.6]
    clean = spot(torch.tensor(xy), *torch.tensor(truth)).numpy()
    y = clean + 0.01 * np.random.default_rng(0).normal(size=1024)
    found, status = entry(spot, tuple(xy) if entry is by_batch else xy, y, [1.0, 16, 16, 3, 3, 0])
    assert status > 0
    assert abs(found[-1]) < 100
    assert_allclose(spot(torch.tensor(xy), *torch.tensor(found)), clean, atol=0.01)


class WrongExp(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(context, gradient):
        return gradient * (context.saved_tensors[0].exp() + 0.3)


@every_entry
@pytest.mark.filterwarnings("ignore:the derivatives for")
def test_a_wrong_backward_function_gives_way_to_differences(entry):
    y = 3 * np.exp(-0.7 * T) + 0.1 * np.random.default_rng(0).normal(size=30)
    best = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, y, ftol=1e-14, xtol=1e-14)[0]
    found, status = entry(lambda t, a, k: a * WrongExp.apply(-k * t), T, y, [2.0, 1.0])
    assert status > 0
    assert_allclose(found, best, rtol=1e-6)


def test_a_parameter_that_is_partly_detached_is_named():
    y = 3 * np.exp(-0.7 * T) + 0.1 * np.cos(9 * T)
    with pytest.warns(UserWarning, match=r"derivatives for parameter 0\[1\] do not match"):
        found, status = by_optimizer(lambda t, a, k: decay(t, a, k) + 0.1 * k.detach(), T, y, [2.0, 1.0])
    assert status > 0
    assert_allclose(found, by_fit(lambda t, a, k: decay(t, a, k) + 0.1 * k, T, y, [2.0, 1.0])[0], rtol=1e-7)


@pytest.mark.parametrize("entry", [torchlm.least_squares, torchlm.solve])
def test_a_wrong_jac_is_named_and_replaced(entry):
    with pytest.warns(RuntimeWarning, match=r"derivatives for x\[1\] do not match"):
        result = entry(lambda x: x - 3, [0.0, 0.0], jac=lambda x: np.diag([1.0, -1.0]))
    assert result.success
    assert_allclose(result.x, [3, 3])


@pytest.mark.parametrize("wrap", [opaque, lambda model: model])
def test_a_difference_across_a_jump_is_no_derivative(wrap):
    t = np.arange(1000.0)
    y = np.where(t < 250, 1, 3) + 0.05 * np.random.default_rng(0).normal(size=1000)
    fit = torchlm.fit(wrap(lambda t, edge, low, high: np.where(t < edge, low, high)), t, y, [500, 0, 0])
    edge, error = values(fit)[0], next(iter(fit.stderr.values()))
    assert 249 < edge <= 250
    assert error == math.inf


def test_a_redundant_pair_on_its_bounds():
    y = [45, 62, 121, 198, 291, 440, 571, 830, 1287, 1975, 2744, 4515]
    fit = torchlm.fit(lambda t, b, g: np.exp((b - g) * t), np.arange(12), y, [0.5, 0.4], bounds=([0, 0], [1.5, 0.5]))
    assert fit.success
    assert fit.params["b"] - fit.params["g"] == pytest.approx(0.7734, abs=1e-4)


def refusing(t, a, b):
    if b <= 0:
        raise ValueError("b must be positive")
    return a + torch.log(b) * t


@every_entry
@pytest.mark.parametrize("model", [lambda t, a, b: a + torch.log(b) * t, refusing])
def test_a_model_that_is_undefined_on_its_bound(entry, model):
    found, status = entry(model, T, 1 + math.log(2) * T, [0.0, 0.0], bounds=(0, math.inf))
    assert status > 0
    assert_allclose(found, [1, 2], rtol=1e-8)


YEARS, SALES = np.arange(2011.0, 2016), np.array([255.0, 349, 449, 554, 658])


def test_a_column_whose_square_overflows():
    fit = torchlm.fit(torchlm.models.exponential_growth, YEARS, SALES)
    assert fit.success
    assert fit.params["rate"] == pytest.approx(0.221181, rel=1e-5)
    assert fit.params["amplitude"] == pytest.approx(1.9e-191, rel=0.03, abs=0)


def test_redundant_parameters_far_from_the_origin_have_no_errors():
    fit = torchlm.fit(lambda x, a, b, c: a * np.exp(b * x + c), YEARS, SALES, [1, 0.2, -397])
    assert fit.params["b"] == pytest.approx(0.221181, rel=1e-5)
    assert fit.stderr["a"] == fit.stderr["c"] == math.inf


@every_entry
@pytest.mark.parametrize(
    ("dtype", "unit"), [(np.float32, 1e-24), (np.float32, 1e20), (np.float64, 1e-170), (np.float64, 1e170)]
)
def test_squares_out_of_range_change_nothing(entry, dtype, unit):
    y = 3 * np.exp(-0.7 * T) + 0.01 * np.cos(9 * T)
    best = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, y)[0]
    found, status = entry(decay, T.astype(dtype), (unit * y).astype(dtype), [2 * unit, 1.0])
    assert status > 0
    assert_allclose(found / [unit, 1], best, rtol=1e-4)


@every_entry
def test_a_plateau_or_a_runaway_has_one_verdict(entry):
    found, status = entry(decay, T + 1, 3 * np.exp(-0.7 * T), [1.0, 2000.0])
    assert status <= 0 or found[1] == pytest.approx(0.7)
    _, status = entry(lambda t, v, k: v * t / (k + t), T, T + 0.01 * T * T, [1.0, 1.0])
    assert status <= 0


def hinge(t, a, b, knee):
    return a + b * (abs(t - knee) + t - knee) / 2


def hinge_data():
    y = hinge(T, 1, 2, T[12]) + 0.01 * np.cos(9 * T)
    y[12] -= 0.3
    columns = np.stack([1 + 0 * T, hinge(T, 0, 1, T[12])], 1)
    return y, [*np.linalg.lstsq(columns, y, rcond=None)[0], T[12]]


@every_entry
def test_a_minimum_on_a_kink_is_a_success(entry):
    y, best = hinge_data()
    found, status = entry(hinge, T, y, [0.5, 1.0, 1.0])
    assert status > 0
    assert_allclose(found, best, rtol=1e-4)


def test_a_kink_is_found_by_differences_too_and_noted():
    y, best = hinge_data()
    fit = torchlm.fit(opaque(hinge), T, y, [0.5, 1.0, 1.0])
    assert fit.success
    assert_allclose(values(fit), best, rtol=1e-4)
    assert len(fit.history) < 300
    assert any("kink in knee" in note for note in torchlm.fit(hinge, T, y, [0.5, 1.0, 1.0]).notes)


def test_a_kink_that_lies_across_the_axes_is_followed_to_its_minimum():
    result = torchlm.least_squares(lambda x: np.stack([abs(x[0] - x[1]) + 1, x[0] + 2 * x[1] - 3]), [5.0, 0.0])
    assert result.success
    assert_allclose(result.x, [1, 1], atol=1e-3)


def test_a_parameter_that_the_model_rounds():
    y = 2 * T**3 + 0.01 * np.cos(9 * T)
    fit = torchlm.fit(lambda t, a, n: a * t ** np.round(n), T, y, [1, 3.2])
    assert (fit.success, round(fit.params["n"]), fit.stderr["n"]) == (True, 3, math.inf)
    assert any("small changes" in note for note in fit.notes)


def test_the_noise_of_an_integrator_is_no_stall():
    rows = table("theoph")
    nine = np.asarray(rows["Subject"]) == 9
    t, y, dose = (np.asarray(rows[name], float)[nine] for name in ("Time", "conc", "Dose"))

    calls = []

    def model(t, ka, ke, volume):
        calls.append(ka)
        return odeint(lambda u, _: [-ka * u[0], ka * u[0] - ke * u[1]], [dose[0], 0], t)[:, 1] / volume

    fit = torchlm.fit(model, t, y, [1.5, 0.08, 0.5])
    assert fit.success
    assert fit.chi_square == pytest.approx(2.488854, abs=2e-6)
    ours, calls[:] = len(calls), []
    scipy.optimize.curve_fit(model, t, y, [1.5, 0.08, 0.5])
    assert ours < 6 * len(calls)


@pytest.mark.parametrize("level", [1e-9, 1e-6])
def test_a_noisy_model_converges_to_its_noise(level):
    def model(t, a, k):
        random = np.random.default_rng(np.array([a, k]).view(np.uint64))
        return a * np.exp(-k * t) * (1 + level * random.normal(size=len(t)))

    y = 3 * np.exp(-0.7 * T) + 0.05 * np.cos(9 * T)
    found, status = by_fit(opaque(model), T, y, [2, 1])
    assert status > 0
    assert_allclose(found, by_fit(decay, T, y, [2, 1])[0], rtol=level**0.5)


def test_a_function_that_is_all_noise_has_no_minimum():
    def residuals(x):
        return np.random.default_rng(np.asarray(x).view(np.uint64)).normal(size=5)

    assert torchlm.least_squares(residuals, [1.0, 2.0]).status in (Status.STALLED, Status.UNDETERMINED)


@pytest.mark.parametrize("seed", range(8))
def test_differences_that_straddle_a_kink_do_not_take_it_for_noise(seed):
    random = np.random.default_rng(seed)
    y = hinge(T, 1, 2, T[12]) + 0.02 * random.normal(size=30) - 0.3 * (np.arange(30) == 12)
    fit = torchlm.fit(opaque(hinge), T, y, [0.5, 1.0, 1 + random.random()])
    least = np.linalg.lstsq(np.stack([1 + 0 * T, hinge(T, 0, 1, T[12])], 1), y, rcond=None)[1][0] / 2
    assert fit.success
    assert fit.cost == pytest.approx(least, rel=1e-5)
    assert not any("noisy" in note for note in fit.notes)


def turned(points, a, b, c):
    v = torch.stack([a, b, c])
    cross = torch.linalg.cross(torch.eye(3, dtype=v.dtype), v.expand(3, 3))
    return (points.reshape(-1, 3) @ torch.linalg.matrix_exp(cross)).reshape(-1)


def shifted(x, a, b, c):
    return torch.cos(x * (1 + a) + b) * (1 + c)


@every_entry
@pytest.mark.parametrize("model", [turned, shifted])
@pytest.mark.filterwarnings("ignore:the derivatives for")  # The check of the slopes can mistake that rounding too.
def test_an_exact_fit_whose_parameters_are_all_zero_is_a_success(entry, model):
    for random in map(np.random.default_rng, range(4)):
        x = random.normal(size=60)
        y = model(torch.tensor(x), *torch.zeros(3, dtype=torch.float64)).numpy() * (1 + 2e-16)
        found, status = entry(model, x, y, random.uniform(-0.2, 0.2, 3).tolist())
        assert status > 0
        assert_allclose(found, 0, atol=1e-14)
