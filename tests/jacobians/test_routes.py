"""Every path gives the Jacobian of one backward pass per residual, and so they all agree."""

import copy
import warnings

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchlm
from tests.support import networks, odes
from tests.support.networks import GENERAL, LAYERED, build, flat_residuals, plain_jacobian, regression, vector
from torchlm.jacobians.choice import CLOSURE, choose_routes
from torchlm.jacobians.layers import path as layer_path
from torchlm.jacobians.layers import uses
from torchlm.jacobians.source import Source
from torchlm.optim.closure import Closure, Parameters
from torchlm.optim.groups import space_of
from torchlm.optim.replay import Replay

CASES = [*LAYERED, *GENERAL]
UNTRANSFORMABLE = {
    ("jacfwd", "weight_norm_weight"),
    ("jacfwd", "normalised_convolution"),
    ("jacrev", "physics_with_a_constant"),
    ("jacfwd", "physics_with_a_constant"),
    ("jacfwd", "attention"),
    ("jacrev", "checkpointed"),
}
try:  # Older versions of torch have no forward mode for a checkpoint.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.func.jacfwd(lambda x: checkpoint(torch.sin, x, use_reentrant=False))(torch.ones(1))
except RuntimeError:
    UNTRANSFORMABLE.add(("jacfwd", "checkpointed"))


def linearize(parameters, closure, path, memory_limit=2**30):
    flat = Parameters(parameters, space_of({index: (each, {"bounds": None}) for index, each in enumerate(parameters)}))
    evaluator = Closure(closure, flat, Replay(flat.start.device))
    with torch.no_grad():
        _, jacobian = Source(evaluator, choose_routes(path, CLOSURE), memory_limit).linearize(flat.start)
    assert jacobian.check_error is None or jacobian.check_error <= 1
    return jacobian


def assert_acts_as(jacobian, matrix, estimates_diagonal=False):
    v, u = torch.randn_like(matrix[0]), torch.randn_like(matrix[:, 0])
    close = {"rtol": 1e-10, "atol": 1e-11}
    assert_close(jacobian.dense(), matrix, **close)
    assert_close(jacobian.times(v), matrix @ v, **close)
    assert_close(jacobian.transposed_times(u), u @ matrix, **close)
    assert_close(jacobian.gram(), matrix.T @ matrix, **close)
    assert_close(jacobian.kernel(v.abs(), uniform=False).tril(), (matrix * v.abs() @ matrix.T).tril(), **close)
    assert_close(jacobian.kernel(torch.full_like(v, 2), uniform=True).tril(), (2 * matrix @ matrix.T).tril(), **close)
    assert_close(jacobian.weighted(u).dense(), u[:, None] * matrix, **close)
    upper, augmented = jacobian.triangle(u), torch.cat([matrix, u[:, None]], 1)
    assert_close(upper.T @ upper, augmented.T @ augmented, **close)
    if not estimates_diagonal:
        assert_close(jacobian.diagonal(), matrix.square().sum(0), **close)


@pytest.mark.parametrize("name", LAYERED)
def test_layer_factors_act_as_the_jacobian(name, device, monkeypatch):
    monkeypatch.setattr(layer_path, "_SMALL", 0)
    parameters, closure = build(name, device)
    jacobian = linearize(parameters, closure, "layers")
    assert jacobian.name == "layers"
    matrix = plain_jacobian(closure, parameters)
    assert_acts_as(jacobian, matrix)
    jacobian.memory_limit = 2**15  # Many chunks.
    assert_acts_as(jacobian, matrix)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("path", ["auto", "autograd", "jacrev", "jacfwd", "central"])
def test_each_path_gives_the_jacobian(name, path, device):
    parameters, closure = build(name, device)
    if (path, name) in UNTRANSFORMABLE:
        with pytest.raises(RuntimeError, match='jacobian="auto"'):
            torchlm.LevenbergMarquardt(parameters, jacobian=path).step(closure)
        return
    if (path, name) == ("central", "orthogonal_weight"):
        pytest.skip("torch takes signs from the diagonal of this parameter, so it has jumps")
    expected = plain_jacobian(closure, parameters)
    jacobian = linearize(parameters, closure, path)
    assert jacobian.name == {"auto": "layers" if name in LAYERED else "autograd"}.get(path, path)
    assert_close(jacobian.dense(), expected, rtol=0, atol=1e-6 if path == "central" else 1e-12)


