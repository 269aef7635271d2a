"""Whatever stands in for the user's function, or for its derivatives, is compared with it."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from numpy.testing import assert_allclose
from torch import nn

import torchlm
from torchlm import Status
from torchlm.tracing.translation import Translated

DOUBLE = {"dtype": torch.float64}
T = torch.linspace(0, 4, 30, **DOUBLE)
mismatches = pytest.mark.filterwarnings("ignore:the derivatives")


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), **DOUBLE)


def test_the_jacobian_of_cdist_is_that_of_the_norm():
    anchors, ranges, tag = random(6, 2), random(6, seed=1).abs(), random(1, 2, seed=2).requires_grad_()
    optimizer, offsets = torchlm.LevenbergMarquardt([tag]), tag.detach() - anchors
    expected = offsets / offsets.norm(dim=1, keepdim=True)
    assert_allclose(optimizer.jacobian(lambda: torch.cdist(tag, anchors) - ranges), expected, atol=1e-13)
    errors = optimizer.uncertainty(lambda: torch.cdist(tag, anchors) - ranges, True).stderr(tag)
    assert_allclose(errors[0], (expected.T @ expected).inverse().diagonal().sqrt())


@pytest.mark.parametrize("memory_limit", [None, 4000])
def test_a_radial_basis_network_takes_the_same_steps_with_cdist(memory_limit):
    x, costs = random(20, 2), []
    for distances in (torch.cdist, lambda a, b: (a[:, None] - b).norm(dim=-1)):
        centres, weights = random(4, 2, seed=1).requires_grad_(), random(4, seed=2).requires_grad_()

        def closure():
            return torch.exp(-(distances(x, centres) ** 2)) @ weights - x[:, 0].sin()

        matrix = torchlm.LevenbergMarquardt([centres, weights], memory_limit=memory_limit).jacobian(closure)
        costs.append((matrix, torchlm.LevenbergMarquardt([centres, weights]).minimize(closure, 10).cost))
    assert_allclose(costs[0][0], costs[1][0], atol=1e-12)
    assert costs[0][1] == pytest.approx(costs[1][1], rel=1e-6)


def rotated(vectors, points):
    angle = vectors.norm(dim=-1, keepdim=True)
    axis = vectors / angle.clamp(min=1e-12)
    along = (axis * points).sum(-1, keepdim=True) * axis
    turned = along + (points - along) * angle.cos() + torch.linalg.cross(axis, points) * angle.sin()
    return torch.where(angle < 1e-8, points, turned)


@mismatches
@pytest.mark.parametrize("entry", ["optimizer", "least_squares"])
@pytest.mark.parametrize("count", [3, 84, 2000])
def test_cameras_turn_from_a_rotation_of_zero(count, entry):
    index = torch.arange(count).repeat_interleave(12)
    points, truth = random(len(index), 3), 0.1 * random(count, 6, seed=1) + torch.tensor([0, 0, 0, 0, 0, 8])

    def pixels(cameras):
        own = cameras.view(-1, 6)[index]
        seen = rotated(own[:, :3], points) + own[:, 3:]
        return 800 * seen[:, :2] / seen[:, 2:]

    observed, start = pixels(truth), torch.tensor([0, 0, 0, 0, 0, 8.0], **DOUBLE).repeat(count)
    if entry == "optimizer":
        result = torchlm.LevenbergMarquardt([start.requires_grad_()]).minimize(lambda: pixels(start) - observed)
    else:
        result = torchlm.least_squares(lambda x: (pixels(x) - observed).flatten(), start)
    assert result.success
    assert_allclose(result.x.view(-1, 6), truth, atol=1e-7)


@mismatches
def test_derivatives_that_are_nan_at_the_start_leave_a_problem_sparse():
    index = torch.arange(200).repeat_interleave(4)
    points, truth, vectors = random(800, 3), random(200, 3, seed=1), torch.zeros(200, 3, **DOUBLE, requires_grad=True)

    def stretched(own):
        length = own.square().sum(-1, keepdim=True).sqrt()
        return torch.where(length < 1e-8, points, points + own / length * length.sinh())

    optimizer, observed = torchlm.LevenbergMarquardt([vectors]), stretched(truth[index])
    result = optimizer.minimize(lambda: stretched(vectors[index]) - observed)
    assert result.success and {each.jacobian for each in result.history} == {"sparse"}
    assert_allclose(vectors.detach(), truth, atol=1e-9)


def pose(v, points):
    zero, angle = v.new_zeros(()), v.norm()
    k = torch.stack([zero, -v[2], v[1], v[2], zero, -v[0], -v[1], v[0], zero]).view(3, 3) / (angle + 1e-12)
    return points @ (torch.eye(3, **DOUBLE) + angle.sin() * k + (1 - angle.cos()) * k @ k).T


@mismatches
@pytest.mark.parametrize("optimizer", [torchlm.LevenbergMarquardt, torchlm.GaussNewton, torchlm.Newton])
def test_a_pose_with_a_matrix_product_turns_from_zero(optimizer):
    points, truth = random(20, 3), torch.tensor([0.3, -0.2, 0.4], **DOUBLE)
    v, shift = (torch.zeros(3, **DOUBLE, requires_grad=True) for _ in range(2))
    assert optimizer([v, shift]).minimize(lambda: pose(v, points) + shift - pose(truth, points) - 1).success
    assert_allclose(v.detach(), truth, atol=1e-8)


def test_jacobian_and_uncertainty_see_a_hidden_derivative():
    points, v = random(20, 3), torch.zeros(3, **DOUBLE, requires_grad=True)
    expected = torch.stack([torch.linalg.cross(axis.expand(20, 3), points).flatten() for axis in torch.eye(3).double()])
    optimizer = torchlm.LevenbergMarquardt([v])
    assert_allclose(optimizer.jacobian(lambda: pose(v, points)), expected.T, atol=1e-5)
    assert_allclose(optimizer.jacobian([lambda: pose(v, points)]), expected.T, atol=1e-5)
    errors = optimizer.uncertainty(lambda: pose(v, points), True).stderr(v)
    assert_allclose(errors, (expected @ expected.T).inverse().diagonal().sqrt(), rtol=1e-5)
    with pytest.raises(ValueError, match="do not match the function"):
        torchlm.LevenbergMarquardt([v], jacobian="autograd").jacobian(lambda: pose(v, points))


@mismatches
@pytest.mark.parametrize(("optimizer", "count"), [(torchlm.Newton, 3), (torchlm.SteepestDescent, 40)])
def test_a_scalar_objective_with_a_hidden_term(optimizer, count):
    p = torch.zeros(count, **DOUBLE, requires_grad=True)
    optimizer([p]).minimize(lambda: ((p - 1) ** 2).sum() + (p[0].detach() - 3) ** 2, 12)
    assert_allclose(p.detach(), [2] + [1] * (count - 1), atol=1e-3)


def by_fit(model, y, start, **options):
    fit = torchlm.fit(model, T, y, start, **options)
    return fit.success, [float(each.flatten()[0]) for each in fit.params.values()]


def by_groups(model, y, start):
    fit = torchlm.fit(model, T.repeat(5), y.repeat(5), start, groups=torch.arange(5).repeat_interleave(30))
    return fit.success, [float(each[3]) for each in fit.params.values()]


def by_least_squares(model, y, start):
    result = torchlm.least_squares(lambda x: model(T, x[0], x[1]) - y, torch.tensor(start, **DOUBLE))
    return result.success, result.x


def by_optimizer(model, y, start):
    p = torch.tensor(start, **DOUBLE, requires_grad=True)
    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: model(T, p[0], p[1]) - y)
    return result.success, result.x


@mismatches
@pytest.mark.parametrize("entry", [by_fit, by_groups, by_least_squares, by_optimizer])
@pytest.mark.parametrize(
    ("model", "start"),
    [
        (lambda t, shape, rate: torch.special.gammainc(shape, rate * t), [1.5, 1.0]),
        (lambda t, a, b: (a * t).masked_fill(t > 2, b), [1.0, 1.0]),
        (lambda t, a, k: a * torch.where(k.abs() < 1e-8, t, -torch.expm1(-k * t) / k.clamp(min=1e-12)), [1.0, 0.0]),
    ],
    ids=["no derivative", "a number only", "a branch"],
)
def test_operations_that_a_fast_route_cannot_follow(model, start, entry):
    success, found = entry(model, model(T, *torch.tensor([2.5, 1.4], **DOUBLE)), start)
    assert success
    assert_allclose(found, [2.5, 1.4], rtol=1e-7)


def test_a_model_without_a_derivative_fits_data_that_require_gradients():
    y = torch.special.gammainc(torch.tensor(2.5, **DOUBLE), 1.4 * T).requires_grad_()
    with pytest.warns(UserWarning, match="autograd cannot follow"):
        fit = torchlm.fit(lambda t, shape, rate: torch.special.gammainc(shape, rate * t), T, y, [1, 1])
    assert fit.params["shape"].item() == pytest.approx(2.5)
    with pytest.raises(RuntimeError, match="autograd cannot follow"):
        fit.params["shape"].backward()


@pytest.fixture
def mistranslation(monkeypatch):
    """Every translation gains a term that is zero near the start."""
    right = Translated.__call__
    monkeypatch.setattr(
        Translated, "__call__", lambda self, *given: right(self, *given) + 0.1 * (given[-1] - 1.1).relu().amax() ** 2
    )


@pytest.mark.usefixtures("mistranslation")
def test_a_wrong_translation_gives_way_to_the_function():
    def decay(t, a, k):
        return a * np.exp(-k * t)

    t = T.numpy()
    y = decay(t, 3, 2) + 0.01 * np.cos(9 * t)
    best, covariance = scipy.optimize.curve_fit(decay, t, y, [1, 1], ftol=1e-14, xtol=1e-14)
    fit = torchlm.fit(decay, t, y, [1, 1])
    assert fit.success and "other values than the function itself" in str(fit)
    assert_allclose(list(fit.params.values()), best, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert_allclose(fit.predict(t), decay(t, *best), rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="other values"):
        assert_allclose(torchlm.curve_fit(decay, t, y, [1, 1])[0], best, rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="other values"):
        result = torchlm.least_squares(lambda x, t: decay(t, x[0], x[1]) - y, [1, 1], args=(t,))
    assert_allclose(result.x, best, rtol=1e-6)
    assert_allclose(result.fun, decay(t, *result.x) - y, atol=1e-14)


def test_least_squares_writes_to_the_callers_own_array():
    def fun(x, out):
        out[:] = x[0] * np.arange(5.0) - 2 * np.arange(5.0) + 1
        return out.copy()

    ours, theirs = np.zeros(5), np.zeros(5)
    result, expected = (
        torchlm.least_squares(fun, [1.0], args=(ours,)),
        scipy.optimize.least_squares(fun, [1.0], args=(theirs,)),
    )
    assert_allclose(result.x, expected.x)
    assert_allclose(ours, theirs, atol=1e-3)


class Skewed(torch.autograd.Function):
    @staticmethod
    def forward(context, x, factor):
        context.factor = factor
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.factor, None


FAULTS = {
    "detached": lambda p: p.detach(),
    "partly detached": lambda p: 0.7 * p + 0.3 * p.detach() + 0 * p,
    "reversed": lambda p: Skewed.apply(p, -1.0),
    "too steep": lambda p: Skewed.apply(p, 1.5),
    "flat at zero": lambda p: torch.where(p.abs() < 1e-9, 0.0, p),
}


def faulty_problem(seed, count, dtype=torch.float64):
    """A chain of linear equations in which some of one term's derivatives are wrong, and its least cost."""
    rng = np.random.default_rng(seed)
    fault = list(FAULTS.values())[seed % len(FAULTS)]
    is_wrong = torch.zeros(count, dtype=torch.bool).index_fill_(0, torch.tensor(rng.integers(count, size=2)), True)
    first, second = (torch.tensor(rng.normal(size=count), dtype=dtype) for _ in range(2))
    order, index = torch.tensor(rng.permutation(count)), torch.arange(count)

    def residuals(p):
        return torch.cat([p[index] + 0.4 * p[order] - first, 2 * torch.where(is_wrong, fault(p), p)[index] - second])

    eye = scipy.sparse.eye(count, format="csr")
    matrix = scipy.sparse.vstack([eye + 0.4 * eye[order.numpy()], 2 * eye])
    least = scipy.sparse.linalg.lsqr(matrix, torch.cat([first, second]).double().numpy(), atol=1e-14, btol=1e-14)[3]
    return residuals, least**2 / 2


