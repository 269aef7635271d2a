"""The arguments of `fit`, against linear algebra and SciPy."""

import functools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import TIGHT, both_libraries, decay, decay_jacobian, errors, noisy_decay, values

T, Y = noisy_decay()
EXPECTED, COVARIANCE = scipy.optimize.curve_fit(decay(np), T, Y, jac=decay_jacobian, **TIGHT)


def line(x, a, b):
    return a + b * x


@both_libraries
@pytest.mark.parametrize("form", [np.array, list, tuple, pd.Series, lambda a: a[::-1], lambda a: a.astype(">f8")])
def test_anything_but_tensors_gives_numpy(lib, form):
    fit = torchlm.fit(decay(lib), form(T), form(Y), [1, 1])
    assert type(fit.params["dose"]) is type(fit.stderr["dose"]) is np.float64
    assert type(fit.covariance) is type(fit.predict([1, 2])) is type(fit.sensitivity()) is np.ndarray
    assert_allclose(values(fit), EXPECTED, rtol=1e-8)
    assert_allclose(fit.covariance, COVARIANCE, rtol=1e-7)


@pytest.mark.parametrize("loss", ["linear", "huber", "poisson"])
def test_tensors_stay_on_their_device(device, loss):
    t, y = (torch.tensor(each, device=device, dtype=torch.float32).abs() for each in (T, Y))
    with torch.device("meta"):
        fit = torchlm.fit(decay(), t, y, [1, 1], bounds={"rate": (0, 9)}, prior={"dose": (5, 3)}, loss=loss)
        outputs = [*fit.params.values(), *fit.stderr.values(), fit.covariance, fit.sensitivity(), fit.residuals]
        outputs += [*fit.predict([1.0], "prediction"), *fit.confidence_intervals(method="profile")["rate"]]
        outputs += [fit.conditioning.singular_values, *torchlm.curve_fit(decay(np), t, y)]
        outputs += [torchlm.solve(lambda x: x - 1, t[:2]).x, torchlm.linear_least_squares(t[:, None], y).x]
        assert "rate" in str(fit)
    assert {(each.device.type, each.dtype) for each in outputs} == {(device.type, torch.float64)}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_exact_derivatives_with_autograd_switched_off(mode):
    with mode():
        fit = torchlm.fit(decay(), torch.tensor(T), torch.tensor(Y), [1, 1])
        assert fit.sensitivity().isfinite().all()
        assert torchlm.least_squares(lambda p: p.exp() - 2, torch.ones(2)).jacobian == "autograd"
    assert fit.jacobian == "autograd"
    assert_allclose(values(fit), EXPECTED, rtol=1e-8)


class Decay(torch.nn.Module):
    def forward(self, t, dose, rate):
        return dose * torch.exp(-rate * t)


@pytest.mark.parametrize(
    ("model", "p0", "names"),
    [
        (Decay(), {"rate": 1, "dose": 1}, "dose rate"),
        (lambda t, *c: decay()(t, *c), [1, 1], "c0 c1"),
        (lambda t, **p: decay()(t, **p), {"dose": 1, "rate": 1}, "dose rate"),
        (lambda t, a=4, b=1, lib=np: decay(lib)(t, a, b), None, "a b"),
        (lambda t, a, *, b, unit=1: decay()(t * unit, a, b), pd.Series({"b": 1, "a": 1}), "a b"),
        (functools.partial(lambda t, a, unit, b: decay()(t * unit, a, b), unit=1), [1, 1], "a b"),
    ],
)
def test_names_come_from_the_signature(model, p0, names):
    fit = torchlm.fit(model, T, Y, p0)
    assert list(fit.params) == names.split()
    assert_allclose(values(fit), EXPECTED, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "path"),
    [
        (lambda t, a, b: a * math.e ** (-b * t), "autograd"),
        (lambda t, a, b: a * torch.exp(-b * t) if b > 0 else 0 * t, "autograd"),
        (lambda t, a, b: torch.stack([a * torch.exp(-b * each) for each in t]), "autograd"),
        (lambda t, a, b: a * math.e ** (-b * t) if a < 2 else a * np.exp(-b * t), "central"),
        (lambda t, a, b: a * torch.pow(math.exp(-b), t), "central"),
        (lambda t, a, b: a * torch.exp(-torch.tensor([b, b]).mean() * t), "central"),
        (lambda t, a, b: a * torch.from_numpy(np.exp(-b.detach().numpy() * t.numpy())), "central"),
        (lambda t, a, b: a * math.e ** (-b * t * t.std() / float(T.std())), "autograd"),
    ],
)
def test_autograd_is_used_only_where_it_is_right(model, path):
    fit = torchlm.fit(model, T, Y, [1, 1])
    assert_allclose(values(fit), EXPECTED, rtol=1e-8)
    assert_allclose(fit.covariance, COVARIANCE, rtol=1e-7)
    assert fit.jacobian == path


