"""What must hold for any problem. Hypothesis is seeded; set TORCHLM_EXAMPLES to search for longer, at random."""

import io
import os
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchlm
from tests.support.networks import mlp, vector
from tests.support.small import OPTIMIZERS

LONGER = int(os.environ.get("TORCHLM_EXAMPLES", "0"))
quick = settings(
    max_examples=LONGER or 40,
    derandomize=not LONGER,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

MODELS = {
    "decay": (lambda x, a, b, c: a * torch.exp(-b * x) + c, [3.0, 1.2, 0.7]),
    "peak": (lambda x, a, b, c: a * torch.exp(-(((x - b) / c) ** 2)), [2.0, 2.1, 0.9]),
    "saturation": (lambda x, a, b: a * x / (b + x), [4.0, 0.8]),
    "logarithm": (lambda x, a, b: a * torch.log(b + x), [1.5, 0.4]),
}
LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]
RULES = ["nielsen", "marquardt", "tenfold", "trust_region"]
seeds = st.integers(0, 2**31)


@dataclass
class Curve:
    name: str
    seed: int
    count: int
    noise: float
    distance: float  # of the start from the truth, in e-foldings

    def __post_init__(self):
        generator = np.random.default_rng(self.seed)
        self.model, truth = MODELS[self.name]
        self.x = torch.linspace(0.1, 4, self.count, dtype=torch.float64)
        self.y = self.model(self.x, *truth) + self.noise * torch.tensor(generator.normal(size=self.count))
        self.start = (truth * np.exp(self.distance * generator.uniform(-1, 1, len(truth)))).tolist()


def curves(noises=(0, 0.05, 2), distances=(0.1, 1, 3), least=3):
    choices = map(st.sampled_from, (noises, distances))
    return st.builds(Curve, st.sampled_from(list(MODELS)), seeds, st.integers(least, 30), *choices)


tame_curves = curves(noises=(0.01, 0.05), distances=(0.1, 0.3), least=12)


@st.composite
def optimizers(draw):
    cls = draw(st.sampled_from([torchlm.LevenbergMarquardt] * 2 + OPTIMIZERS))
    choices = {"lr": [1, 0.3, 2.5], "weight_decay": [0, 0.1], "loss": LOSSES, "max_trials": [30, 1, 2]}
    if cls is torchlm.LevenbergMarquardt:
        choices |= {"damping": RULES, "scaling": ["auto", "identity", "diagonal"], "tau": [1e-3, 1e-12, 1e3]}
        choices |= {"geodesic": [False, True], "line_search": [False, True], "solver": ["auto", "qr", "kernel", "cg"]}
    if cls is not torchlm.Newton:
        choices["jacobian"] = ["auto", "central"]
    return cls, {name: draw(st.sampled_from(values)) for name, values in choices.items()}


dtypes = st.sampled_from([torch.float64, torch.float32])


def problem(curve, dtype):
    p, x, y = torch.tensor(curve.start, dtype=dtype, requires_grad=True), curve.x.to(dtype), curve.y.to(dtype)
    return p, lambda: curve.model(x, *p) - y


@quick
@given(curves(), optimizers(), dtypes)
def test_an_accepted_step_never_raises_the_cost_and_a_rejected_one_moves_nothing(curve, optimizer, dtype):
    p, closure = problem(curve, dtype)
    instance, eps = optimizer[0]([p], **optimizer[1]), torch.finfo(dtype).eps
    for _ in range(15):
        start, before = p.detach().clone(), instance.step(closure).item()
        rounding = 100 * eps * (before + before**0.5 * curve.y.norm().item())
        assert instance.last.cost <= before + rounding
        assert instance.last.accepted or (torch.equal(p, start) and instance.last.cost == before)


@quick
@given(curves(), optimizers(), dtypes, st.lists(st.sampled_from([0, 1e-12, 0.05, 0.9]), min_size=6, max_size=6))
def test_bounds_hold_at_every_evaluation(curve, optimizer, dtype, margins):
    p, closure = problem(curve, dtype)
    below, above = torch.tensor(margins, dtype=dtype).view(2, 3)[:, : len(p)]
    low, high = p.detach() * (1 - below), p.detach() * (1 + above)

    def guarded():
        assert (low <= p).all() and (p <= high).all()
        return closure()

    optimizer[0]([p], bounds=(low, high), **optimizer[1]).minimize(guarded, max_iter=10)
    guarded()


@quick
@given(curves(), optimizers(), dtypes, st.integers(0, 8))
def test_saving_and_loading_at_any_step_changes_nothing(curve, optimizer, dtype, pause):
    def run(reload):
        p, closure = problem(curve, dtype)
        instance, records = optimizer[0]([p], **optimizer[1]), []
        for step in range(10):
            if reload and step == pause:
                torch.save(instance.state_dict(), buffer := io.BytesIO())
                instance = optimizer[0]([p])
                instance.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
            instance.step(closure)
            records.append(repr(instance.last))
        return p.tolist(), records

    assert run(reload=True) == run(reload=False)