@pytest.mark.parametrize("name", ["physical_model", "three_outputs", "physics_with_a_constant", "cumulative_sum"])
def test_a_jacobian_that_does_not_fit_is_never_formed(name, device):
    parameters, closure = build(name, device)
    jacobian = linearize(parameters, closure, "auto", memory_limit=1000)
    assert not hasattr(jacobian, "matrix")
    assert_acts_as(jacobian, plain_jacobian(closure, parameters), estimates_diagonal=True)


@pytest.mark.parametrize("path", ["jacrev", "jacfwd", "autograd"])
def test_chunks_give_the_same_jacobian(path):
    parameters, closure = build("one_output")
    jacobian = linearize(parameters, closure, path, memory_limit=120_000)
    assert_close(jacobian.dense(), plain_jacobian(closure, parameters))


@pytest.mark.parametrize("name", CASES)
def test_a_step_solves_the_damped_equations(name, device):
    parameters, closure = build(name, device)
    matrix, residuals, start = plain_jacobian(closure, parameters), flat_residuals(closure()), vector(parameters)
    optimizer = torchlm.LevenbergMarquardt(
        parameters, scaling="identity", tau=1e-7, geodesic=False
    )  # Small, so that trials fail.
    optimizer.step(closure)
    damped = matrix.T @ matrix + optimizer.last.mu * torch.eye(len(start), dtype=start.dtype, device=device)
    assert optimizer.last.accepted
    assert_close(vector(parameters) - start, -torch.linalg.solve(damped, residuals @ matrix), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("options", [{"padding_idx": 2}, {"sparse": True}])
def test_embedding_options_are_honoured(options):
    table, tokens = torch.nn.Embedding(5, 3, **options).double(), torch.randint(5, (20, 4))

    def closure():
        return (table(tokens) + 1).sin().sum((1, 2))

    jacobian = linearize([table.weight], closure, "layers")
    assert_close(jacobian.dense(), plain_jacobian(closure, [table.weight]))


def test_float32_gains_on_float64_data():
    gains, basis = torch.zeros(9, requires_grad=True), torch.randn(30, 9, dtype=torch.float64)
    result = torchlm.LevenbergMarquardt([gains]).minimize(lambda: (gains * basis).sum(1) - 2 * basis.sum(1))
    assert result.history[0].jacobian == "layers"
    assert_close(gains.detach(), torch.full((9,), 2.0))


def test_jacrev_is_really_torch_func_jacrev(monkeypatch):
    calls, jacrev = [], torch.func.jacrev
    monkeypatch.setattr(torch.func, "jacrev", lambda *args, **kwargs: calls.append(1) or jacrev(*args, **kwargs))
    parameters, closure = build("one_output")
    torchlm.LevenbergMarquardt(parameters, jacobian="jacrev").step(closure)
    assert calls


@pytest.mark.parametrize("name", GENERAL)
def test_layers_by_name_warns_where_it_falls_back(name):
    parameters, closure = build(name)
    optimizer = torchlm.LevenbergMarquardt(parameters, jacobian="layers")
    with pytest.warns(UserWarning, match="does not apply"):
        optimizer.step(closure)
    assert optimizer.last.jacobian == "autograd"


def step_pair(make_closure, steps, **sizes):
    """Run the layer path beside the general one; the closure may change with the step."""
    results = []
    for path in ("auto", "autograd"):
        model, x, y = regression(2, 6, 1, **sizes)
        optimizer = torchlm.LevenbergMarquardt(model.parameters(), jacobian=path)
        used = []
        for step in range(steps):
            optimizer.step(make_closure(model, x, y, step))
            used.append(optimizer.last.jacobian)
        results.append((vector(model.parameters()), used))
    assert_close(results[0][0], results[1][0])
    return results[0][1]


def test_ownership_that_changes_with_the_data_is_followed():
    def shuffled(model, x, y, step):
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(step))
        return lambda: (model(x) - y)[order]

    assert step_pair(shuffled, 7) == ["layers"] * 7


def test_rows_that_start_to_mix_are_noticed():
    def mixing(model, x, y, step):
        matrix = torch.eye(len(x), dtype=x.dtype) + 0.01 * (step > 1)
        return lambda: matrix @ model(x) - y

    assert step_pair(mixing, 4) == ["layers", "layers", "autograd", "autograd"]


