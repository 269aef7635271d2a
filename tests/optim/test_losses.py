"""Closures that return a loss, as they are written for LBFGS."""

import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchlm
from tests.support.networks import regression, vector
from tests.support.small import OPTIMIZERS, decay, leaf

LM = torchlm.LevenbergMarquardt


def one_by_one(r):
    total = 0
    for row in r:
        total += (row**2).sum()
    return total


def assigned(r):
    parts = r.new_zeros(2)
    parts[0], parts[1] = r[:7].square().sum(), r[7:].square().sum()
    return parts.sum()


def in_place(r):
    loss = r.square().sum()
    loss *= 3
    loss /= 2
    return loss + 5


# Each takes predictions z of shape (n, 3), targets y, labels k, probabilities q and positive weights w of shape (n, 1).
SPELLINGS = {
    "square": lambda z, y, k, q, w: (z - y).square().mean(),
    "power": lambda z, y, k, q, w: torch.sum((z - y) ** 2) / 7,
    "tensor_power": lambda z, y, k, q, w: torch.pow(z - y, torch.tensor(2.0)).sum(1).mean(),
    "fourth": lambda z, y, k, q, w: ((z - y) ** 4).mean(),
    "product": lambda z, y, k, q, w: ((r := z - y) * r).mean(),
    "weighted_product": lambda z, y, k, q, w: (0.5 * w * (r := z - y) * r).sum(),
    "twice": lambda z, y, k, q, w: ((z - y) * (z - y)).mean(),
    "dot": lambda z, y, k, q, w: (r := (z - y).flatten()) @ r,
    "weighted_dot": lambda z, y, k, q, w: (r := (z - y)[:, 0]) @ (w[:, 0] * r),
    "gram": lambda z, y, k, q, w: ((r := (z - y)[:, :1]).T @ r).squeeze(),
    "einsum": lambda z, y, k, q, w: torch.einsum("ij,ij->", r := z - y, r),
    "einsum_rows": lambda z, y, k, q, w: torch.einsum("ij,ij->i", r := z - y, r).mean(),
    "norm": lambda z, y, k, q, w: (z - y).norm() ** 2,
    "relative_norm": lambda z, y, k, q, w: (torch.linalg.norm(z - y) / y.norm()).square(),
    "row_norms": lambda z, y, k, q, w: (z - y).norm(dim=-1).square() @ w[:, 0],
    "distance": lambda z, y, k, q, w: torch.dist(z, y) ** 2,
    "squared deviation": lambda z, y, k, q, w: (3 * (z - y).std(0)).square().sum(),
    "variance": lambda z, y, k, q, w: (z - y).var(0).sum() + (z - y).var(correction=0),
    "vdot": lambda z, y, k, q, w: torch.vdot(c := torch.complex((z - y)[:, 0], (z - y)[:, 1]), c).real,
    "abs": lambda z, y, k, q, w: (z - y).abs().pow(2).mean(),
    "complex": lambda z, y, k, q, w: torch.complex((z - y)[:, 0], (z - y)[:, 1]).abs().square().mean(),
    "conjugate": lambda z, y, k, q, w: ((c := torch.complex((z - y)[:, 0], (z - y)[:, 1])) * c.conj()).real.mean(),
    "masked": lambda z, y, k, q, w: (z - y).square()[k > 0].mean(),
    "where": lambda z, y, k, q, w: torch.where(y > 0, (z - y) ** 2, 0).sum(),
    "asymmetric": lambda z, y, k, q, w: (torch.where(z > y, 0.8, 0.2) * (z - y) ** 2).mean(),
    "hinge": lambda z, y, k, q, w: (y - z).relu().square().mean(),
    "stack": lambda z, y, k, q, w: sum((torch.stack([c.square().mean() for c in (z - y).T]) * w[:3, 0]).unbind()),
    "loop": lambda z, y, k, q, w: one_by_one(z - y),
    "assigned": lambda z, y, k, q, w: assigned(z - y),
    "in_place": lambda z, y, k, q, w: in_place(z - y),
    "gaussian": lambda z, y, k, q, w: -torch.distributions.Normal(z, w).log_prob(y).mean(),
    "mse": lambda z, y, k, q, w: F.mse_loss(z, y),
    "mse_swapped": lambda z, y, k, q, w: torch.nn.MSELoss(reduction="sum")(y, z),
    "mse_none": lambda z, y, k, q, w: (w * F.mse_loss(z, y, reduction="none")).mean(),
    "huber": lambda z, y, k, q, w: F.huber_loss(z, y, delta=0.7),
    "smooth_l1": lambda z, y, k, q, w: F.smooth_l1_loss(z, y, beta=0.4, reduction="sum"),
    "cross_entropy": lambda z, y, k, q, w: F.cross_entropy(z, k),
    "class_weights": lambda z, y, k, q, w: F.cross_entropy(z, k, w[:3, 0], ignore_index=1),
    "smoothed": lambda z, y, k, q, w: F.cross_entropy(z, k, w[:3, 0], label_smoothing=0.1, reduction="sum"),
    "soft": lambda z, y, k, q, w: F.cross_entropy(z, q),
    "pixels": lambda z, y, k, q, w: F.cross_entropy(z.view(4, -1, 3).transpose(1, 2), k.view(4, -1)),
    "nll": lambda z, y, k, q, w: F.nll_loss(z.log_softmax(-1), k, w[:3, 0]),
    "gathered": lambda z, y, k, q, w: -z.softmax(1).log().gather(1, k[:, None]).mean(),
    "kl": lambda z, y, k, q, w: F.kl_div(z.log_softmax(1), q, reduction="batchmean"),
    "bce": lambda z, y, k, q, w: F.binary_cross_entropy(z.sigmoid(), (y > 0).to(z), w),
    "logits": lambda z, y, k, q, w: F.binary_cross_entropy_with_logits(z, q, w, pos_weight=w[:3, 0]),
}
PENALTIES = [
    lambda model: sum(p.square().sum() for p in model.parameters()),
    lambda model: sum(p.norm() ** 2 for p in model.parameters()),
    lambda model: (v := torch.nn.utils.parameters_to_vector(model.parameters())) @ v,
    lambda model: (model.weight * model.weight).mean() + (model.bias - 1).square().sum(),
]


