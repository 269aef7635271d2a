"""`fit` under constraints: its minimum, and all that follows from it."""

import json
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, nnls
from scipy.stats import t as student

import torchlm
from tests.support.constrained import DESCENDING, SPECTRA, WAVELENGTHS, WHOLE, mixed, mixture, unmixed_by_slsqp
from torchlm import Constraint, Status

T = np.linspace(0, 6, 40)
START = {"a": 0.3, "k": 2.0, "b": 0.3, "m": 0.2}
SUM = Constraint(lambda a, b: a + b, 1, 1)
TIE = {"b": lambda a: 1 - a}


def decays(t, a, k, b, m):
    library = torch if isinstance(t, torch.Tensor) else np
    return a * library.exp(-k * t) + b * library.exp(-m * t)


def measured(seed=0):
    return decays(T, 0.6, 3, 0.42, 0.3) + 0.01 * np.random.default_rng(seed).normal(size=len(T))


def unmix(y, constraints, **options):
    return torchlm.fit(mixture, WAVELENGTHS, y, {"fractions": [0.2] * 5}, constraints=constraints, **options)


@pytest.mark.parametrize("descending", [False, True])
def test_a_mixture_has_the_fractions_that_slsqp_finds(descending):
    fit = unmix(y := mixed(2), [WHOLE, DESCENDING][: 1 + descending], bounds=(0, 1))
    assert fit.success and fit.violation < 1e-14 and fit.params["fractions"].min() >= 0
    assert_allclose(fit.params["fractions"], unmixed_by_slsqp(y, descending).x, atol=2e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "soft_l1", "f_scale": 0.01}, {"prior": {"k": (2.5, 0.3)}}, {"sigma": 0.01, "sigma_x": 0.01}],
    ids=["plain", "robust", "prior", "errors in x"],
)
def test_an_equation_gives_what_a_tie_gives(options):
    fit, tied = (
        torchlm.fit(decays, T, measured(), START, **given, **options) for given in ({"constraints": SUM}, {"tied": TIE})
    )
    assert fit.success and (fit.dof, fit.aic) == pytest.approx((tied.dof, tied.aic))
    assert fit.params == pytest.approx(tied.params, rel=1e-6)
    assert_allclose(fit.covariance, tied.covariance, rtol=1e-4)
    assert_allclose(fit.predict(T, "confidence"), tied.predict(T, "confidence"), atol=1e-7)
    assert_allclose(fit.derive(lambda a, k: a / k), tied.derive(lambda a, k: a / k), rtol=1e-4)
    assert fit.derive(lambda a, b: a + b)[1] == 0
    if "prior" not in options:
        assert_allclose(fit.sensitivity(), tied.sensitivity(), atol=1e-4)


def test_profiles_and_bootstraps_keep_the_equation_also_after_a_pickle():
    fit, tied = (torchlm.fit(decays, T, measured(), START, **given) for given in ({"constraints": SUM}, {"tied": TIE}))
    loaded = pickle.loads(pickle.dumps(fit))
    assert (repr(loaded), loaded.multipliers) == (repr(fit), fit.multipliers)
    assert json.loads(json.dumps(fit.to_dict()))["multipliers"] == fit.multipliers
    for method in ("profile", "bootstrap"):
        ours, theirs = (each.confidence_intervals(method=method, names="a", samples=64) for each in (loaded, tied))
        assert_allclose(ours["a"], theirs["a"], rtol=1e-6)


def test_a_constraint_that_has_changed_is_noticed():
    weights = np.ones(50_000)  # Too large for the snapshot.
    fit = torchlm.fit(decays, T, measured(), START, constraints=Constraint(lambda a, b: a + weights[0] * b, 1, 1))
    weights[0] = 2
    with pytest.raises(ValueError, match="a constraint has changed"):
        fit.confidence_intervals(method="profile")


