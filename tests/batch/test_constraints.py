"""Constraints and array parameters in a batch, against single fits, SciPy and formulas."""

import math
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import t as student

from tests.support.constrained import DESCENDING, SPECTRA, WAVELENGTHS, WHOLE, mixed, mixture, unmixed_by_slsqp
from torchlm import Constraint, Status, fit, fit_batch

EVEN = {"fractions": [0.2] * 5}
AXES = np.arange(3.0)
POINTS = np.random.default_rng(0).normal(size=(40, 3))


def itself(x, v):
    return v + 0 * x


@pytest.mark.parametrize("compile", [False, True])
def test_every_pixel_is_unmixed_as_slsqp_and_fit_do(compile):
    y, given = mixed(0, shape=(6, 7)), {"bounds": (0, 1), "constraints": [WHOLE, DESCENDING]}
    fits = fit_batch(mixture, WAVELENGTHS, y, EVEN, compile=compile, **given)
    assert fits.success.all() and fits.compiled == compile and fits.params["fractions"].shape == (6, 7, 5)
    assert_allclose(
        fits.params["fractions"].reshape(-1, 5),
        [unmixed_by_slsqp(each, True).x for each in y.reshape(42, -1)],
        atol=3e-7,
    )
    for place in [(0, 0), np.unravel_index(fits.dof.argmax(), (6, 7))]:
        alone, member = fit(mixture, WAVELENGTHS, y[place], EVEN, **given), fits[place]
        assert fits.dof[place] == member.dof == alone.dof
        assert_allclose(
            [fits.stderr["fractions"][place], member.stderr["fractions"]], [alone.stderr["fractions"]] * 2, 1e-6
        )
        assert_allclose(fits.covariance[place], alone.covariance, atol=1e-10)
        assert_allclose(np.hstack(member.multipliers), np.hstack(alone.multipliers), atol=1e-8)


def test_intervals_cover_the_truth_away_from_the_inequalities():
    truth = np.array([0.3, 0.25, 0.2, 0.15, 0.1])
    fits = fit_batch(
        mixture, WAVELENGTHS, mixed(1, truth, (2000,)), EVEN, bounds=(0, 1), constraints=WHOLE, compile=False
    )
    covered = np.abs(fits.params["fractions"] - truth) <= student.ppf(0.975, 116) * fits.stderr["fractions"]
    assert fits.success.all() and (fits.dof == 116).all() and (np.abs(covered.mean(0) - 0.95) < 0.02).all()


@pytest.mark.parametrize("start", [[1.0, 1, 1], [0.0, 0, 0]], ids=["outside", "no gradient"])
def test_each_fit_has_its_own_limit_on_a_curved_constraint(start):
    lengths = np.linalg.norm(POINTS, axis=1)
    radii = lengths * np.linspace(0.5, 1.5, 40)
    limits = radii**2 if any(start) else 1.0
    some = slice(None) if any(start) else slice(0, 6)
    fits = fit_batch(itself, AXES, POINTS[some], {"v": start}, constraints=Constraint(lambda v: v @ v, limits, limits))
    assert fits.success.all()
    assert_allclose(fits.params["v"], (POINTS * (np.sqrt(limits) / lengths)[:, None])[some], atol=1e-7)


def test_float32_and_a_robust_loss():
    y, given = (
        mixed(0, shape=(8,)),
        {"bounds": (0, 1), "constraints": [WHOLE, DESCENDING], "loss": "huber", "f_scale": 0.02},
    )
    fits = fit_batch(mixture, WAVELENGTHS, y.astype(np.float32), EVEN, **given)
    alone = [fit(mixture, WAVELENGTHS, each, EVEN, **given) for each in y[:4]]
    assert fits.success.all() and fits.params["fractions"].dtype == np.float32
    assert fits.dof[:4].tolist() == [each.dof for each in alone]
    assert_allclose(fits.params["fractions"][:4], [each.params["fractions"] for each in alone], atol=1e-6)
    assert_allclose(fits.stderr["fractions"][:4], [each.stderr["fractions"] for each in alone], rtol=1e-3)


def test_bounds_hold_for_a_parameter_that_is_tied_to_an_array():
    def split(x, first, last):
        return SPECTRA[:, :4] @ first + SPECTRA[:, 4] * last

    y = mixed(0, shape=(9,))
    fits = fit_batch(
        split, WAVELENGTHS, y, {"first": [0.2] * 4}, tied={"last": lambda first: 1 - first.sum()}, bounds=(0, 1)
    )
    whole = fit_batch(mixture, WAVELENGTHS, y, EVEN, bounds=(0, 1), constraints=WHOLE)
    for name in ("params", "stderr"):
        assert_allclose(np.column_stack([*getattr(fits, name).values()]), getattr(whole, name)["fractions"], atol=1e-8)
    assert fits.success.all() and fits[0].params["first"].shape == (4,)


