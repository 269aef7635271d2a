import inspect
import pickle

import numpy as np
import pytest
import torch

import torchlm
from tests.support.ready import CASES, bell
from torchlm import models

UNITS = [(1e-6, 1e6), (1e6, 1e-6), (1e-12, 1e-12), (1e12, 1e12)]
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def table(values):
    return np.array(list(values.values())).T


def test_every_ready_model_has_a_case():
    ready = {name for name in models.__all__ if isinstance(getattr(models, name), models.Model)}
    assert ready - set(CASES) == {"constant", "line"}  # These two are in the sums.


@each_case
def test_model_is_its_formula(case):
    x, y, truth = case.sample(np.random.default_rng(0), noise=0)
    np.testing.assert_allclose(case.model(x, *truth), y, rtol=1e-11, atol=1e-12)
    np.testing.assert_array_equal(
        case.model(x, **dict(zip(case.model.names, truth, strict=True))), case.model(x, *truth)
    )
    assert tuple(inspect.signature(case.model).parameters) == ("x", *case.model.names)


@each_case
@pytest.mark.parametrize("units", [(1e-12, 1e12), (1e12, 1e-12)])
def test_fit_recovers_the_truth_in_any_units(case, units):
    x, y, truth = case.sample(np.random.default_rng(1), *units)
    fit = torchlm.fit(case.model, x, y)
    assert fit.success, fit.message
    assert (np.abs(table(fit.params) - truth) < 4.5 * table(fit.stderr)).all()
    assert fit.cost <= 0.5 * np.sum((case.formula(x, *truth) - y) ** 2)


@each_case
@pytest.mark.parametrize("units", UNITS)
def test_fit_batch_recovers_the_truth_in_any_units(case, units):
    x, y, truth = case.sample(np.random.default_rng(2), *units, fits=(3, 4))
    y[0, 0, ::7] = np.nan
    fits = torchlm.fit_batch(case.model, x, y, compile=False)
    assert fits.success.all()
    assert (np.abs(table(fits.params) - truth) < 5 * table(fits.stderr)).all()
    assert (fits.cost <= 0.5 * np.nansum((case.formula(x, *truth) - y) ** 2, -1)).all()


@each_case
def test_guess_of_a_member_ignores_the_others_the_order_and_missing_points(case):
    rng = np.random.default_rng(3)
    x, y, _ = case.sample(rng, fits=(3,))
    y[1] = np.nan
    order = rng.permutation(y.shape[-1])
    alone = case.model.guess(np.array(x)[..., order], y[2, order])
    together = case.model.guess(x, y)
    np.testing.assert_allclose(table(together)[2], table(alone), rtol=1e-6)
    assert np.isfinite(table(together)).all()
    padded = np.concatenate([np.array(x), np.full_like(np.array(x)[..., :1], np.nan)], -1)
    gap = case.model.guess(padded, np.append(y[2], 1e30))
    np.testing.assert_allclose(table(gap), table(alone), rtol=0.3)


@each_case
@pytest.mark.parametrize("y", [np.zeros((2, 9)), np.ones((2, 9)), np.ones((2, 1)), np.ones((0, 9))], ids=np.shape)
def test_guess_is_finite_on_data_that_say_nothing(case, y):
    x = np.arange(y.shape[-1], dtype=float)
    guess = table(case.model.guess((x, x) if case.model is models.gaussian_2d else x, y))
    assert guess.shape == (len(y), len(case.truth))
    assert np.isfinite(guess).all()


@each_case
def test_guess_keeps_dtype_and_device(case, device):
    x, y, _ = case.sample(np.random.default_rng(4), fits=(2,))
    x, y = (torch.tensor(np.array(each), dtype=torch.float32, device=device) for each in (x, y))
    with torch.device("meta"):
        guess = case.model.guess(x, y.requires_grad_())
    assert {(v.dtype, v.device, v.shape, v.requires_grad) for v in guess.values()} == {(y.dtype, y.device, (2,), False)}
    misfit = case.model(x, *(value[:, None] for value in guess.values())) - y
    assert misfit.square().mean() < 0.1 * y.var()


