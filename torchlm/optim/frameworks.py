"""What a training framework does around an optimizer, and would let go wrong in silence."""

import sys
from typing import Any

import torch.distributed as dist

from torchlm.basics.checks import warn


def check_process_group(group: Any) -> Any:
    if group is not None and group is not False and not isinstance(group, dist.ProcessGroup):
        raise TypeError(f"process_group must be a group such as torch.distributed.group.WORLD, or False, not {group!r}")
    return group


def check_surroundings(process_group: Any) -> None:
    """The default group is not simply taken: a job in which only one rank fits something would hang."""
    if process_group is None and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        warn(
            f"this job has {dist.get_world_size()} ranks, but the optimizer has no process_group, so each rank trains "
            "a model of its own: DistributedDataParallel and Lightning exchange only what backward() computes. Pass "
            "process_group=torch.distributed.group.WORLD to train one model, or process_group=False if they should "
            "be apart",
        )
    accelerate = sys.modules.get("accelerate.state")
    if accelerate is not None and (steps := accelerate.GradientState().num_steps) > 1:
        warn(
            f"Accelerate accumulates over {steps} batches, so under accumulate() its wrapper skips all steps but the "
            "last, and the other batches are never seen. Leave gradient_accumulation_steps at 1, and pass step a list "
            "of closures, one for each batch",
        )