def test_contradictions_are_infeasible_in_the_fits_that_have_them():
    y = mixed(0, shape=(3,))
    fits = fit_batch(mixture, WAVELENGTHS, y, EVEN, bounds=(0, 1), constraints=Constraint(WHOLE.function, [1, 6, 2]))
    assert fits.success.tolist() == [True, False, True] and fits.status[1] == Status.INFEASIBLE
    assert np.isnan(fits.params["fractions"][1]).all() and "constraints[0] is 1 below its limit of 6" in fits.notes[0]
    none = fit_batch(mixture, WAVELENGTHS, y, EVEN, bounds=(0, 0.2), constraints=Constraint(WHOLE.function, 2))
    assert (none.status == Status.INFEASIBLE).all()
    with pytest.raises(ValueError, match="is nan at the start"):
        fit_batch(mixture, WAVELENGTHS, y, EVEN, constraints=Constraint(lambda fractions: np.log(-fractions), 0))


@pytest.mark.parametrize("length", [lambda v: math.hypot(*v), lambda v: (v * v.detach()).sum() + v[0] - v[0].detach()])
def test_a_constraint_without_usable_derivatives_gets_differences(length):
    points = torch.tensor([[0.7, 0.5, 0.6], [0.5, 0.6, 0.5]], dtype=torch.float64)
    fits = fit_batch(itself, torch.tensor(AXES), points, {"v": [0.6, 0.6, 0.6]}, constraints=Constraint(length, 1, 1))
    assert fits.success.all()
    assert_allclose(fits.params["v"], points / points.norm(dim=1, keepdim=True), atol=1e-6)


def test_gradients_are_those_of_the_projection():
    points, limit = (
        torch.tensor(POINTS[:6], requires_grad=True),
        torch.tensor(1.5, dtype=torch.float64, requires_grad=True),
    )
    ball = Constraint(lambda v: v @ v, high=limit)
    found = fit_batch(itself, torch.tensor(AXES), points, {"v": [0.0, 0, 0]}, constraints=ball).params["v"]
    exact = points * (limit.sqrt() / points.norm(dim=1, keepdim=True)).clamp(max=1)
    weights = torch.tensor(POINTS[6:12])
    for ours, theirs in zip(
        *(torch.autograd.grad(each, [points, limit], weights) for each in (found, exact)), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("count", [5, 7])
def test_an_array_parameter_serves_every_method_of_the_result(count):
    def model(x, fractions, offsets):
        return SPECTRA @ fractions + offsets[0] + offsets[1] * x

    y, offsets = mixed(0, shape=(count,)), np.random.default_rng(0).normal(0, 0.01, (count, 2))
    fits = pickle.loads(pickle.dumps(fit_batch(model, WAVELENGTHS, y, EVEN, fixed={"offsets": offsets})))
    exact = np.linalg.lstsq(SPECTRA, (y - offsets[:, :1] - offsets[:, 1:] * WAVELENGTHS).T, rcond=None)[0].T
    assert_allclose([fits.params["fractions"], fits.to_frame().filter(regex=r"fractions...$")], [exact] * 2, atol=1e-8)
    assert_allclose(fits.predict(WAVELENGTHS)[2], model(WAVELENGTHS, exact[2], offsets[2]), atol=1e-8)
    share = fits.derive(lambda fractions: fractions[0] / fractions.sum())
    assert_allclose(np.array(share)[:, 2], fits[2].derive(lambda fractions: fractions[0] / fractions.sum()), rtol=1e-6)
    assert fits.covariance.shape == (count, 7, 7) and fits.at_bound["fractions"].shape == (count, 5)
    assert "fractions[4]" in repr(fits) and fits[2].params["offsets"].tolist() == offsets[2].tolist()


def test_a_model_that_holds_float32_tensors_is_fitted_in_float32():
    spectra, y = torch.tensor(SPECTRA).float(), mixed(0, shape=(5,))
    given = {"bounds": (0, 1), "constraints": [WHOLE, DESCENDING], "sigma": lambda f: 1 + 0 * f}
    fits = fit_batch(lambda x, fractions: spectra @ fractions, WAVELENGTHS, torch.tensor(y).float(), EVEN, **given)
    assert fits.success.all() and fits.jacobian == "autograd"
    assert_allclose(fits.params["fractions"], [unmixed_by_slsqp(each, True).x for each in y], atol=3e-4)


@pytest.mark.parametrize("compile", [False, True])
def test_a_start_on_a_saddle_or_a_maximum_is_left(compile):
    """On the sphere, ‖diag(1, 2, 3) v‖² is stationary on each axis and least on the first."""
    unit = Constraint(lambda v: v @ v, 1, 1)
    fits = fit_batch(
        lambda x, v: x * v, AXES + 1, np.zeros((3, 3)), {"v": np.eye(3)}, constraints=unit, compile=compile
    )
    assert fits.success.all()
    assert_allclose(abs(fits.params["v"]), [[1, 0, 0]] * 3, atol=1e-7)
