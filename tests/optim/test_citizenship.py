"""The conventions of torch.optim."""

import copy
import gc
import pickle

import pytest
import torch
from torch.optim import lr_scheduler
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchlm
from tests.support.networks import build, regression, vector
from tests.support.small import DECAY_MINIMUM, OPTIMIZERS, decay, leaf

LM = torchlm.LevenbergMarquardt


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_step_returns_the_cost_before_and_records_the_cost_after(optimizer, device):
    p, closure = decay(device=device)
    instance, before, start = optimizer([p]), closure().square().sum().detach() / 2, p.detach().clone()
    assert isinstance(instance, torch.optim.Optimizer) and instance.last is None and not instance.converged
    with torch.no_grad():
        cost = instance.step(closure)
    assert_close(cost, before)
    assert not cost.requires_grad and p.grad is None
    assert instance.last.cost == pytest.approx(closure().square().sum().item() / 2)
    assert instance.last.step_norm == pytest.approx((p - start).norm().item())


def test_tuples_lists_and_dicts_are_their_concatenation():
    ends = []
    for pack in (torch.cat, tuple, list, lambda parts: {"a": parts[0], "b": {"c": parts[1], "d": [parts[2]]}}):
        p, closure = decay()
        optimizer = LM([p])
        optimizer.step(lambda pack=pack, closure=closure: pack(closure().split(3)))
        ends.append(p.tolist())
    assert ends == [ends[0]] * 4
    expected = [part.square().sum().item() / 2 for part in closure().split(3)]
    assert optimizer.last.cost_terms == pytest.approx(dict(zip(["a", "b/c", "b/d"], expected, strict=True)))


def test_data_of_another_dtype():
    p, x = leaf(3.0, 5.0, dtype=torch.float32), torch.arange(100.0)
    assert LM([p]).minimize(lambda: p[0] + p[1] * x.double() - (2 * x).int()).success
    assert p.tolist() == pytest.approx([0, 2], abs=1e-4)
    p, closure = decay()
    assert LM([p]).minimize(lambda: closure().float()).success
    assert p.tolist() == pytest.approx(DECAY_MINIMUM, rel=1e-4)


def test_each_group_has_its_own_rate_decay_and_bounds():
    a, b, c = leaf(0.0), leaf(0.0), leaf(0.0)
    groups = [{"params": [a], "lr": 0.25}, {"params": [b], "weight_decay": 3.0}, {"params": [c], "bounds": (None, 1)}]
    optimizer = torchlm.GaussNewton(groups)
    optimizer.step(closure := lambda: torch.cat([a, b, c]) - 4)
    assert vector([a, b, c]).tolist() == pytest.approx([1, 1, 1])
    assert optimizer.minimize(closure).x.tolist() == pytest.approx([4, 1, 1])


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_frozen_unused_and_paused_parameters_stay_put(optimizer):
    used, frozen, unused, paused = leaf(0.0), leaf(2.0).requires_grad_(False), leaf(7.0, 8.0), leaf(1.0)
    instance = optimizer([{"params": [used, frozen, unused, torch.zeros(0).double()]}, {"params": [paused], "lr": 0}])
    result = instance.minimize(lambda: used * frozen + paused - torch.tensor([6.0, 8.0]))
    assert result.success and result.x.tolist() == [pytest.approx(3), 2, 7, 8, 1]


def test_parameters_can_be_added_and_unfrozen_during_a_run():
    a, b, c, t = leaf(0.0), leaf(0.0), leaf(0.0).requires_grad_(False), torch.linspace(0, 1, 9, dtype=torch.float64)
    optimizer = LM([a, c])
    optimizer.minimize(closure := lambda: a + b * t + c * t * t - (1 + 2 * t + 3 * t * t))
    optimizer.add_param_group({"params": [b]})
    optimizer.step(closure)
    c.requires_grad_()
    assert optimizer.minimize(closure).x.tolist() == pytest.approx([1, 3, 2])


def test_a_scheduler_scales_the_steps_from_zero_up():
    p = leaf(0.0)
    optimizer = torchlm.GaussNewton([p])
    scheduler, path = lr_scheduler.LambdaLR(optimizer, lambda step: step / 4), []
    for _ in range(3):
        optimizer.step(lambda: p - 8)
        scheduler.step()
        path.append((p.item(), optimizer.converged))
    assert path == [(0, False), (2, False), (5, False)]