@quick
@given(curves(), st.sampled_from(OPTIMIZERS[:3]))
def test_after_a_success_no_small_move_of_a_parameter_lowers_the_cost(curve, optimizer):
    p, closure = problem(curve, torch.float64)
    result = optimizer([p]).minimize(closure, max_iter=100)
    assume(result.success)
    points = result.x * (1 + 1e-4 * torch.cat([torch.eye(len(p)), -torch.eye(len(p))]).double())
    costs = torch.stack([(curve.model(curve.x, *point) - curve.y).square().sum() / 2 for point in points])
    assume(costs.isfinite().all())  # Within rounding of a pole, the cost itself has no digits left.
    assert costs.min() >= result.cost * (1 - 1e-8) - 1e-25


def values(mapping):
    return np.array([float(value) for value in mapping.values()])


@quick
@given(tame_curves, st.lists(st.integers(-12, 12), min_size=5, max_size=5), seeds, st.sampled_from(["auto", "central"]))
def test_units_and_the_order_of_the_points_do_not_change_a_fit(curve, exponents, seed, jacobian):
    x_unit, y_unit, *units = (10.0**exponent for exponent in exponents)
    units, order = np.array(units[: len(curve.start)]), np.random.default_rng(seed).permutation(curve.count)

    def rescaled(x, *parameters):
        return y_unit * curve.model(x / x_unit, *(value / unit for value, unit in zip(parameters, units, strict=True)))

    plain = torchlm.fit(curve.model, curve.x, curve.y, curve.start)
    other = torchlm.fit(
        rescaled, x_unit * curve.x[order], y_unit * curve.y[order], units * curve.start, jacobian=jacobian
    )
    assert plain.success and other.success
    assert values(other.params) / units == pytest.approx(values(plain.params), rel=1e-6)
    assert values(other.stderr) / units == pytest.approx(values(plain.stderr), rel=1e-5)


@quick
@given(
    st.lists(st.integers(1, 14), min_size=2, max_size=4),
    st.lists(st.integers(1, 5), min_size=1, max_size=2),
    st.sampled_from([nn.Tanh, nn.GELU, nn.Sigmoid]),
    st.sampled_from(["layers", "jacrev", "jacfwd", "central"]),
    st.sampled_from(["auto", "qr", "kernel", "cg"]),
    st.sampled_from([{}, {"weight_decay": 0.2}, {"scaling": "running_max"}, {"loss": "soft_l1"}]),
    seeds,
)
@pytest.mark.filterwarnings('ignore:jacobian="layers" does not apply')
def test_all_paths_and_solvers_take_the_same_step(sizes, samples, activation, jacobian, solver, options, seed):
    def step(**choice):
        torch.manual_seed(seed)
        model, x = mlp(*sizes, activation=activation).double(), torch.randn(*samples, sizes[0], dtype=torch.float64)
        torchlm.LevenbergMarquardt(model.parameters(), **options, **choice).step(lambda: model(x) - x[..., :1].sin())
        return vector(model.parameters())

    assert_close(
        step(jacobian=jacobian, solver=solver), step(jacobian="autograd", solver="cholesky"), rtol=1e-5, atol=1e-5
    )


@quick
@given(tame_curves, st.integers(1, 5), st.sampled_from(LOSSES), st.sampled_from(RULES), st.booleans(), st.booleans())
def test_a_batch_member_equals_the_same_fit_alone(curve, size, loss, damping, bounded, weighted):
    generator = torch.Generator().manual_seed(curve.seed)
    ys = curve.y + 0.02 * torch.randn(size, curve.count, generator=generator, dtype=torch.float64)
    ys[0, 3] = torch.nan
    options = {"loss": loss, "f_scale": 0.3, "damping": damping, "nan_policy": "omit"}
    options |= {"bounds": {"a": (None, curve.start[0])}} if bounded else {}
    options |= {"sigma": 1 + curve.x} if weighted else {}
    batch = torchlm.fit_batch(curve.model, curve.x, ys, curve.start, **options)
    for member, y in enumerate(ys):
        alone = torchlm.fit(curve.model, curve.x, y, curve.start, **options)
        assert alone.success and batch.success[member]
        for name, value in alone.params.items():
            assert batch.params[name][member].item() == pytest.approx(
                value.item(), abs=1e-3 * alone.stderr[name].item()
            )
            assert batch.stderr[name][member].item() == pytest.approx(alone.stderr[name].item(), rel=1e-3)
