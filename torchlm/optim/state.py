"""What an optimizer carries from one step to the next. `state_dict.py` writes and reads it."""

import dataclasses
from typing import Any, NamedTuple

from torch import Tensor

from torchlm.basics.records import Iteration
from torchlm.optim.evidence import Decay
from torchlm.solver.state import State


class OptimizerState(NamedTuple):
    solver: State
    moving: list[int]
    """The parameters, by position, that the solver's vectors cover."""
    last: Iteration | None
    decay: Decay = Decay({})
    origin: Tensor | None = None
    """The parameters before the first step."""
    derivatives_in_doubt: bool = False
    """Whether autograd has failed a test against the closure's values, so that every Jacobian is tested."""
    best: "BestStep | None" = None
    multipliers: Tensor | None = None
    """Of the entries of the constraints, and then of the bounds. Empty before a step, and None without constraints."""

    def with_solver(self, **changes: Any) -> "OptimizerState":
        return self._replace(solver=dataclasses.replace(self.solver, **changes))

    def with_record(self, **changes: Any) -> "OptimizerState":
        assert self.last is not None
        return self._replace(last=dataclasses.replace(self.last, **changes))

    def adapted_to(self, moving: list[int], x: Tensor) -> "OptimizerState":
        """The user may have frozen parameters since the last step, or changed their device or dtype."""
        state = self
        if moving != self.moving:
            state = state._replace(moving=moving, origin=None).with_solver(scale=None, cost=None, units=None)
        if state.solver.scale is not None:
            state = state.with_solver(scale=state.solver.scale.to(x))
        if (units := state.solver.units) is not None and (units.dtype, units.device) != (x.dtype, x.device):
            state = state.with_solver(damping=None, scale=None, units=None)
        return state


class BestStep(NamedTuple):
    """The point with the least validation cost."""

    cost: float
    latest: float
    """The validation cost now. A run that begins with the same one is the same run."""
    waited: int
    """The steps since."""
    tensors: list[Tensor]
    """The parameters, and then the buffers that training changes."""
    state: OptimizerState