def convex_problem(seed):
    """A linear model, so that every loss above has one minimum under a penalty."""
    torch.manual_seed(seed)
    model, x = torch.nn.Linear(2, 3).double(), torch.randn(24, 2, dtype=torch.float64)
    y = x @ torch.randn(2, 3).double() + torch.randn(24, 3)
    return model, x, (y, torch.randint(3, (24,)), y.softmax(1), 0.5 + torch.rand(24, 1).double())


def for_lbfgs(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def compare_with_lbfgs(seed, names):
    def run(make):
        model, x, data = convex_problem(seed)
        scales = 10 ** np.random.default_rng(seed).uniform(-1, 1, len(names))

        def loss():
            terms = sum(scale * SPELLINGS[name](model(x), *data) for scale, name in zip(scales, names, strict=True))
            return terms + 0.05 * PENALTIES[seed % len(PENALTIES)](model)

        optimizer = make(model.parameters())
        return model, loss, optimizer, for_lbfgs(optimizer, loss)

    tight = {"max_iter": 500, "tolerance_grad": 1e-8, "tolerance_change": 1e-15, "line_search_fn": "strong_wolfe"}
    peer, peer_loss, lbfgs, closure = run(lambda parameters: torch.optim.LBFGS(parameters, **tight))
    lbfgs.step(closure)
    model, loss, optimizer, closure = run(lambda parameters: LM(parameters, ftol=1e-13))
    result = optimizer.minimize(closure)
    assert result.success, (names, result.message)
    assert result.cost == loss().item() == pytest.approx(peer_loss().item(), rel=1e-10), names
    assert_close(vector(model.parameters()), vector(peer.parameters()), rtol=0, atol=1e-4)


@pytest.mark.parametrize("seed", range(14))
def test_random_losses_have_the_minimum_that_lbfgs_finds(seed):
    """A few spellings each, and every spelling once."""
    names = random.Random(0).sample(sorted(SPELLINGS), len(SPELLINGS))
    compare_with_lbfgs(seed, names[seed::14])


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_step_in_float32_returns_and_lowers_the_loss(name):
    model, x, data = convex_problem(1)
    model, x, data = model.float(), x.float(), [each.float() if each.is_floating_point() else each for each in data]
    before, optimizer = SPELLINGS[name](model(x), *data), LM(model.parameters())
    assert optimizer.step(lambda: SPELLINGS[name](model(x), *data)) == before
    assert optimizer.last.cost == SPELLINGS[name](model(x), *data).item() < before


@pytest.mark.parametrize("penalty", [0, 1e-3])
def test_the_iterates_and_the_route_are_those_of_the_residuals(penalty):
    (model, x, y), twin = regression(2, 6, 1), regression(2, 6, 1)[0]
    ours, theirs = LM(model.parameters()), LM(twin.parameters(), weight_decay=penalty * len(x))
    closure = for_lbfgs(ours, lambda: F.mse_loss(model(x), y) + (penalty and penalty * PENALTIES[0](model)))
    for _ in range(6):
        ours.step(closure)
        theirs.step(lambda: twin(x) - y)
    assert_close(vector(model.parameters()), vector(twin.parameters()), rtol=0, atol=1e-9)
    assert "40 residuals" in ours.explain() and '"autograd"' not in ours.explain()
    assert ours.last.jacobian == "layers" and all(p.grad is None for p in model.parameters())


def test_a_step_in_mid_run_evaluates_a_loss_as_often_as_residuals():
    counts = []
    for wrap in (lambda r, model: r, lambda r, model: r.square().mean() + 1e-9 * PENALTIES[0](model)):
        (model, x, y), calls = regression(2, 6, 1), []
        optimizer = LM(model.parameters())
        for _ in range(3):
            calls.clear()
            optimizer.step(lambda: calls.append(1) or wrap(model(x) - y, model))
        counts.append(len(calls) - optimizer.last.trials)
    assert counts == [1, 1]


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:3])
@pytest.mark.parametrize("calls_backward", [False, True])
def test_named_losses_are_added_and_logged(optimizer, calls_backward):
    p, a, b = leaf(5.0), torch.tensor([0.0, 2.0]).double(), torch.tensor([3.0, 5.0, 7.0]).double()
    logged = {}

    class Writer:
        def add_scalar(self, tag, value, index):
            logged[tag] = value

    def closure():
        terms = {"pde": (p - a).square().mean(), "data": 3 * (p - b).square().mean(), "l2": p.square().sum()}
        if calls_backward:
            sum(terms.values()).backward()
        return terms

    assert optimizer([p], writer=Writer()).minimize(closure).success
    assert p.item() == pytest.approx((1 + 3 * 5) / 5)
    expected = {"pde": 2.2**2 + 1, "data": 3 * 1.8**2 + 8, "l2": 3.2**2}
    assert {name: logged[f"torchlm/cost_terms/{name}"] for name in expected} == pytest.approx(expected)
    assert logged["torchlm/cost"] == pytest.approx(sum(expected.values()))


