"""One call of `step`: from groups and closures to a `Problem`, and back to the user's tensors."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchlm.core.iteration import Advance, iterate
from torchlm.core.methods import METHODS
from torchlm.core.options import Options
from torchlm.core.problem import Problem
from torchlm.core.ranks import Alone, Ranks
from torchlm.core.records import Iteration, Status
from torchlm.core.solvers import require_memory
from torchlm.core.state import State
from torchlm.derivatives.audit import RIGHT_CLOSURE, audit
from torchlm.derivatives.closure import Closure, Parameters
from torchlm.derivatives.replay import Replay
from torchlm.derivatives.source import Differentiated, Experience
from torchlm.derivatives.streamed import Streamed
from torchlm.optim.groups import Groups


def closures_in(closure: Any) -> Sequence[Callable[[], Any]]:
    if callable(closure):
        return [closure]
    if isinstance(closure, Sequence) and closure and all(map(callable, closure)):
        return closure
    came = "nothing" if closure is None else f"a {type(closure).__name__}"
    raise TypeError(
        f"step needs a closure that computes the residuals, or a list of such closures, but got {came}; {RIGHT_CLOSURE}"
    )


class _Checked(Closure):
    """A closure whose output must suit the method."""

    name: str
    takes_objective: bool
    may_be_empty: bool

    def flat(self, output: Any, x: Tensor) -> Tensor:
        residuals = super().flat(output, x)
        if residuals.ndim == 0 and not self.takes_objective:
            raise ValueError(
                f"closure returned a scalar; {self.name} needs the residuals, not a loss: {RIGHT_CLOSURE}. "
                "Return a single residual with shape (1,)"
            )
        if residuals.numel() == 0 and not self.may_be_empty:
            raise ValueError("closure returned no residuals; is the batch empty?")
        return residuals


class Step:
    """Inside `with step.guarded()`, any exception leaves parameters, buffers and generators as they were."""

    def __init__(
        self,
        name: str,
        method: str,
        options: Options,
        groups: Groups,
        closure: Any,
        experience: Experience,
        memory_limit: int,
        ranks: Alone,
    ) -> None:
        self.method, self.groups = METHODS[method], groups
        self.parameters = Parameters(groups.parameters)
        self.x = x = self.parameters.start
        self.replay = Replay(x.device)
        if method == "newton" or options.solver in ("cholesky", "qr"):
            require_memory(method if method == "newton" else options.solver, len(x), x.element_size(), memory_limit)
        self.closures = [_Checked(each, self.parameters, self.replay) for each in closures_in(closure)]
        streamed, shared = not callable(closure), isinstance(ranks, Ranks)
        for each in self.closures:
            each.name, each.may_be_empty = name, shared or streamed
            each.takes_objective = self.method.needs != "gauss_newton"
        bounds = groups.bounds()
        parts = [
            Differentiated(each, options.jacobian, memory_limit, bounds, experience, check_at_once=streamed or shared)
            for each in self.closures
        ]
        if options.scaling == "auto":
            is_network = any(parameter.ndim > 1 for parameter in groups.parameters)
            options = copy.copy(options)
            options.scaling = "identity" if is_network else "running_max"
        source = Streamed(parts) if streamed else parts[0]
        self.problem = Problem(
            source, options, groups.penalty(x), bounds, groups.step_scale(), ranks, groups.shortening()
        )

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            # A compiled graph hides its layers and allows only one backward pass, so compiled models run uncompiled.
            with torch.no_grad(), torch.compiler.set_stance("force_eager"):
                yield
        except BaseException:
            self.parameters.load(self.parameters.start)
            self.replay.undo()
            raise

    def check_start(self) -> None:
        """The checks that are worth their time once, when the optimizer first meets its parameters."""
        # `Replay` finds buffers with a global hook, which may fire twice without harm.
        warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are global hooks")
        if isinstance(self.problem.ranks, Ranks):  # Like DistributedDataParallel, begin where the first rank is.
            self.x = self.problem.ranks.from_first(self.x)
        bounds = self.problem.bounds
        if bounds is not None and ((self.x < bounds.low) | (self.x > bounds.high)).any():
            raise ValueError(self.groups.describe_outside(self.x, bounds))
        self.audit()

    def audit(self) -> None:
        needs_graph = self.problem.options.jacobian != "central"

        def audit_all() -> None:
            for each in self.closures:
                audit(each, self.x, needs_graph)

        self.problem.ranks.together(audit_all)

    def take(self, state: State) -> Advance:
        if self.problem.bounds is not None:  # The bounds, or the parameters, may have changed since the last step.
            self.x = self.problem.bounds.project(self.x)
        advance = self._pause(state) if self.groups.paused else iterate(self.problem, self.method, self.x, state)
        if advance.residuals.ndim == 0 and self.problem.options.robust_loss is not None:
            raise ValueError("loss= applies to residuals, but closure returned a scalar; return the residuals")
        if advance.record.status == Status.NONFINITE:
            warnings.warn(advance.record.message, RuntimeWarning, stacklevel=2)
        return advance

    def _pause(self, state: State) -> Advance:
        residuals = self.problem.residuals(self.x)
        cost = self.problem.costs(self.x, residuals)[0]
        nan = math.nan
        record = Iteration(
            state.iteration, float(cost), nan, nan, nan, 0.0, False, 0, Status.UNFINISHED, "", "none", "none"
        )
        return Advance(self.x, residuals, dataclasses.replace(state, iteration=state.iteration + 1), record, cost, None)

    def commit(self, x: Tensor) -> None:
        self.parameters.load(x)
        self.replay.finish()
        if x is not self.parameters.start:  # Let autograd notice graphs from before the step, as with any optimizer.
            torch.autograd.graph.increment_version(self.groups.parameters)