def test_a_model_that_only_looks_pointwise_at_the_start():
    def model(t, dose, rate, tail):
        signal = dose * torch.exp(-rate * t)
        return signal + tail * signal.cumsum(0)

    y = model(torch.tensor(T), 5, 0.7, 0.05).numpy() + Y - decay(np)(T, 5, 0.7)
    fit, plain = (torchlm.fit(model, T, y, [0, 1, 0], jacobian=path) for path in ("auto", "autograd"))
    assert_allclose(fit.predict(), plain.predict(), rtol=1e-7)
    assert fit.cost == pytest.approx(plain.cost, rel=1e-10)


def test_without_a_start_a_model_may_raise_at_ones():
    fit = torchlm.fit(lambda x, a, k: a * x * math.log(k - 2) + k, T, T + 4)
    assert_allclose(values(fit), [1 / math.log(2), 4], rtol=1e-8)


def test_a_model_that_computes_in_float32():
    layer = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
    layer.weight.fill_(1)
    fit = torchlm.fit(lambda t, a, b: a * torch.exp(-b * layer(t[:, None])[:, 0]), T, Y, [1, 1])
    assert fit.success
    assert_allclose([values(fit), errors(fit) ** 2], [EXPECTED, COVARIANCE.diagonal()], rtol=1e-3)


@both_libraries
@pytest.mark.parametrize("form", [pd.DataFrame, dict])
def test_columns_by_name(lib, form):
    x = form({"t": T, "w": 1 + 0 * T})
    fit = torchlm.fit(lambda x, a, b: a * x["w"] * lib.exp(-b * x["t"]), x, Y, [1, 1])
    assert_allclose(fit.predict(form({"t": [0], "w": [2]})), [2 * EXPECTED[0]], rtol=1e-8)


@both_libraries
def test_images_and_several_outputs(lib):
    u, v = np.meshgrid(np.linspace(-2, 2, 7), np.linspace(-2, 2, 9))
    image = 3 * np.exp(-((u - 0.3) ** 2) - v**2)
    image[4, 4] = np.nan
    for x in ((u, v), (u[:1], v[:, :1])):
        fit = torchlm.fit(
            lambda x, a, m: a * lib.exp(-((x[0] - m) ** 2) - x[1] ** 2), x, image, [1, 0], nan_policy="omit"
        )
        assert_allclose(values(fit), [3, 0.3], rtol=1e-9)
        assert (fit.dof, fit.sensitivity().shape) == (60, (2, 9, 7))
    pair = [2 * np.sin(T), 2 * np.cos(T) + 1]
    assert_allclose(values(torchlm.fit(lambda t, a, c: (a * lib.sin(t), a * lib.cos(t) + c), T, pair, [1, 0])), [2, 1])


def test_a_constant_model_is_the_mean():
    fit = torchlm.fit(lambda x, c: c, T, Y, [0])
    assert (fit.params["c"], fit.stderr["c"]) == pytest.approx((Y.mean(), Y.std(ddof=1) / math.sqrt(len(Y))))
    assert_allclose(fit.predict([1, 2, 3], "confidence")[0], [Y.mean()] * 3)
    assert_allclose(fit.confidence_intervals(method="profile")["c"], fit.confidence_intervals()["c"], rtol=1e-6)


@both_libraries
@pytest.mark.parametrize("p0", [{"rate": 1}, [1], [9, 1], None])
def test_a_fixed_parameter(lib, p0):
    fit = torchlm.fit(decay(lib), T, Y, p0, fixed={"dose": 4})
    popt, pcov = scipy.optimize.curve_fit(lambda t, rate: decay(np)(t, 4, rate), T, Y, **TIGHT)
    assert_allclose(values(fit), [4, *popt], rtol=1e-7)
    assert_allclose(fit.covariance, [[0, 0], [0, pcov[0, 0]]], rtol=1e-6)
    assert (fit.dof, fit.confidence_intervals()["dose"]) == (39, (4, 4))