def test_the_profile_of_a_parameter_on_an_inequality_reaches_inside():
    y = np.random.default_rng(0).normal(1, 1, 30)
    top = Constraint(lambda mean: mean, high=(limit := y.mean() - 0.1))
    fit = torchlm.fit(lambda x, mean: mean + 0 * x, np.arange(30.0), y, [0], constraints=top)
    assert (fit.stderr["mean"], fit.dof) == (0, 30) and "held on the limit" in fit.notes[0]
    reach = np.sqrt(0.1**2 + student.ppf(0.975, 30) ** 2 * fit.chi_square / 30 / 30)
    assert_allclose(fit.confidence_intervals(method="profile")["mean"], (y.mean() - reach, limit), rtol=1e-6)


def test_a_multiplier_is_the_slope_of_the_cost_and_is_reported():
    def total(a, b):
        return a + b

    low, fit, high = (
        torchlm.fit(decays, T, measured(), START, constraints=[Constraint(total, high=top), Constraint(lambda k: k, 0)])
        for top in (1 - 1e-5, 1, 1 + 1e-5)
    )
    assert_allclose(fit.multipliers, [(high.cost - low.cost) / 2e-5, 0], rtol=1e-6)
    assert f"total <= 1 {fit.multipliers[0]:.4g}" in " ".join(repr(fit).split()) and "constraints[1]" not in repr(fit)


def test_an_inactive_constraint_changes_nothing():
    fit, free = (
        torchlm.fit(decays, T, measured(), START, constraints=each) for each in (Constraint(lambda k, m: k - m, 0), [])
    )
    assert fit.stderr == pytest.approx(free.stderr, rel=1e-6) and fit.dof == free.dof and free.multipliers is None


def test_a_search_finds_the_twin_that_keeps_an_ordering():
    best = torchlm.fit(decays, T, measured(), START)
    for order in (lambda k, m: k - m, lambda k, m: m - k):
        fit = torchlm.fit(decays, T, measured(), constraints=Constraint(order, low=0))
        assert fit.success and fit.cost == pytest.approx(best.cost) and order(fit.params["k"], fit.params["m"]) > 2


def test_bounds_hold_for_a_tied_parameter():
    def split(x, first, last):
        return SPECTRA[:, :4] @ first + SPECTRA[:, 4] * last

    tied = {"last": lambda first: 1 - first.sum()}
    whole = unmix(y := mixed(0), WHOLE, bounds=(0, 1))
    for bounds in ((0, 1), {"last": (0, None)}):
        fit = torchlm.fit(split, WAVELENGTHS, y, {"first": [0.2] * 4}, tied=tied, bounds=bounds)
        assert fit.success and fit.multipliers == [] and fit.confidence_intervals()["last"][0] == 0
        for name in ("params", "stderr"):
            assert_allclose(np.hstack([*getattr(fit, name).values()]), getattr(whole, name)["fractions"], atol=1e-9)


def test_a_constraint_holds_in_each_group():
    t, y, groups = (
        np.tile(T, 12),
        np.concatenate([measured(seed) for seed in range(12)]),
        np.repeat(np.arange(12), len(T)),
    )
    fit, tied = (
        torchlm.fit(decays, t, y, START, groups=groups, shared=["k", "m"], **given)
        for given in ({"constraints": SUM}, {"tied": TIE})
    )
    assert fit.success and fit.dof == tied.dof and fit.multipliers[0].shape == (12,)
    assert_allclose([fit.params["b"], fit.stderr["b"]], [tied.params["b"], tied.stderr["b"]], rtol=1e-6)


def test_gradients_reach_the_data_the_limits_and_what_a_constraint_closes_over():
    def solution(y, limit, weight):
        constraint = Constraint(lambda a, b: a**2 + weight * b**2, high=limit)
        return torch.stack([*torchlm.fit(decays, torch.tensor(T), y, START, constraints=constraint).params.values()])

    inputs = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (measured(), 0.5, 1.1)]
    assert torch.autograd.gradcheck(solution, inputs, eps=1e-5, atol=1e-5, fast_mode=True)