def test_each_hook_fires_once():
    (p, closure), calls = decay(), []
    optimizer = LM([p])
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    optimizer.register_state_dict_post_hook(lambda _, saved: calls.append(saved["torchlm"]["version"]))
    optimizer.register_load_state_dict_post_hook(lambda loaded: calls.append(loaded.last.index))
    optimizer.step(closure)
    saved = optimizer.state_dict()
    optimizer.minimize(closure, max_iter=1)
    optimizer.load_state_dict(saved)
    assert calls == ["before", "after", 2, "before", "after", 0]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_goes_on_as_the_original_does(clone):
    model, x, y = regression(2, 4, 1)
    optimizer = LM(model.parameters(), damping="tenfold", scaling="running_max")
    optimizer.minimize(lambda: model(x) - y, max_iter=3)
    twin, twin_optimizer = clone((model, optimizer))
    ours = optimizer.minimize(lambda: model(x) - y, max_iter=3)
    theirs = twin_optimizer.minimize(lambda: twin(x) - y, max_iter=3)
    assert torch.equal(ours.x, theirs.x) and ours.history == theirs.history


def test_the_model_may_change_dtype_between_steps():
    model, x, y = regression(2, 4, 1, dtype=torch.float32)
    optimizer = LM(model.parameters(), scaling="running_max")
    optimizer.step(lambda: model(x) - y)
    model.double()
    assert optimizer.step(lambda: model(x.double()) - y).dtype == torch.float64 and optimizer.last.accepted


def test_a_graph_from_before_the_step_is_known_to_be_stale():
    p, closure = decay()
    stale = (p * p).sum()
    LM([p]).step(closure)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("name", ["one_output", "three_outputs", "physics_with_a_constant", "physical_model"])
@pytest.mark.parametrize("damping", ["nielsen", "trust_region"])
def test_a_step_leaves_no_tensor_for_the_garbage_collector(name, damping):
    parameters, closure = build(name)
    optimizer = LM(parameters, damping=damping)
    optimizer.step(closure)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        optimizer.step(closure)
        gc.collect()
        assert not [each.shape for each in gc.garbage if type(each) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_compiled_model_takes_the_layer_path():
    model, x, y = regression(2, 4, 1)
    compiled, optimizer = torch.compile(model, backend="aot_eager"), LM(model.parameters())
    optimizer.step(lambda: compiled(x) - y)
    assert optimizer.last.jacobian == "layers" and optimizer.last.accepted


def test_a_callback_sees_each_iteration_and_can_stop_the_run(capsys):
    (p, closure), seen = decay(), []
    result = LM([p]).minimize(closure, progress=True, callback=lambda record: seen.append(record) or record.index == 2)
    assert seen == result.history and result.nit == 3 and result.status == torchlm.Status.CALLBACK
    assert "cost=" in capsys.readouterr().err


SETTINGS = [
    *((LM, {"jacobian": path}) for path in ("auto", "autograd", "jacrev", "jacfwd")),
    *((LM, {"solver": solver}) for solver in ("qr", "kernel")),
    (LM, {"geodesic": True, "scaling": "identity", "loss": "huber", "weight_decay": 0.1, "bounds": (-9, 9)}),
    (LM, {"damping": "marquardt", "line_search": True}),
    *((optimizer, {}) for optimizer in OPTIMIZERS[1:]),
]
# These must look at numbers to know how much more to compute.
SEARCHING = [(LM, {"damping": "trust_region"}), (LM, {"solver": "cg"}), (LM, {"jacobian": "central"})]
SEARCHING += [(LM, {"geodesic": True, "loss": "huber", "weight_decay": 0.1, "bounds": (-9, 9)})]  # On a network.


@pytest.mark.parametrize(("optimizer", "options"), SETTINGS + SEARCHING)
@pytest.mark.parametrize("name", ["three_outputs", "physical_model"])
def test_every_tensor_is_made_on_the_device_of_the_parameters(optimizer, options, name):
    parameters, closure = build(name)
    with torch.device("meta"):  # A tensor made without naming its device now cannot meet the others.
        instance = optimizer(parameters, **options)
        result = instance.minimize(closure, max_iter=2)
    assert result.history[1].cost < result.history[0].cost


class HostReads(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        reads = "item tolist __bool__ __float__ __int__ __index__ cpu numpy nonzero equal linalg_cholesky linalg_solve"
        # The state of a generator, the only bytes here, is on the host whatever the device.
        self.count += func.__name__ in reads.split() and args[0].dtype != torch.uint8
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("optimizer", "options"), SETTINGS)
@pytest.mark.parametrize("name", ["one_output", "three_outputs", "physical_model"])
def test_a_trial_reads_from_the_device_once(optimizer, options, name):
    parameters, closure = build(name)
    instance = optimizer(parameters, **options)
    instance.step(closure)
    for _ in range(2):
        with HostReads() as reads:
            instance.step(closure)
        assert reads.count == instance.last.trials
