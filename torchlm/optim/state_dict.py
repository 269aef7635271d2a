"""The optimizer's own entry in a `state_dict`, under the key "torchlm".

Format 2 holds only what `torch.load(weights_only=True)` accepts:

- "version", and "method": the key in `METHODS`.
- "options": the fields of `Options`. A damping rule of the user's is saved as None.
- "state": the fields of `State`, with "damping" and "stream" as dicts of their own fields, or None.
- "moving": which parameters, by position, the vector "scale" covers.
- "last": the fields of the last `Iteration`, or None.

Format 1 lacks the option "loss_dim", which takes its default.

It is kept apart from the per-parameter "state", which `torch.optim` casts to each parameter's dtype on loading. A
change of format needs a new version, a migration here, and a checkpoint of the old format in the tests.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchlm.solver.damping import DampingState
from torchlm.solver.options import Options
from torchlm.solver.records import Iteration, Status
from torchlm.solver.state import State, Stream

KEY = "torchlm"
VERSION = 2


class Memory(NamedTuple):
    """What an optimizer carries from one step to the next."""

    state: State
    moving: list[int]
    last: Iteration | None


def describe(options: Options, memory: Memory) -> dict[str, Any]:
    """The entry as a pickle holds it, with any damping rule of the user's."""
    state, last = memory.state, memory.last
    damping = state.damping and {name: float(value) for name, value in state.damping._asdict().items()}
    return {
        "options": dict(vars(options)),
        "state": vars(state) | {"damping": damping, "stream": state.stream and state.stream._asdict()},
        "moving": list(memory.moving),
        "last": None if last is None else dataclasses.asdict(last) | {"status": int(last.status)},
    }


def save(method: str, options: Options, memory: Memory) -> dict[str, Any]:
    entry: dict[str, Any] = {"version": VERSION, "method": method, **describe(options, memory)}
    entry["options"]["damping"] = options.damping if isinstance(options.damping, str) else None
    return entry


def load(saved: Any, method: str, options: Options, parameters: Sequence[Tensor]) -> tuple[Options, Memory]:
    """Read a whole `state_dict` without changing anything, or raise ValueError."""
    if not isinstance(saved, Mapping) or not isinstance(entry := saved.get(KEY), Mapping):
        raise ValueError("this state dict was not saved by a torchlm optimizer; start with a new optimizer instead")
    if (version := entry.get("version")) not in range(1, VERSION + 1):
        raise ValueError(
            f"this state dict has format version {version!r}, but this torchlm reads up to version {VERSION}; "
            "upgrade torchlm to load a newer one"
        )
    if entry.get("method") != method:
        raise ValueError(
            f"this state dict is of the method {entry.get('method')!r}, not {method!r}; use that optimizer"
        )
    try:
        return _read_options(entry["options"], options), read_memory(entry, parameters)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"this state dict is damaged, or is of another model: {error!r}") from error


def _read_options(saved: Mapping[str, Any], current: Options) -> Options:
    if saved["damping"] is None and isinstance(current.damping, str):
        raise ValueError("this state dict was saved with a damping rule of your own; pass that rule as damping= first")
    # The memory limit describes the machine, not the run.
    return Options(**{**saved, "damping": saved["damping"] or current.damping, "memory_limit": current.memory_limit})


def read_memory(entry: Mapping[str, Any], parameters: Sequence[Tensor]) -> Memory:
    saved, moving, last = entry["state"], list(entry["moving"]), entry["last"]
    state = State(**saved)
    state.damping = saved["damping"] and DampingState(**saved["damping"])
    state.stream = saved["stream"] and Stream(**saved["stream"])
    if state.scale is not None:
        if state.scale.shape != (size := sum(parameters[index].numel() for index in moving),):
            raise ValueError(f"this state dict is for {state.scale.numel()} parameters, but the optimizer has {size}")
        state.scale = state.scale.to(parameters[moving[0]].detach(), copy=True)
    return Memory(state, moving, None if last is None else Iteration(**{**last, "status": Status(last["status"])}))
