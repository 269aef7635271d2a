"""Wrong use gets an error that says what to change, and loses nothing."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torchlm
from tests.support.networks import regression, vector
from tests.support.small import OPTIMIZERS, decay, leaf

LM = torchlm.LevenbergMarquardt


def changing(model, x, y):
    sizes = iter(range(len(x), 0, -1))
    return lambda: (model(x) - y)[: next(sizes)]


def weighted_backward(model, x, y):
    def closure():
        losses = (model(x) - y).square()
        losses.backward(y)
        return losses

    return closure


def computed_outside(model, x, y):
    out = model(x)
    return lambda: out - y


def partly_outside(model, x, y):
    features = model[:2](x)
    return lambda: model[2](features) - y


BAD_CLOSURES = {
    "scalar": (lambda model, x, y: lambda: (model(x) - y).abs().mean(), ValueError, r"scalar.*`abs`.*model\(x\) - y"),
    "none": (lambda *_: lambda: None, TypeError, "None.*return"),
    "float": (lambda *_: lambda: 1.0, TypeError, "a float.*residuals"),
    "numpy": (lambda *_: lambda: np.ones(3), TypeError, "ndarray.*tensor"),
    "none_in_dict": (lambda model, x, y: lambda: {"a": model(x), "b": None}, TypeError, "for 'b'"),
    "empty_list": (lambda *_: list, ValueError, "empty list"),
    "empty_batch": (lambda model, x, y: lambda: model(x[:0]), ValueError, "no residuals"),
    "detached": (lambda model, x, y: lambda: model(x).detach() - y, ValueError, "detached"),
    "other_model": (lambda model, x, y: lambda: nn.Linear(2, 1).double()(x), ValueError, "given this model"),
    "changing_shape": (changing, ValueError, r"shape \(40, 1\), then of shape \(39, 1\)"),
    "nan": (lambda model, x, y: lambda: model(x) - y.index_fill(0, torch.tensor(7), math.nan), ValueError, "index 7"),
    "half": (lambda model, x, y: lambda: model(x).half(), TypeError, "float16.*autocast"),
    "elsewhere": (lambda model, x, y: lambda: model(x).to("meta"), ValueError, "on meta.*on cpu"),
    "backward": (weighted_backward, ValueError, r"backward\(\) with a gradient"),
    "outside": (computed_outside, ValueError, "call the model inside the closure"),
    "partly_outside": (partly_outside, ValueError, "call the model inside the closure"),
    "missing": (lambda *_: None, TypeError, "needs a closure"),
    "tensor": (lambda model, x, y: model(x) - y, TypeError, "needs a closure.*Tensor"),
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:2])
@pytest.mark.parametrize("name", BAD_CLOSURES)
def test_a_bad_closure_is_refused_and_the_optimizer_still_works(optimizer, name):
    make, error, message = BAD_CLOSURES[name]
    model, x, y = regression(2, 4, 1)
    instance, start = optimizer(model.parameters()), vector(model.parameters())
    with pytest.raises(error, match=message):
        instance.step(make(model, x, y))
    assert torch.equal(vector(model.parameters()), start) and instance.last is None
    assert instance.step(lambda: model(x) - y) > instance.last.cost


@pytest.mark.parametrize("name", ["scalar", "detached", "other_model", "nan", "outside", "changing_shape"])
def test_a_closure_that_goes_bad_later_is_refused_too(name):
    make, error, message = BAD_CLOSURES[name]
    model, x, y = regression(2, 4, 1)
    optimizer = LM(model.parameters())
    optimizer.step(lambda: model(x) - y)
    start = vector(model.parameters())
    with pytest.raises(error, match=message):
        optimizer.step(make(model, x, y))
    assert torch.equal(vector(model.parameters()), start)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_start_outside_the_domain(optimizer):
    p = leaf(-1.0)
    with pytest.raises(ValueError, match="the start gives NaN"):
        optimizer([p]).step(lambda: p.log() - math.log(0.01))
    assert p.item() == -1


def test_derivatives_that_are_not_finite():
    p = leaf(0.0)
    with pytest.raises(ValueError, match=r"derivatives are NaN or inf.*central"):
        LM([p], jacobian="autograd").step(lambda: p.sqrt() - 1)
    assert LM([p]).minimize(lambda: p.sqrt() - 1).success and p.item() == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="derivatives are NaN"):
        result = LM([p], jacobian="autograd", bounds=(0, None)).minimize(lambda: p.sqrt() + 1)
    assert result.status == torchlm.Status.NONFINITE and p.item() == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"damping": "nielson"}, ValueError, "did you mean 'nielsen'"),
        ({"damping": 0.1}, TypeError, "tau= sets"),
        ({"jacobian": "exact"}, ValueError, "'jacrev'"),
        ({"solver": "lu"}, ValueError, "'cholesky'"),
        ({"scaling": "more"}, ValueError, "'running_max'"),
        ({"loss": "l1"}, ValueError, "'soft_l1'"),
        ({"geodesic": "yes"}, ValueError, "True or False"),
        ({"dampening": 1}, TypeError, "dampening"),
        ({"writer": "runs/a"}, TypeError, "SummaryWriter"),
        ({"process_group": 2}, TypeError, "WORLD"),
        ({"bounds": (1, 0)}, ValueError, "low ≤ high"),
        ({"bounds": (math.nan, 0)}, ValueError, "NaN"),
        ({"bounds": 3}, ValueError, "pair"),
        ({"bounds": ([0, 0, 0], None)}, ValueError, r"shape \(3,\).*shape \(2,\)"),
        *(({name: -1}, ValueError, name) for name in ("lr", "weight_decay", "gtol", "xtol", "ftol")),
        *(({name: 0}, ValueError, name) for name in ("tau", "f_scale", "max_trials", "memory_limit")),
        ({"memory_limit": "2GB"}, ValueError, "bytes"),
        ({"lr": math.nan}, ValueError, "finite"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        LM([leaf(1.0, 2.0)], **options)


@pytest.mark.parametrize(
    ("group", "message"), [({"tau": 1}, "whole optimizer"), ({"weight_decy": 1}, "weight_decay"), ({"lr": -1}, "lr")]
)
def test_a_bad_group_is_refused_and_not_added(group, message):
    optimizer = LM([{"params": [leaf(1.0)], "name": "mine", "max_lr": 2.0}])
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": [leaf(2.0)], **group})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("second", "error", "message"),
    [
        ({"dtype": torch.float16}, TypeError, r"float16.*model.float\(\)"),
        ({"dtype": torch.bfloat16}, TypeError, "bfloat16"),
        ({"dtype": torch.complex128}, TypeError, "real and imaginary"),
        ({"dtype": torch.float32}, TypeError, "mix float32 and float64"),
        ({"device": "meta"}, ValueError, "several devices"),
    ],
)
def test_parameters_of_the_wrong_kind_are_refused(second, error, message):
    with pytest.raises(error, match=message):
        LM([leaf(1.0), leaf(2.0, **second)])


def test_all_parameters_frozen():
    with pytest.raises(ValueError, match="no parameter requires gradients"):
        LM([torch.zeros(2)]).step(lambda: torch.zeros(2))


def test_a_start_outside_its_bounds():
    a, b = leaf(0.5), leaf(0.5, 7.0)
    with pytest.raises(ValueError, match=r"parameter 1 is 7, outside its bounds \(0, 1\) at index 1"):
        LM([a, b], bounds=(0, 1)).step(lambda: a + b)
    assert b.tolist() == [0.5, 7]


def test_a_robust_loss_needs_residuals():
    p = leaf(1.0)
    with pytest.raises(ValueError, match="loss= applies to residuals"):
        torchlm.Newton([p], loss="huber").step(lambda: (p * p).sum())
    assert p.item() == 1


def test_accidental_broadcasting_is_refused_before_any_jacobian(monkeypatch):
    model, x, y = regression(2, 4, 1)
    monkeypatch.setattr(torch.autograd, "grad", lambda *_, **__: pytest.fail("the Jacobian came first"))
    with pytest.raises(ValueError, match=r"\(40, 1\) and \(40,\).*\(40, 40\)"):
        LM(model.parameters()).step(lambda: model(x) - y[:, 0])


def test_broadcasting_inside_a_model_is_allowed():
    centres, x = leaf(0.0, 1.0, 2.0), torch.tensor([[0.2], [0.9], [2.2]], dtype=torch.float64)
    optimizer = LM([centres])
    optimizer.step(lambda: (-((x - centres) ** 2)).exp().sum(1) - 1.5)
    assert optimizer.last.accepted


@pytest.mark.parametrize("source", ["numpy", "iterator", "generator"])
def test_a_closure_that_cannot_be_replayed_is_refused(source):
    model, x, y = regression(2, 4, 1)
    generator, batches, own = np.random.default_rng(0), iter(range(10**6)), torch.Generator()
    draw = {
        "numpy": lambda: generator.integers(40, size=10),
        "iterator": lambda: (torch.arange(10) + next(batches)) % 40,
        "generator": lambda: torch.randint(40, (10,), generator=own),
    }[source]
    with pytest.raises(ValueError, match="different residuals for the same parameters"):
        LM(model.parameters()).step(lambda: (model(x) - y)[draw()])


def test_a_detached_term_warns():
    p, closure = decay()
    with pytest.warns(UserWarning, match=r"\['prior'\] do not depend"):
        LM([p]).step(lambda: {"data": closure(), "prior": p.detach()})


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("exception", [KeyboardInterrupt, LookupError])
def test_an_exception_at_any_evaluation_leaves_no_trace(optimizer, exception):
    def run(failures):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout(0.2), nn.Tanh(), nn.Linear(3, 1)).double()
        x, instance, calls = torch.randn(12, 2, dtype=torch.float64), optimizer(model.parameters()), []

        def closure(fatal=None):
            calls.append(model(x) - x[:, :1])
            if len(calls) == fatal:
                raise exception
            return calls[-1]

        for step in range(2):
            for fatal in range(1, 1 + failures * (2 if step else 4)):  # The first step also audits the closure.
                calls.clear()
                with pytest.raises(exception):
                    instance.step(lambda fatal=fatal: closure(fatal))
            instance.step(closure)
        return model.state_dict(), instance.last, torch.rand(1)

    (state, *rest), (expected_state, *expected_rest) = run(True), run(False)
    torch.testing.assert_close(state, expected_state, rtol=0, atol=0)
    assert rest == expected_rest


def test_a_failing_writer_undoes_the_step():
    class Full:
        def add_scalar(self, *_):
            raise OSError("disk full")

    p, closure = decay()
    with pytest.raises(OSError, match="disk full"):
        LM([p], writer=Full()).step(closure)
    assert p.tolist() == [10, 0.5]