def test_contradictions_are_infeasible_and_named():
    def at_least_two(a, b):
        return a + b

    fit = torchlm.fit(decays, T, measured(), START, bounds=(0, 5), constraints=[SUM, Constraint(at_least_two, low=2)])
    assert fit.status == Status.INFEASIBLE and fit.violation == pytest.approx(0.5, abs=1e-3)
    assert "at_least_two" in fit.message and "broken constraint" in repr(fit)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Constraint(lambda: 1.0, 0), ValueError, "names no parameter"),
        (lambda: Constraint(lambda aa: aa, 0), ValueError, "'aa', which is not a parameter"),
        (lambda: Constraint(lambda a: np.sqrt(-a), 0), ValueError, r"constraints\[0\] is nan at the start"),
        (lambda: Constraint(lambda a, b: a > b, 0), TypeError, "True or False"),
        (lambda: Constraint(lambda a, b: [a, b], [0, 0, 0]), ValueError, r"returns shape \(2,\)"),
        (lambda: Constraint(lambda a: a, 1, 0), ValueError, "no value lies between"),
        (lambda: Constraint(lambda a: a), ValueError, "needs a limit"),
        (lambda: lambda a: a, TypeError, "must be a torchlm.Constraint"),
    ],
)
def test_a_bad_constraint_is_named(make, error, words):
    with pytest.raises(error, match=words):
        torchlm.fit(decays, T, measured(), START, constraints=make())


def test_linear_least_squares_keeps_bounds_and_constraints():
    random = np.random.default_rng(0)
    matrix = np.exp(-np.outer(np.geomspace(0.01, 10, 60), np.geomspace(0.1, 100, 20)))
    right = matrix[:, [4, 12]] @ random.random((2, 2)) + 1e-3 * random.normal(size=(60, 2))
    result = torchlm.linear_least_squares(matrix, right, bounds=(0, None))
    assert_allclose(result.x.T, [nnls(matrix, side)[0] for side in right.T], atol=1e-8)
    assert result.success and (result.active_mask == -1 * (result.x == 0)).all() and result.multipliers is None
    boxed = torchlm.linear_least_squares(SPECTRA, y := mixed(0), bounds=(0.02, 0.35))
    assert_allclose(boxed.x, lsq_linear(SPECTRA, y, (0.02, 0.35), "bvls").x, atol=1e-10)
    data = torch.tensor(y, requires_grad=True)
    whole = torchlm.linear_least_squares(SPECTRA, data, bounds=(0, 1), constraints=Constraint(lambda x: x.sum(), 1, 1))
    assert_allclose(whole.x.detach(), unmixed_by_slsqp(y).x, atol=1e-7)
    sensitivity = unmix(y, WHOLE, bounds=(0, 1)).sensitivity()
    assert_allclose(torch.autograd.grad(whole.x[0], data)[0], sensitivity[0], atol=1e-10)


@pytest.mark.parametrize("shape", [(30, 60), (40, 8)])
def test_a_bounded_linear_system_has_scipys_cost_and_true_gradients(shape):
    random = np.random.default_rng(1)
    matrix, right = random.random(shape) * np.geomspace(1e-3, 1e3, shape[1]), random.normal(1, 1, shape[0])
    for bounds in ((0, np.inf), (-0.01, 0.5)):
        result = torchlm.linear_least_squares(matrix, right, bounds=bounds)
        assert result.success and bounds[0] <= result.x.min() <= result.x.max() <= bounds[1]
        assert result.cost == pytest.approx(lsq_linear(matrix, right, bounds, "bvls", 1e-15, max_iter=999).cost)
    data = [torch.tensor(right, requires_grad=True)]
    assert torch.autograd.gradcheck(
        lambda b: torchlm.linear_least_squares(matrix, b, bounds=(0, None)).x, data, fast_mode=True
    )


def test_limits_may_be_given_by_group():
    y, groups = np.concatenate([measured(0), measured(1)]), np.repeat(["new", "old"], len(T))
    fit = torchlm.fit(
        decays,
        np.tile(T, 2),
        y,
        START,
        groups=groups,
        constraints=Constraint(SUM.function, high={"old": 0.9, "new": 1}),
    )
    assert_allclose(fit.params["a"] + fit.params["b"], [1, 0.9])
    assert "constraints[0][old]" in repr(fit)
