import inspect
import pickle

import numpy as np
import pytest
import torch

import torchlm
from tests.support.ready import bell
from torchlm import models

X = np.linspace(0, 10, 120)
NOISE = np.random.default_rng(0).normal(0, 0.02, (3, len(X)))


def numpy_ripple(x, depth, omega):
    return depth * np.sin(omega * x)


def torch_ripple(x, depth, omega):
    return depth * torch.sin(omega * x)


def step(x, amplitude=1.0, *, edge, sharpness=4.0):
    return amplitude / (1 + np.exp(-sharpness * (x - edge)))


def test_sum_of_a_list_numbers_its_terms():
    assert sum([models.voigt] * 2 + [models.line]) == models.voigt + models.voigt + models.line
    assert sum([models.gaussian] * 11).names[-1] == "sigma_11"


def test_product_takes_each_parameter_once():
    model = (models.gaussian + models.constant) * models.exponential_decay + models.constant
    assert model.names == ("amplitude_1", "center_1", "sigma_1", "offset_2", "amplitude_3", "rate_3", "offset_4")
    np.testing.assert_allclose(model(X, 3, 4, 1, 2, 5, 0.3, 7), (bell(X, 3, 4, 1) + 2) * 5 * np.exp(-0.3 * X) + 7)
    assert list(model.components(X, *range(1, 8))) == ["(gaussian + constant_2) * exponential_decay", "constant_4"]


@pytest.mark.parametrize("ripple", [numpy_ripple, torch_ripple])
def test_a_plain_function_is_a_term_on_either_side(ripple):
    wave, peak = 0.5 * np.sin(3 * X), bell(X, 3, 4, 1)
    np.testing.assert_allclose((models.gaussian + ripple)(X, 3, 4, 1, 0.5, 3), peak + wave)
    np.testing.assert_allclose((ripple + models.gaussian)(list(X), 0.5, 3, 3, 4, 1), peak + wave)
    np.testing.assert_allclose((ripple * models.gaussian)(X, 0.5, 3, 3, 4, 1), peak * wave)
    assert (models.Model(ripple) + ripple).names == ("depth_1", "omega_1", "depth_2", "omega_2")


@pytest.mark.parametrize("ripple", [numpy_ripple, torch_ripple])
def test_fit_searches_for_the_parameters_of_a_plain_term(ripple):
    fit = torchlm.fit(models.gaussian + ripple, X, bell(X, 3, 4, 0.5) + 0.5 * np.sin(7 * X) + NOISE[0])
    assert fit.success
    np.testing.assert_allclose(list(fit.params.values()), [3, 4, 0.5, 0.5, 7], rtol=0.02)


def test_fit_batch_searches_for_the_parameters_of_a_plain_term():
    y = bell(X, 3, np.array([[4], [4.1], [3.9]]), 0.5) + 0.5 * np.sin(7 * X) + NOISE
    fits = torchlm.fit_batch(models.gaussian + torch_ripple, X, y, compile=False)
    assert fits.success.all()
    np.testing.assert_allclose([fits.params["center"], fits.params["omega"]], [[4, 4.1, 3.9], [7] * 3], rtol=0.01)


def test_a_product_is_guessed_and_fitted_with_one_amplitude_fixed():
    model = (models.gaussian + models.constant) * models.exponential_decay
    y = (bell(X, 3, 4, 0.5) + 2) * np.exp(-0.2 * X) + NOISE[0]
    assert np.std(model(X, **model.guess(X, y)) - y) < 0.1 * np.std(y)
    fit = torchlm.fit(model, X, y, fixed={"amplitude_2": 1})
    assert fit.success
    np.testing.assert_allclose(list(fit.params.values()), [3, 4, 0.5, 2, 1, 0.2], rtol=0.03)


def test_defaults_and_keywords_of_a_plain_function_are_kept():
    model = models.Model(step) + models.gaussian
    assert model.names == ("amplitude_1", "edge_1", "amplitude_2", "center_2", "sigma_2")
    assert inspect.signature(model).parameters["amplitude_1"].default == 1
    np.testing.assert_allclose(model(X, edge_1=5, amplitude_2=0, center_2=0, sigma_2=1), step(X, edge=5))


def test_a_plain_function_and_a_constant_take_any_predictors():
    model = models.Model(lambda x, a, b: a * x["t"] + b * x["u"]) + models.constant
    fit = torchlm.fit(model, {"t": X, "u": X**2}, 2 * X - X**2 + 5)
    np.testing.assert_allclose(list(fit.params.values()), [2, -1, 5])


def test_components_are_named_and_add_up():
    model = sum([models.gaussian, models.lorentzian, models.gaussian, models.line, models.Model(step, name="edge")])
    values = [3, 2, 1, 1, 5, 1, 2, 8, 0.5, 1, 0.1, 2, 6]
    parts = model.components(X, *values)
    assert list(parts) == ["gaussian_1", "lorentzian", "gaussian_3", "line", "edge"]
    np.testing.assert_allclose(parts["gaussian_3"], bell(X, 2, 8, 0.5))
    np.testing.assert_allclose(sum(parts.values()), model(X, *values))
    assert models.gaussian_2d.components((torch.ones(4), torch.ones(4)), 1, 0, 0, 1, 2)["constant"].tolist() == [2] * 4


def test_a_composed_model_pickles():
    model = (models.voigt + numpy_ripple) * models.doniach + models.line
    copy, values = pickle.loads(pickle.dumps(model)), np.linspace(0.2, 0.8, len(model.names))
    assert copy == model
    np.testing.assert_array_equal(copy(X, *values), model(X, *values))


def test_terms_that_cannot_combine_are_explained():
    with pytest.raises(TypeError, match="takes a function"):
        models.Model(3)
    with pytest.raises(TypeError, match=r"models\.constant"):
        2 * models.gaussian
    with pytest.raises(ValueError, match="must name its parameters"):
        models.gaussian + (lambda x, *p: x)
    with pytest.raises(ValueError, match="no parameters"):
        models.gaussian + (lambda x: x)
    with pytest.raises(ValueError, match="two parameters named center_1"):
        models.gaussian + models.gaussian + (lambda x, center_1: x)
