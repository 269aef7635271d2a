"""Threads, interrupts and the switches of mixed precision leave nothing changed, and stall no run."""

import sys
import threading
import time
import warnings

import pytest
import torch
import torch.distributed.checkpoint.state_dict as distributed_state
from torch.utils.checkpoint import checkpoint

import torchlm
from tests.support.networks import regression, vector
from torchlm import LevenbergMarquardt


def surroundings():
    hooks = len(torch.nn.modules.module._global_forward_pre_hooks)
    stance = torch._dynamo.eval_frame._stance.stance
    return torch.is_grad_enabled(), hooks, stance, list(warnings.filters), torch.get_float32_matmul_precision()


def test_an_interrupt_at_any_line_undoes_the_step():
    model, x, y = regression(2, 4, 1)
    optimizer = LevenbergMarquardt(model.parameters())
    optimizer.step(lambda: model(x) - y)
    world, left, interrupted = surroundings(), [0], 0

    def trace(frame, event, _):
        if "torchlm" not in frame.f_code.co_filename or frame.f_code.co_name[0] == "<":
            return None
        left[0] -= event == "line"
        if left[0] == 0 and event == "line":
            raise KeyboardInterrupt
        return trace

    for left[0] in range(1, 10**4, 7):
        before, last = vector(model.parameters()), optimizer.last
        sys.settrace(trace)
        try:
            optimizer.step(lambda: model(x) - y)
            break
        except KeyboardInterrupt:
            interrupted += 1
        finally:
            sys.settrace(None)
        assert surroundings() == world
        assert torch.equal(vector(model.parameters()), before) and optimizer.last is last
    assert interrupted > 100


def test_optimizers_in_threads_change_nothing_outside():
    problems = [regression(2, 8, 1, seed=seed) for seed in range(2)]
    optimizers = [LevenbergMarquardt(model.parameters()) for model, _, _ in problems]
    optimizers[0].minimize(lambda: problems[0][0](problems[0][1]), 1)  # SciPy adds a filter when it is imported.
    world, draws = surroundings(), []

    def train(optimizer, model, x, y):
        optimizer.minimize(lambda: model(x) - y, 40)

    threads = [
        threading.Thread(target=train, args=(a, *b), daemon=True) for a, b in zip(optimizers, problems, strict=True)
    ]
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads) and len(draws) < 30_000:
        draws.append(tuple(torch.rand(3).tolist()))
        time.sleep(1e-3)
    assert not any(thread.is_alive() for thread in threads)
    assert surroundings() == world
    assert len(set(draws)) == len(draws)
    assert all(each.last.index >= 39 for each in optimizers)


@pytest.mark.parametrize("where", ["inside", "around"])
def test_autocast_changes_no_step(where):
    def cost(inside, around):
        model, x, y = regression(2, 8, 1, dtype=torch.float32)

        def closure():
            with torch.autocast("cpu", enabled=inside) if inside else torch.enable_grad():
                return model(x) - y

        with torch.autocast("cpu", enabled=around):
            return LevenbergMarquardt(model.parameters()).minimize(closure, 20).cost

    assert cost(where == "inside", where == "around") == pytest.approx(cost(False, False), rel=1e-3)


def test_a_step_has_full_precision_and_gives_the_switch_back():
    model, x, y = regression(2, 4, 1, dtype=torch.float32)
    seen = set()
    torch.set_float32_matmul_precision("high")
    try:
        LevenbergMarquardt(model.parameters()).step(
            lambda: seen.add(torch.get_float32_matmul_precision()) or model(x) - y
        )
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_inference_mode_and_reentrant_checkpoints_are_named():
    model, x, y = regression(2, 4, 1)
    with pytest.raises(ValueError, match="inference_mode"), torch.inference_mode():
        LevenbergMarquardt(model.parameters()).step(lambda: model(x) - y)
    with pytest.raises(ValueError, match="use_reentrant=False"):
        LevenbergMarquardt(model.parameters()).step(
            lambda: checkpoint(model, x.requires_grad_(), use_reentrant=True) - y
        )


def test_a_distributed_checkpoint_holds_the_whole_state():
    (model, x, y), (twin, _, _) = regression(2, 4, 1), regression(2, 4, 1)
    optimizer, resumed = LevenbergMarquardt(model.parameters(), tau=0.5), LevenbergMarquardt(twin.parameters())
    optimizer.minimize(lambda: model(x) - y, 3)
    saved = distributed_state.get_optimizer_state_dict(model, optimizer)
    twin.load_state_dict(model.state_dict())
    distributed_state.set_optimizer_state_dict(twin, resumed, saved)
    assert optimizer.param_groups[0]["lr"] == resumed.param_groups[0]["lr"] == 1
    assert torch.equal(optimizer.minimize(lambda: model(x) - y, 2).x, resumed.minimize(lambda: twin(x) - y, 2).x)


@pytest.mark.filterwarnings("ignore:autograd finds no derivative")
def test_an_operation_without_a_derivative_is_differenced():
    r = torch.linspace(0, 4, 30, dtype=torch.float64)
    y, p = 2 * torch.special.bessel_j0(1.3 * r), torch.tensor([1.5, 1.2], dtype=torch.float64, requires_grad=True)
    fit = torchlm.fit(lambda r, a, k: a * torch.special.bessel_j0(k * r), r, y, p.tolist())
    assert (fit.jacobian, fit.params["k"].item()) == ("central", pytest.approx(1.3))
    with pytest.warns(UserWarning, match=r"parameter 0"):
        LevenbergMarquardt([p]).minimize(lambda: p[0] * torch.special.bessel_j0(p[1] * r) - y)
    assert p.tolist() == pytest.approx([2, 1.3])