def test_a_prior_gives_the_gaussian_posterior():
    fit = torchlm.fit(line, T, Y, [0, 0], sigma=2, absolute_sigma=True, prior={"b": (1, 0.1)})
    design = np.stack([1 + 0 * T, T], 1) / 2
    posterior = np.linalg.inv(design.T @ design + np.diag([0, 100]))
    assert_allclose(values(fit), posterior @ (design.T @ Y / 2 + [0, 100]), rtol=1e-9)
    assert_allclose(fit.covariance, posterior, rtol=1e-9)
    assert fit.cost == pytest.approx(fit.chi_square / 2 + 50 * (fit.params["b"] - 1) ** 2)
    wald, profile = (list(fit.confidence_intervals(method=method).values()) for method in ("wald", "profile"))
    assert_allclose(profile, wald, rtol=1e-6)


def test_a_prior_stands_in_for_a_missing_point():
    assert_allclose(values(torchlm.fit(line, [2], [7], [0, 0], prior={"a": (1, 1)})), [1, 3], rtol=1e-9)


def test_weights_are_inverse_variances_and_zero_drops_a_point():
    sigma = 0.1 + T
    weighted = torchlm.fit(decay(), T, Y, [1, 1], weights=(T > 1) / sigma**2)
    popt, pcov = scipy.optimize.curve_fit(decay(np), T[T > 1], Y[T > 1], sigma=sigma[T > 1], **TIGHT)
    assert_allclose([values(weighted), *weighted.covariance], [popt, *pcov], rtol=1e-6)


@both_libraries
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_ignores_outliers_in_the_errors_too(lib, loss):
    y = Y + 1e3 * (np.arange(40) % 15 == 7)
    fit = torchlm.fit(decay(lib), T, y, [4, 0.5], loss=loss, f_scale=0.2)
    expected = scipy.optimize.least_squares(lambda p: decay(np)(T, *p) - y, [5, 0.7], loss=loss, f_scale=0.2, **TIGHT)
    assert fit.success
    assert_allclose(values(fit), expected.x, rtol=1e-5)
    assert_allclose(errors(fit), np.sqrt(COVARIANCE.diagonal()), rtol=0.5)


@both_libraries
def test_poisson_likelihood(lib):
    t = np.linspace(0, 6, 50)
    counts = np.random.default_rng(0).poisson(30 * np.exp(-t))
    fit = torchlm.fit(decay(lib), t, counts, [10, 0.5], loss="poisson")
    mean, gradients = fit.predict(), decay_jacobian(t, *values(fit))
    assert (counts == 0).any()
    assert_allclose((1 - counts / mean) @ gradients, 0, atol=1e-6)
    assert_allclose(fit.covariance, np.linalg.inv(gradients.T / mean @ gradients), rtol=1e-8)
    assert fit.chi_square == pytest.approx(2 * scipy.special.kl_div(counts, mean).sum())


def test_information_criteria():
    fit = torchlm.fit(decay(), T, Y, [1, 1])
    misfit = 40 * math.log(np.mean((decay(np)(T, *EXPECTED) - Y) ** 2))
    assert (fit.aic, fit.bic) == pytest.approx((misfit + 4, misfit + 2 * math.log(40)))
    known = torchlm.fit(decay(), T, Y, [1, 1], sigma=0.1, absolute_sigma=True)
    assert known.aic == pytest.approx(100 * fit.chi_square + 4)


@pytest.mark.parametrize("p0", [[1, 1], None])
def test_records_reach_the_callback_the_writer_and_the_bar(p0, capsys):
    class Writer(list):
        def add_scalar(self, *point):
            self.append(point)

    seen, writer = [], Writer()
    fit = torchlm.fit(decay(), T, Y, p0, callback=seen.append, writer=writer, progress=True)
    assert seen == fit.history
    assert [point[1:] for point in writer if point[0] == "torchlm/cost"] == [(each.cost, each.index) for each in seen]
    assert "cost=" in capsys.readouterr().err
    assert torchlm.fit(decay(), T, Y, [1, 1], callback=lambda record: True).status == torchlm.Status.CALLBACK


def test_a_fit_can_be_pickled_and_outlives_its_data():
    x, y = T.copy(), Y.copy()
    fit = torchlm.fit(line, x, y, [1, 1], loss="huber")
    before = fit.confidence_intervals(method="profile")
    x[:] = y[:] = fit.covariance[:] = 0
    assert pickle.loads(pickle.dumps(fit)).confidence_intervals(method="profile") == before


def test_gradients_reach_the_data_or_a_warning_says_why_not():
    y = torch.tensor(Y, requires_grad=True)
    fit = torchlm.fit(decay(), T, y, [1, 1])
    assert_allclose(torch.autograd.grad(fit.params["rate"], y)[0], fit.sensitivity()[1], atol=1e-12)
    assert "rate" in str(fit)
    with pytest.warns(UserWarning, match="carries none"):
        torchlm.fit(decay(np), T, y, [1, 1])