@pytest.mark.parametrize("returned", [lambda a, b: None, lambda a, b: a.item(), lambda a, b: {"a": a, "b": b}])
def test_what_backward_is_called_on_is_the_loss_also_from_a_later_step(returned):
    p = leaf(5.0)
    optimizer = LM([p])
    optimizer.step(lambda: p - 4)

    def closure():
        a, b = (p - 1).square().sum(), (p - 3).square().sum()
        a.backward()
        (3 * b).backward()
        return returned(a, b)

    assert optimizer.minimize(closure).success and p.item() == pytest.approx(2.5)


def test_a_part_under_torch_autograd_backward_is_not_lost():
    """Whether the optimizer can see that function depends on the version of torch."""
    p = leaf(5.0)

    def closure():
        (p - 1).square().sum().backward()
        torch.autograd.backward(3 * (p - 3).square().sum())

    try:
        assert LM([p]).minimize(closure).success and p.item() == pytest.approx(2.5)
    except ValueError as error:
        assert "call loss.backward() once" in str(error) and p.item() == 5


def test_several_scalars_that_are_no_losses_are_residuals():
    a, b = leaf(2.0), leaf(1.5)
    assert LM([a, b]).minimize(lambda: (10 * (b[0] - a[0] * a[0]), 1 - a[0])).cost < 1e-20
    assert LM([a, b]).minimize(lambda: (a[0] ** 2 + b[0] ** 2 - 25, a[0] ** 2 + (-9))).success
    assert (abs(a.item()), abs(b.item())) == pytest.approx((3, 4))


