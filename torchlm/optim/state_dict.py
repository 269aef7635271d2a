"""The optimizer's own entry in a `state_dict`, under the key "torchlm".

Format 2 holds only what `torch.load(weights_only=True)` accepts:

- "version", and "method": the key in `METHODS`.
- "options": the fields of `Options`. A damping rule of the user's is saved as None.
- "state": the fields of `State`, with "damping" and "stream" as dicts of their own fields, or None.
- "moving": which parameters, by position, the vector "scale" covers.
- "last": the fields of the last `Iteration`, or None.
- "decay": the fields of `Decay`, for the groups whose weight decay is estimated.
- "origin": the parameters before the first step; and "by_differences": whether autograd has failed a test.
- "best": the fields of `BestStep` while `minimize` is watching a validation cost, or None. Its `state` has
  the key "memory".
- "multipliers", only under constraints: those of their entries, and then of the bounds.

Format 1 lacks the last five, the option "loss_dim" and the state's "units", which take their defaults. Under
`torch.distributed.checkpoint` the first parameter group holds the entry too, as bytes.

It is kept apart from the per-parameter "state", which `torch.optim` casts to each parameter's dtype on loading. A
change of format needs a new version, a migration here, and a checkpoint of the old format in the tests.
"""

import dataclasses
import io
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.records import Iteration, Status
from torchlm.optim.evidence import Decay
from torchlm.optim.groups import GROUP_OPTIONS, check_group
from torchlm.optim.state import BestStep, OptimizerState
from torchlm.solver.damping import DampingState
from torchlm.solver.options import Options
from torchlm.solver.state import State, Stream

KEY = "torchlm"
VERSION = 2
_ADDED = ("decay", "origin", "by_differences", "best")
_NUMBERS = ("iteration", "pivot", "rough_pivot", "shift", "length")


def describe(options: Options, state: OptimizerState) -> dict[str, Any]:
    """The entry as a pickle holds it, with any damping rule of the user's."""
    return {"options": dict(vars(options)), **_describe_state(state)}


def _describe_state(state: OptimizerState) -> dict[str, Any]:
    solver, last = state.solver, state.last
    damping = solver.damping and {name: float(value) for name, value in solver.damping._asdict().items()}
    return {
        "state": vars(solver) | {"damping": damping, "stream": solver.stream and solver.stream._asdict()},
        "moving": list(state.moving),
        "last": None if last is None else dataclasses.asdict(last) | {"status": int(last.status)},
        "decay": state.decay._asdict(),
        "origin": state.origin,
        "by_differences": state.derivatives_in_doubt,
        "best": state.best and _describe_best(state.best),
    } | ({} if state.multipliers is None else {"multipliers": state.multipliers})


def _describe_best(best: BestStep) -> dict[str, Any]:
    entry = best._asdict()
    entry["memory"] = _describe_state(entry.pop("state"))
    return entry


def save(method: str, options: Options, state: OptimizerState) -> dict[str, Any]:
    entry: dict[str, Any] = {"version": VERSION, "method": method, **describe(options, state)}
    entry["options"]["damping"] = options.damping if isinstance(options.damping, str) else None
    return entry


def as_bytes(entry: Mapping[str, Any]) -> bytes:
    torch.save(entry, buffer := io.BytesIO())
    return buffer.getvalue()


def _entry_of(saved: Any) -> Any:
    if not isinstance(saved, Mapping):
        return None
    packed = (saved.get("param_groups") or [{}])[0].get(KEY)
    return (
        saved.get(KEY) if KEY in saved or packed is None else torch.load(io.BytesIO(packed), "cpu", weights_only=True)
    )


def load(saved: Any, method: str, options: Options, parameters: Sequence[Tensor]) -> tuple[Options, OptimizerState]:
    """Read a whole `state_dict` without changing anything, or raise ValueError."""
    if not isinstance(entry := _entry_of(saved), Mapping):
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
        _require(entry, _ADDED if version != 1 else ())
        _require(entry["options"], Options.__dataclass_fields__.keys() - ({"loss_dim"} if version == 1 else set()))
        _require(saved, ("state", "param_groups"))
        for group in saved["param_groups"]:
            _require(group, ("params", *GROUP_OPTIONS))
            check_group({name: group[name] for name in GROUP_OPTIONS} | {"params": []})
        return _read_options(entry["options"], options), read_state(entry, parameters)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"this state dict is damaged, or is of another model: {error!r}") from error


def _require(saved: Container[str], names: Iterable[str]) -> None:
    if missing := [name for name in names if name not in saved]:
        raise ValueError(f"this state dict is damaged: it lacks {', '.join(sorted(missing))}")


def _check_numbers(numbers: Mapping[Any, Any], least: float = -math.inf) -> None:
    for name, value in numbers.items():
        if not (
            (value >= least).all() if isinstance(value, Tensor) else isinstance(value, Real) and float(value) >= least
        ):
            raise ValueError(f"this state dict is damaged: its {name} is {value!r}")


def _read_options(saved: Mapping[str, Any], current: Options) -> Options:
    if saved["damping"] is None and isinstance(current.damping, str):
        raise ValueError("this state dict was saved with a damping rule of your own; pass that rule as damping= first")
    # The memory limit describes the machine, not the run.
    return Options(**{**saved, "damping": saved["damping"] or current.damping, "memory_limit": current.memory_limit})


def read_state(entry: Mapping[str, Any], parameters: Sequence[Tensor]) -> OptimizerState:
    saved, moving, last = entry["state"], list(entry["moving"]), entry["last"]
    _require(saved, (*_NUMBERS, "scale", "cost"))
    _require(saved["stream"] or Stream._fields, Stream._fields)
    _require(entry.get("decay", Decay._fields), Decay._fields)
    decay = Decay(**entry.get("decay", {"values": {}}))
    _check_numbers({name: value for name, value in decay._asdict().items() if name != "values"})
    origin, best = entry.get("origin"), entry.get("best")
    sizes = {name: saved[name] for name in _NUMBERS} | {
        f"weight decay {key}": each for key, each in decay.values.items()
    }
    _check_numbers(sizes | (saved["damping"] or {}) | ({} if saved["scale"] is None else {"scale": saved["scale"]}), 0)
    optional = {"cost": saved["cost"], "last cost": last and last["cost"], "origin": origin, **(saved["stream"] or {})}
    optional["multipliers"] = multipliers = entry.get("multipliers")
    _check_numbers({name: value for name, value in optional.items() if value is not None})
    if best is not None:
        best = BestStep(
            best["cost"], best["latest"], best["waited"], best["tensors"], read_state(best["memory"], parameters)
        )
        _check_numbers({"validation cost": best.cost, "count of steps since the best": best.waited})
    state = State(**saved)
    state.damping = saved["damping"] and DampingState(**saved["damping"])
    state.stream = saved["stream"] and Stream(**saved["stream"])
    if state.scale is not None:
        if state.scale.shape != (size := sum(parameters[index].numel() for index in moving),):
            raise ValueError(f"this state dict is for {state.scale.numel()} parameters, but the optimizer has {size}")
        state.scale = state.scale.to(parameters[moving[0]].detach(), copy=True)
    if state.units is not None:
        _check_numbers({"units": state.units}, 0)
    record = None if last is None else Iteration(**{**last, "status": Status(last["status"])})
    return OptimizerState(state, moving, record, decay, origin, bool(entry.get("by_differences")), best, multipliers)
