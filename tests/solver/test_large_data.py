"""Fits of many points: chunks, a start on a sample, and the models that neither suits."""

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import TIGHT, both_libraries, decay, errors, noisy_decay, values

T, Y = noisy_decay(150_001)


def assert_matches_scipy(fit, model, x, y, start, **options):
    popt, pcov = scipy.optimize.curve_fit(model, x, y, start, **options, **TIGHT)
    assert fit.success
    assert (np.abs(values(fit) - popt) < 2e-3 * np.sqrt(pcov.diagonal())).all()
    assert_allclose(errors(fit), np.sqrt(pcov.diagonal()), rtol=1e-3)


@both_libraries
@pytest.mark.parametrize("options", [{}, {"sigma": 1 + T}, {"bounds": (0, [np.inf, 0.6])}])
def test_a_start_on_a_sample_saves_iterations_and_no_accuracy(lib, options):
    fit, whole = (torchlm.fit(decay(lib), T, Y, [1, 0.1], max_iter=limit, **options) for limit in (None, 99))
    assert len(fit.history) <= 3 < len(whole.history)
    for each in (fit, whole):
        assert_matches_scipy(each, decay(np), T, Y, [4, 0.5], **options)


@both_libraries
def test_a_robust_loss_converges_slowly_and_is_not_cut_short(lib):
    y = Y + 5 * (np.arange(len(Y)) % 7 == 0)
    fit, tight = (
        torchlm.fit(decay(lib), T, y, [4, 1], loss="huber", f_scale=0.05, ftol=ftol) for ftol in (None, 1e-16)
    )
    assert (np.abs(values(fit) - values(tight)) < 1e-2 * errors(tight)).all()


@both_libraries
@pytest.mark.parametrize("how", ["mean", "first", "sum", "closure"])
def test_models_that_read_other_rows(lib, how):
    def written_with(lib):
        whole = T if lib is np else torch.from_numpy(T)
        axis = {"mean": lambda t: t - t.mean() + 2, "first": lambda t: t - t[0], "closure": lambda t: whole}
        if how == "sum":
            return lambda t, a, b: a - lib.cumsum(a * b * lib.exp(-b * t), 0) * T[1]
        return lambda t, a, b: a * lib.exp(-b * axis[how](t))

    assert_matches_scipy(torchlm.fit(written_with(lib), T, Y, [4, 1]), written_with(np), T, Y, [4, 1])


@both_libraries
def test_a_peak_that_the_sample_misses(lib):
    def written_with(lib):
        return lambda t, a, b, height, centre: decay(lib)(t, a, b) + height * lib.exp(-(((t - centre) / 3e-5) ** 2))

    y, start = Y + 9 * np.exp(-(((T - 1.23456) / 3e-5) ** 2)), [4, 1, 5, 1.23457]
    fit = torchlm.fit(written_with(lib), T, y, start)
    assert fit.success
    assert (np.abs(values(fit) - [5, 0.7, 9, 1.23456]) < 4 * errors(fit)).all()
    assert errors(fit)[2] < 0.1


@both_libraries
def test_a_complex_image(lib):
    u, v = np.meshgrid(np.linspace(0, 1, 400), np.linspace(0, 1, 301))
    fit = torchlm.fit(lambda x, a, k: a * lib.exp(1j * k * x[0] - x[1]), (u, v), 2 * np.exp(3j * u - v), [1, 2.5])
    assert fit.success
    assert_allclose(values(fit), [2, 3], rtol=1e-10)


@pytest.mark.parametrize("lib", [np, torch])
def test_a_jacobian_that_does_not_fit_is_never_held(lib):
    def model(x, a, k, c):
        return a * lib.exp(-k * (np.asarray(x) if lib is np else x)) + c

    x = np.linspace(0, 4, 20_000)
    y = 2 * np.exp(-x) + 0.1 * np.random.default_rng(0).normal(size=len(x))
    roomy = torchlm.fit(model, x, y, [1, 2, 1])
    with Largest() as largest:
        tight = torchlm.fit(model, x, y, [1, 2, 1], memory_limit=500_000)
    assert largest.entries < 2 * len(x)
    np.testing.assert_allclose(list(tight.params.values()), list(roomy.params.values()), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(tight.covariance, roomy.covariance, rtol=1e-5)


@pytest.mark.parametrize("fun", [lambda x: x**3 - 8, lambda x: x + 0.1 * x.mean() * x.sin() - 1])
def test_solve_keeps_within_its_limit(fun):
    with Largest() as largest:
        assert torchlm.solve(fun, torch.ones(1000, dtype=torch.float64), memory_limit=2e6).success
    assert largest.entries < 2e6 / 8


class Largest(torch.overrides.TorchFunctionMode):
    """The most entries of any tensor that is made."""

    entries = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if isinstance(result, torch.Tensor) and not result.is_sparse and 0 not in result.stride():
            self.entries = max(self.entries, result.numel())
        return result