def test_tensors_that_the_optimizer_does_not_hold_are_constants():
    p, weights, y = leaf(0.0), leaf(1.0, 3.0), torch.tensor([1.0, 5.0]).double()
    assert LM([p]).minimize(lambda: (weights * (p - y) ** 2).sum() - weights.log().sum()).success
    assert p.item() == pytest.approx(4)


def test_a_list_of_losses_with_a_penalty_in_one():
    p = leaf(0.0)
    closures = [lambda: (p - 3).square().sum() + p.square().sum(), lambda: (p - 6).square().sum()]
    assert LM([p]).minimize(closures).cost == pytest.approx(18) and p.item() == pytest.approx(3)


REFUSED = {
    "`abs`": lambda r, p: F.l1_loss(r, 0 * r.detach()),
    "`sqrt`": lambda r, p: r.square().mean().sqrt(),
    "`vector_norm`": lambda r, p: r.square().mean() + p.norm(),
    "`log`": lambda r, p: r.square().mean().log(),
    "exponent 3": lambda r, p: (r**3).mean(),
    "`mul` of two different": lambda r, p: r.square().mean() + (p[0] - 10) * (p[1] - 0.5),
    "negative weight": lambda r, p: r.square().mean() - p.square().sum(),
    "linear in the parameters": lambda r, p: r.square().mean() + p.sum(),
    "loss as 'pde', but 'data' has `abs`": lambda r, p: {"pde": r.square().mean(), "data": r.abs().mean()},
    "loss as entry 0.*`abs`": lambda r, p: (r[:4].abs().mean(), r[4:].abs().mean()),
    "'data' is not a scalar": lambda r, p: {"pde": r.square().mean(), "data": r},
    r"losses of shape \(2,\)": lambda r, p: torch.stack([r[:4].square().mean(), r[4:].square().mean()]),
    r"losses of shape \(1,\), \(1,\)": lambda r, p: (r[:, None].square().mean(0), r[:, None].square().sum(0)),
    "detached": lambda r, p: r.square().mean().detach(),
    "but has no gradient": lambda r, p: r.square().mean() + p.square().sum().item(),
    "weights that change": lambda r, p: r.square().mean() / r.square().mean().detach(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_by_name_and_nothing_moves(message):
    p, residuals = decay()
    optimizer = LM([p])
    with pytest.raises(ValueError, match=message):
        optimizer.step(lambda: REFUSED[message](residuals(), p))
    assert p.tolist() == [10, 0.5] and optimizer.last is None


@pytest.mark.parametrize("is_freed", [False, True])
def test_a_loss_that_was_computed_outside_is_refused(is_freed):
    p, residuals = decay()
    loss = residuals().square().mean()
    loss.backward(retain_graph=not is_freed)
    with pytest.raises(ValueError, match="call the model inside the closure"):
        LM([p]).step(lambda: loss)


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"jacobian": "jacfwd"}])
def test_options_that_need_residuals_say_so(options):
    p, residuals = decay()
    with pytest.raises(ValueError, match="return the residuals"):
        LM([p], **options).step(lambda: residuals().square().mean())


def test_newton_takes_any_scalar_with_backward():
    p = leaf(0.0)
    optimizer = torchlm.Newton([p])
    assert optimizer.minimize(for_lbfgs(optimizer, lambda: (p.exp() - 2 * p).sum())).success
    assert p.item() == pytest.approx(np.log(2))