@mismatches
@pytest.mark.parametrize(("seed", "count"), list(enumerate([3, 3, 5, 8, 12, 20, 30, 60, 150, 300, 520, 3000])))
def test_hidden_and_wrong_derivatives_at_any_size(seed, count):
    residuals, least = faulty_problem(seed, count)
    p = torch.zeros(count, **DOUBLE, requires_grad=True)
    results = [torchlm.least_squares(residuals, p.detach().clone())] if count < 500 else []
    for result in [*results, torchlm.LevenbergMarquardt([p]).minimize(lambda: residuals(p))]:
        assert result.success
        assert result.cost == pytest.approx(least, rel=1e-9)


def test_a_network_with_a_hidden_path_is_named_and_trained():
    torch.manual_seed(0)
    x, first, second = random(40, 2), nn.Linear(2, 3).double(), nn.Linear(3, 1).double()
    gain = torch.ones(1, **DOUBLE, requires_grad=True)

    def closure(hide=torch.detach):
        return second(first(x).tanh())[:, 0] + hide(gain) * x[:, 0] ** 2 + 0 * gain - 2 * x[:, 0] ** 2

    optimizer = torchlm.LevenbergMarquardt([*first.parameters(), *second.parameters(), gain])
    with pytest.warns(UserWarning, match="derivatives for parameter 4.* do not match"):
        optimizer.step(closure)
    assert optimizer.minimize(closure, 40).cost < 1e-8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, nn.Hardtanh])
@pytest.mark.parametrize("seed", range(2))
def test_kinks_and_rounding_are_not_taken_for_wrong_derivatives(seed, activation, dtype):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(1, 8), activation(), nn.Linear(8, 8), activation(), nn.Linear(8, 1)).to(dtype)
    for layer in model[::2] if seed % 2 else ():
        nn.init.zeros_(layer.bias)
    x = torch.linspace(-1, 1, 21, dtype=dtype)[:, None]
    history = torchlm.LevenbergMarquardt(model.parameters()).minimize(lambda: model(x) - (3 * x).sin(), 30).history
    assert "central" not in {each.jacobian for each in history}


def test_a_step_in_mid_run_calls_the_closure_only_for_its_trials():
    p, calls = torch.tensor([10.0, 3.0], **DOUBLE, requires_grad=True), []
    optimizer = torchlm.LevenbergMarquardt([p])

    def closure():
        calls.append(None)
        return p[0] * torch.exp(-p[1] * T) - torch.exp(-T / 2)

    optimizer.step(closure)
    calls.clear()
    optimizer.step(closure)
    assert optimizer.last.status == Status.UNFINISHED
    assert len(calls) == 1 + optimizer.last.trials