@pytest.mark.parametrize(
    "mix",
    [
        lambda u: u.flip(0),
        lambda u: u + u[:1],
        lambda u: u - u.mean(),
        lambda u: u.view(1, -1) @ torch.ones(40, 40, dtype=u.dtype).tril(),
        lambda u: (u.view(2, 20) @ torch.ones(20, 20, dtype=u.dtype).triu()).view(40, 1),
        lambda u: (u * u.view(1, 40)) @ torch.ones(40, 1, dtype=u.dtype),
        lambda u: u.view(5, 8).t().reshape(40, 1),
    ],
)
def test_no_graph_that_moves_or_mixes_rows_passes_for_a_plain_network(mix):
    model, x, _ = regression(2, 6, 1)
    parameters = list(model.parameters())
    jacobian = linearize(parameters, lambda: mix(model(x)), "auto")
    assert_close(jacobian.dense(), plain_jacobian(lambda: mix(model(x)), parameters))


def test_rows_that_are_silent_at_first_are_picked_up():
    def zero_head(model, x, y, step):
        if step == 0:
            torch.nn.init.zeros_(model[2].weight)
        return lambda: model(x) - y

    assert step_pair(zero_head, 4) == ["layers"] * 4


def test_float32_rows_are_told_apart_among_many():
    model, x, y = regression(2, 4, 1, count=40_000, dtype=torch.float32)
    order = torch.randperm(len(x))
    jacobian = linearize(list(model.parameters()), lambda: (model(x) - y)[order], "layers").dense()
    some = order[:: len(x) // 20]
    assert_close(jacobian[:: len(x) // 20], plain_jacobian(lambda: model(x[some]), list(model.parameters())))


class OpaqueSquare(torch.autograd.Function):
    """Its backward goes through NumPy, so its second derivative is silently zero."""

    @staticmethod
    def forward(ctx, x):
        ctx.x = x.detach().numpy().copy()
        return x * x

    @staticmethod
    def backward(ctx, gradient):
        return torch.from_numpy(2 * ctx.x * gradient.detach().numpy())


def test_a_backward_that_cannot_be_differentiated_or_batched_is_still_used_rightly():
    p = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    t = torch.linspace(1, 2, 20, dtype=torch.float64)
    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: OpaqueSquare.apply(p[0] * t) + p[1] - (4 * t * t + 1))
    assert result.success
    assert_close(p.detach(), torch.tensor([2.0, 1.0], dtype=torch.float64))


@pytest.mark.parametrize("path", ["jacrev", "jacfwd"])
def test_a_view_made_outside_is_right_on_auto_and_refused_where_it_would_be_wrong(path):
    p = torch.ones(2, dtype=torch.float64, requires_grad=True)
    slope, t = p[0], torch.arange(5.0, dtype=torch.float64)
    with pytest.raises(RuntimeError, match="disagrees with autograd"):
        torchlm.LevenbergMarquardt([p], jacobian=path).step(lambda: slope * t + p[1] - 3 * t)
    torchlm.LevenbergMarquardt([p]).minimize(lambda: slope * t + p[1] - 3 * t)
    assert p.tolist() == pytest.approx([3, 0], abs=1e-9)


def test_differences_stand_in_where_autograd_gives_nan():
    dose = torch.linspace(0, 5, 12, dtype=torch.float64)  # d(0ⁿ)/dK is inf·0 for n < 1.

    def hill(half, power):
        return 1 / (1 + (dose / half) ** power)

    p = torch.tensor([1.0, 0.5], dtype=torch.float64, requires_grad=True)
    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: hill(*p) - hill(2.0, 0.7))
    assert result.success and result.history[0].jacobian == "central"
    assert p.tolist() == pytest.approx([2.0, 0.7])


def test_without_the_private_names_of_torch_the_general_path_serves(monkeypatch):
    class Bare:
        """A node of some future torch."""

    from torchlm.basics import torch_private
    from torchlm.jacobians import graph
    from torchlm.jacobians.layers import uses

    assert torch_private.saved(Bare(), "mat1") is None and torch_private.output_shape(Bare()) is None
    for module, name in ((uses, "saved"), (uses, "output_shape"), (graph, "output_shape")):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, lambda *_: None)
            parameters, closure = build("large_layers")
            jacobian = linearize(parameters, closure, "autograd" if module is graph else "auto")
            assert jacobian.name == "autograd"
            assert_close(jacobian.dense(), plain_jacobian(closure, parameters))


def test_the_private_names_of_torch_mean_what_they_are_taken_to_mean():
    from torchlm.basics.torch_private import output_shape, saved

    x = torch.randn(5, 3)
    node = torch.nn.Linear(3, 2)(x).grad_fn
    assert output_shape(node) == (5, 2)
    assert torch.equal(saved(node, "mat1")[0], x)