def test_each_fit_of_a_batch_has_its_own_x_and_scale():
    rng = np.random.default_rng(5)
    unit = 10.0 ** np.arange(-6, 7)[:, None]
    x = rng.uniform(0, 10, (13, 80)) * unit
    y = bell(x, 3 / unit, 4 * unit, 0.7 * unit) + 0.02 / unit * rng.standard_normal(x.shape)
    fits = torchlm.fit_batch(models.gaussian, x, y, compile=False)
    np.testing.assert_allclose(table(fits.params), np.hstack([3 / unit, 4 * unit, 0.7 * unit]), rtol=0.03)


def test_sums_have_distinct_names_and_one_background():
    assert (models.gaussian + models.constant).names == ("amplitude", "center", "sigma", "offset")
    mixed = models.gaussian + models.lorentzian + models.constant + models.line
    assert mixed.names[2:] == ("sigma_1", "amplitude_2", "center_2", "half_width_2", "intercept", "slope")
    assert len(set((models.two_exponentials + models.exponential_decay).names)) == 6
    assert (models.gaussian_2d + models.gaussian_2d).names.count("offset") == 1
    assert pickle.loads(pickle.dumps(mixed)) == mixed


def test_fixed_bounded_and_given_parameters_of_a_ready_model():
    case = CASES["two peaks on a slope"]
    x, y, truth = case.sample(np.random.default_rng(6))
    fit = torchlm.fit(case.model, x, y, {"center_2": 6}, fixed={"slope": 0.4}, bounds={"sigma_1": (0, 2)})
    np.testing.assert_allclose(table(fit.params), truth, rtol=0.05)


def test_oral_dose_is_smooth_where_the_rates_meet():
    t = np.linspace(0, 8, 9)
    np.testing.assert_allclose(models.oral_dose(t, 2, 0.5, 0.5), t * np.exp(-0.5 * t), rtol=1e-14)
    np.testing.assert_allclose(
        models.oral_dose(t, 2, 0.52, 0.5), CASES["oral_dose"].formula(t, 2, 0.52, 0.5), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("model", "values", "at_zero"),
    [
        (models.power_law, (2, 1.5), 0),
        (models.dose_response, (1, 5, 2, 1.3), 1),
        (models.dose_response, (1, 5, 2, -0.7), 5),
        (models.oral_dose, (2, 0.5, 0.5), 0),
    ],
)
def test_a_zero_in_x_has_its_limit_and_two_finite_derivatives(model, values, at_zero):
    x, theta = torch.tensor([0.0, 1, 3], dtype=torch.float64), torch.tensor(values, dtype=torch.float64)
    assert model(x, *theta)[0] == at_zero
    assert torch.autograd.gradgradcheck(lambda theta: model(x, *theta), theta.requires_grad_())


def test_wrong_use_is_explained():
    with pytest.raises(TypeError, match="takes x, amplitude, center, sigma"):
        models.gaussian([1.0], 1, centre=2)
    with pytest.raises(TypeError, match=r"models\.constant"):
        models.gaussian + 1
    with pytest.raises(ValueError, match="different numbers of predictors"):
        models.gaussian + models.gaussian_2d
    with pytest.raises(ValueError, match="pair of coordinates"):
        torchlm.fit(models.gaussian_2d, np.arange(9.0), np.arange(9.0))
    with pytest.raises(ValueError, match="degree"):
        models.polynomial(-1)
    with pytest.raises(ValueError, match="does not broadcast"):
        models.line.guess([1, 2], [1, 2, 3])
    with pytest.raises(ValueError, match="must be real"):
        models.line.guess([1, 2], [1j, 2])


def test_unlike_peaks_each_find_the_feature_of_their_own_form():
    x, centers = np.linspace(0, 10, 200), np.array([[3.0, 7], [7, 3], [3, 7], [7, 3]])
    height = np.array([[1.0], [1], [4], [4]])
    y = bell(x, height, centers[:, :1], 0.5) + 2 / (1 + ((x - centers[:, 1:]) / 0.5) ** 2)
    guess = (models.gaussian + models.lorentzian).guess(x, y)
    np.testing.assert_allclose(np.c_[guess["center_1"], guess["center_2"]], centers, atol=0.1)