def test_validation_losses_are_added_even_without_a_graph():
    model, x, y = regression(2, 4, 1)

    def losses(rows):
        return {"a": F.mse_loss(model(x[rows]), y[rows]), "b": model(x[rows]).square().mean() + 1}

    optimizer, held_out = LM(model.parameters()), torch.no_grad()(lambda: losses(slice(8, None)))
    result = optimizer.minimize(lambda: losses(slice(8)), 30, validation=held_out, patience=2)
    assert optimizer.last.validation_cost == pytest.approx(sum(held_out().values()).item())
    assert result.cost == pytest.approx(sum(losses(slice(8)).values()).item())


def test_the_jacobian_of_a_loss_gives_its_gauss_newton_matrix():
    p, x = leaf(1.0, 2.0), torch.tensor([[1.0, 2.0], [3.0, 5.0], [0.0, 1.0]]).double()
    jacobian = LM([p]).jacobian(lambda: (x @ p - 1).square().mean())
    assert_close(jacobian.T @ jacobian, 2 * x.T @ x / 3)


def test_error_bars_of_a_mean_square_are_those_of_linear_regression():
    _, x, (y, k, *_) = convex_problem(0)
    p, y, used = leaf(0.0, 0.0), y[:, 0], k > 0
    optimizer = LM([p])
    optimizer.minimize(closure := lambda: (x @ p - y).square()[used].mean())
    design, errors = x[used], optimizer.uncertainty(closure)
    variance = (design @ p.detach() - y[used]).square().sum() / (len(design) - 2)
    assert errors.noise == pytest.approx(variance.sqrt().item())
    assert_close(errors.covariance(), variance * (design.T @ design).inverse())
    assert_close(optimizer.uncertainty(closure, absolute_sigma=True).covariance(), (design.T @ design).inverse())
    with pytest.raises(ValueError, match="do not say what σ is"):
        optimizer.uncertainty(lambda: closure() / 0.3**2, absolute_sigma=True)


def test_error_bars_of_a_classifier_are_those_of_logistic_regression():
    _, x, (y, *_) = convex_problem(0)
    p, labels = leaf(0.0, 0.0), (y[:, 0] > 0).double()
    optimizer = LM([p])
    optimizer.minimize(closure := lambda: F.binary_cross_entropy_with_logits(x @ p, labels) + p.square().sum() / 48)
    chance = (x @ p.detach()).sigmoid()
    expected = (x.T * chance * (1 - chance)) @ x + torch.eye(2)
    assert_close(optimizer.uncertainty(closure).covariance(), expected.inverse())


def test_error_bars_of_hubers_loss_are_those_of_the_option():
    p, residuals = decay()
    robust = LM([p], loss="huber", f_scale=0.3)
    robust.minimize(residuals)
    errors = LM([p]).uncertainty(lambda: F.huber_loss(r := residuals(), torch.zeros_like(r), delta=0.3))
    assert_close(errors.covariance(), robust.uncertainty(residuals).covariance())


def test_backward_may_take_a_derivative_by_the_points():
    """u = a·x² + b, with u′ = 6x and u(0) = 1."""
    p = torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def closure():
        x = torch.linspace(0, 1, 5, dtype=torch.float64, requires_grad=True)
        (u := p[0] * x * x + p[1]).backward(torch.ones_like(x), create_graph=True)
        ((x.grad - 6 * x).square().mean() + (u[0] - 1) ** 2).backward()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using backward")
        assert torchlm.LevenbergMarquardt([p]).minimize(closure).x.tolist() == pytest.approx([3, 1])


def test_a_closure_that_reads_a_gradient_is_told_why_there_is_none():
    p = torch.ones(2, requires_grad=True)

    def closure():
        p.square().sum().backward()
        return p.grad.norm()

    with pytest.raises(TypeError, match=r"\.grad is not filled"):
        torchlm.LevenbergMarquardt([p]).step(closure)


@pytest.mark.filterwarnings("ignore:Using backward")
def test_a_part_of_the_loss_that_creates_a_graph_still_counts():
    p, x = leaf(5.0), leaf(1.0)

    def closure():
        (p - x).square().sum().backward(create_graph=True)
        (3 * (p - 3).square().sum()).backward()

    assert LM([p]).minimize(closure).success and p.item() == pytest.approx(2.5)
