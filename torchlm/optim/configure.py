"""`configure`: what a change of options between steps does to the state and the caches."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import torch

from torchlm.basics.checks import suggestion
from torchlm.logs import tensorboard
from torchlm.optim import frameworks
from torchlm.optim.groups import GROUP_OPTIONS, check_group
from torchlm.optim.objective import ClosureCache
from torchlm.optim.step import Stepper
from torchlm.problem.constraints import read_constraints
from torchlm.solver.options import Options


def configure(
    optimizer: torch.optim.Optimizer, stepper: Stepper, given: dict[str, Any], check: Callable[[Options], None]
) -> None:
    """Everything is checked before anything changes. `check` refuses the options that the method does not take."""
    _check_names(type(optimizer), given)
    common = {name: given.pop(name) for name in GROUP_OPTIONS if name in given}
    writer = tensorboard.check_writer(given.pop("writer", stepper.writer))
    process_group = frameworks.check_process_group(given.pop("process_group", stepper.process_group))
    rules = read_constraints(given.pop("constraints")) if "constraints" in given else None
    options, state = dataclasses.replace(stepper.options, **given), stepper.state
    check(options)
    groups = [group | common for group in optimizer.param_groups]
    for group in groups:
        check_group(group)

    changed = {name for name in given if getattr(options, name) != getattr(stepper.options, name)}
    if "scaling" in changed:  # μ has the units of the scaling.
        state = state.with_solver(damping=None, scale=None, stream=None)
    if changed & {"loss", "f_scale", "loss_dim"} or common.keys() & {"weight_decay", "bounds"}:
        state = state.with_solver(cost=None)  # Another cost is not new data.
    if "jacobian" in given or "solver" in changed:
        state = state._replace(derivatives_in_doubt=False)
        stepper.cache.routes, stepper.has_checked_start = ClosureCache.of(options).routes, False
    if process_group is not stepper.process_group:
        stepper.memory_limits, stepper.has_checked_start = {}, False
    if "memory_limit" in changed:
        stepper.memory_limits = {}
    for target, group in zip([*optimizer.param_groups, optimizer.defaults], [*groups, groups[0]], strict=True):
        target.update({name: group[name] for name in common})
    stepper.options, stepper.state, stepper.writer, stepper.process_group = options, state, writer, process_group
    if rules is not None:
        stepper.constrain(rules)


def _check_names(kind: type, given: dict[str, Any]) -> None:
    """Against the constructor of torchlm's own class, since that of a user's subclass may take anything."""
    ours = [cls for cls in kind.__mro__ if cls.__module__ == "torchlm"]
    known = {name for cls in ours for name in inspect.signature(cls).parameters} - {"params"}
    for name in given.keys() - known:
        raise TypeError(f"{kind.__name__} has no option {name!r}{suggestion(name, known)}")
