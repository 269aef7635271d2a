"""What a training framework does around an optimizer, and would let go wrong in silence.

A framework tells an optimizer nothing about itself, so its settings are read from the objects that are calling.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist

_ACCELERATE = "accelerate.optimizer"
_SCALER = "torch.amp.grad_scaler"
_LOOPS = ("lightning.pytorch.loops.optimization.automatic", "pytorch_lightning.loops.optimization.automatic")
_PLUGINS = ("lightning.pytorch", "pytorch_lightning", "lightning.fabric", "lightning_fabric")
_CALLERS = {_ACCELERATE, _SCALER, *_LOOPS, *(f"{package}.plugins.precision.amp" for package in _PLUGINS)}


def check_process_group(group: Any) -> Any:
    if group is not None and group is not False and not isinstance(group, dist.ProcessGroup):
        raise TypeError(f"process_group must be a group such as torch.distributed.group.WORLD, or False, not {group!r}")
    return group


def check_ranks(process_group: Any) -> None:
    """The default group is not simply taken: a job in which only one rank fits something would hang."""
    if process_group is None and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        raise ValueError(
            f"this job has {dist.get_world_size()} ranks, but the optimizer has no process_group, so each rank would "
            "train a model of its own: DistributedDataParallel and Lightning exchange only what backward() computes. "
            "Pass process_group=torch.distributed.group.WORLD to train one model, or process_group=False if they "
            "should be apart",
        )


def _callers() -> Iterator[tuple[str, Any]]:
    """The frameworks' objects whose methods are running, each with its module."""
    frame = inspect.currentframe()
    while frame is not None:
        if (module := frame.f_globals.get("__name__")) in _CALLERS and "self" in frame.f_locals:
            yield module, frame.f_locals["self"]
        frame = frame.f_back


def check_scaler() -> None:
    for module, caller in _callers():
        scaler = caller if module == _SCALER else getattr(caller, "scaler", None)
        if scaler is not None and scaler.is_enabled():
            raise ValueError(
                "a GradScaler cannot drive this optimizer: the scaler works on .grad and does not pass a closure on, "
                "and float16 has too few digits for JᵀJ. Train in full precision: precision=32 in Lightning, "
                'mixed_precision="no" in Accelerate, or optimizer.step(closure) without the scaler'
            )


def check_accumulation(optimizer: object) -> None:
    """Another optimizer, such as one that a training step makes for a fit of its own, is not concerned."""
    for module, caller in _callers():
        if module == _ACCELERATE and caller.optimizer is optimizer:
            setting, count = "Accelerate's gradient_accumulation_steps", caller.gradient_state.num_steps
        elif module in _LOOPS and optimizer in caller.trainer.optimizers:
            setting, count = "Lightning's accumulate_grad_batches", caller.trainer.accumulate_grad_batches
        else:
            continue
        if count > 1:
            raise ValueError(
                f"{setting} is {count}, but a step gets the closure of the last of those batches only, and would never "
                f"see the others. Leave it at 1, and make the batches {count} times as large; or pass step a list of "
                "closures, one for each batch"
            )
