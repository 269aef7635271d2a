"""`LevenbergMarquardt` under constraints."""

import copy
import io
import pickle

import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.constrained import HOCK_SCHITTKOWSKI, SPECTRA, WAVELENGTHS, WHOLE, mixed, mixture
from torchlm import Constraint, LevenbergMarquardt, Status


def prepared(number, dtype=torch.float64, **options):
    problem = HOCK_SCHITTKOWSKI[number]
    x = torch.tensor(problem.start, dtype=dtype, requires_grad=True)
    constraints = [Constraint(lambda f=f: f(torch, x), *limits) for f, *limits in problem.constraints]
    bounds = tuple(torch.tensor(side, dtype=dtype) for side in problem.bounds)
    return (
        x,
        LevenbergMarquardt([x], bounds=bounds, constraints=constraints, **options),
        lambda: problem.residuals(torch, x),
    )


@pytest.mark.parametrize(("number", "is_single"), [(14, True), (27, False), (48, False), (65, True)])
def test_known_minima_are_reached(number, is_single):
    dtype, digits = (torch.float32, 1e-4) if is_single else (torch.float64, 1e-8)
    _, optimizer, closure = prepared(number, dtype)
    result = optimizer.minimize(closure)
    assert result.success and result.violation < digits
    assert 2 * result.cost == pytest.approx(HOCK_SCHITTKOWSKI[number].least, rel=digits, abs=digits**2)


def test_a_run_resumes_bit_for_bit_with_its_multipliers():
    x, optimizer, closure = prepared(65)
    for _ in range(3):
        optimizer.step(closure)
    torch.save(optimizer.state_dict(), buffer := io.BytesIO())
    saved = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    assert saved["torchlm"]["multipliers"][0] < 0
    y, resumed, other = prepared(65)
    y.data.copy_(x)
    resumed.load_state_dict(saved)
    for _ in range(2):
        optimizer.step(closure), resumed.step(other)
    assert x.equal(y)
    with pytest.raises(ValueError, match="made under constraints"):
        LevenbergMarquardt([y]).load_state_dict(saved)


def test_a_checkpoint_from_without_constraints_loads():
    x, optimizer, closure = prepared(14)
    (free := LevenbergMarquardt([x])).step(closure)
    optimizer.load_state_dict(free.state_dict())
    assert 2 * optimizer.minimize(closure).cost == pytest.approx(HOCK_SCHITTKOWSKI[14].least)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_does_not_go_on_without_its_constraints(duplicate):
    twin = duplicate(prepared(14)[1])
    (x,) = twin.param_groups[0]["params"]
    with pytest.raises(ValueError, match="made under constraints"):
        twin.step(lambda: x - 3)
    twin.configure(constraints=Constraint(lambda: x, high=2.5))
    assert twin.minimize(lambda: x - 3).x.tolist() == [2.5, 2.5]
    twin.configure(constraints=None)
    assert_allclose(twin.minimize(lambda: x - 3).x, 3)


def test_a_network_stays_monotone_after_every_step():
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(1, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))
    x, logged = torch.linspace(-1, 1, 30)[:, None], {}
    y = x + 0.3 * torch.sin(6 * x)

    class Writer:
        def add_scalar(self, tag, value, step):
            logged[tag] = value

    rising = Constraint(lambda: net(x).diff(dim=0), low=0)
    optimizer, losses = LevenbergMarquardt(net.parameters(), constraints=rising, writer=Writer()), []
    for _ in range(15):
        losses.append(optimizer.step(lambda: torch.nn.functional.mse_loss(net(x), y)).item())
        assert net(x).diff(dim=0).min() > -1e-4
    assert losses == sorted(losses, reverse=True) and losses[-1] < 0.04 and logged["torchlm/violation"] < 1e-4


def test_errors_are_those_of_fit():
    y, spectra = mixed(0), torch.tensor(SPECTRA)
    fractions = torch.full((5,), 0.3, dtype=torch.float64, requires_grad=True)
    optimizer = LevenbergMarquardt([fractions], bounds=(0, 1), constraints=Constraint(fractions.sum, 1, 1))
    result = optimizer.minimize(closure := lambda: spectra @ fractions - torch.tensor(y))
    fit = torchlm.fit(mixture, WAVELENGTHS, y, {"fractions": [0.2] * 5}, bounds=(0, 1), constraints=WHOLE)
    uncertainty = pickle.loads(pickle.dumps((fractions, optimizer.uncertainty(closure))))[1]
    assert_allclose(uncertainty.covariance(), fit.covariance, atol=1e-12)
    assert_allclose(result.multipliers, fit.multipliers, rtol=1e-6)
    assert uncertainty.effective_parameters == 4


def test_a_bad_constraint_moves_nothing():
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    for function, words in (
        (lambda: (-x).sqrt(), "is nan at the start"),
        (lambda: x.detach(), "depends on no parameter"),
    ):
        with pytest.raises(ValueError, match=words):
            LevenbergMarquardt([x], constraints=Constraint(function, 0)).step(lambda: x - 3)
    optimizer = LevenbergMarquardt([x], constraints=[Constraint(x.sum, high=0), Constraint(x.sum, low=1)])
    with pytest.warns(RuntimeWarning, match="infeasible"):
        result = optimizer.minimize(lambda: x - 3)
    assert result.status == Status.INFEASIBLE and result.violation == 2 and x.tolist() == [1, 1]


def test_early_stopping_does_not_go_back_to_an_infeasible_start():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = LevenbergMarquardt([x], constraints=Constraint(lambda: x, low=1))
    assert optimizer.minimize(lambda: x - 3, validation=lambda: 1 * x).violation == 0 and x.min() >= 1