def test_a_hook_on_a_weight_counts_as_it_does_for_autograd():
    model, closure = networks.hook_on_a_weight()
    parameters = list(model.double().parameters())
    assert_close(linearize(parameters, closure, "layers").dense(), plain_jacobian(closure, parameters))


@pytest.mark.parametrize("name", [f"{kind}_weight" for kind in networks.WEIGHTS])
def test_a_weight_that_is_an_expression_stays_on_the_fast_path(name):
    parameters, closure = build(name)
    optimizer = torchlm.LevenbergMarquardt(parameters)
    optimizer.step(closure)
    assert '"autograd"' not in optimizer.explain()


def test_a_fused_recurrent_layer_is_taken_apart():
    model, x = torch.nn.ModuleList([torch.nn.LSTM(2, 3), torch.nn.Linear(3, 1)]), torch.randn(4, 30, 2)
    optimizer = torchlm.LevenbergMarquardt(model.parameters())
    optimizer.step(lambda: model[1](model[0](x)[0][-1]) - 1)
    assert '"autograd"' not in optimizer.explain()
    assert torch.backends.mkldnn.enabled


def test_a_node_that_is_misread_is_noticed(monkeypatch):
    def doubled(*arguments):
        recipe = uses._addmm(*arguments)
        return recipe and recipe._replace(rows=lambda gradients: recipe.rows(2 * gradients))

    monkeypatch.setitem(uses._READERS, "AddmmBackward0", doubled)
    parameters, closure = build("one_output")
    optimizer = torchlm.LevenbergMarquardt(parameters)
    assert_close(optimizer.jacobian(closure), plain_jacobian(closure, parameters))
    optimizer.step(closure)
    assert optimizer.last.jacobian == "autograd"


def test_a_small_term_that_begins_to_mix_its_rows_is_noticed():
    large, small, x, mixes = networks.mlp(2, 4, 1), networks.mlp(2, 4, 1), torch.randn(40, 2), [0.0]
    parameters = [*large.parameters(), *small.parameters()]

    def closure():
        return 1e4 * large(x), small(x) + mixes[0] * small(x).mean()

    optimizer = torchlm.LevenbergMarquardt(parameters, scaling="diagonal", tau=0.1)
    optimizer.step(closure)
    mixes[0] = 1.0
    start, state = networks.vector(parameters), copy.deepcopy(optimizer.state_dict())
    optimizer.step(closure)
    ours = networks.vector(small.parameters())
    torch.nn.utils.vector_to_parameters(start, parameters)
    optimizer.load_state_dict(state)
    optimizer.configure(jacobian="autograd")
    optimizer.step(closure)
    assert_close(ours, networks.vector(small.parameters()), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_deep_graph_of_few_parameters_is_differenced_in_one_call(dtype):
    parameters, closure = odes.predator_and_prey(12, dtype)
    result = torchlm.LevenbergMarquardt(parameters).minimize(closure)
    assert [each.jacobian for each in result.history[:3]] == ["autograd", "central", "central"]
    assert result.success
    assert_close(result.x, result.x.new_tensor([1.5, 1, 3, 1]), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("dtype", "samples", "route"),
    [(torch.float64, 10, "central"), (torch.float32, 3, "central"), (torch.float32, 1, "autograd")],
)
def test_the_adjoint_method_is_differenced_if_that_is_less_work(dtype, samples, route):
    width = 2 if route == "central" else 16
    parameters, closure = odes.neural("rk4", adjoint=True, width=width, times=8, samples=samples, dtype=dtype)
    optimizer = torchlm.LevenbergMarquardt(parameters)
    assert optimizer.step(closure) > optimizer.last.cost
    assert optimizer.last.jacobian == route


@pytest.mark.parametrize(("own", "other"), [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_a_layer_may_compute_in_another_dtype_than_its_parameters(own, other):
    x, v = torch.randn(200, 3, dtype=other), torch.tensor([0.1, -0.2, 0.3], dtype=own, requires_grad=True)

    def turned(v):
        return x @ torch.linalg.matrix_exp(torch.linalg.cross(torch.eye(3, dtype=own), v.expand(3, 3))).to(other)

    found = torchlm.LevenbergMarquardt([v], jacobian="layers").jacobian(lambda: turned(v))
    assert torch.allclose(found, torch.autograd.functional.jacobian(turned, v).reshape(-1, 3), atol=1e-5)
