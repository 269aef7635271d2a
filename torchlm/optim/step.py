"""One call of `step`: from groups and closures to a `Problem`, and back to the user's tensors."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlm.jacobians.route import Route
from torchlm.jacobians.source import Source
from torchlm.jacobians.streamed import Streamed
from torchlm.linear.choice import SOLVERS, require_memory
from torchlm.linear.hessian import Hessian
from torchlm.linear.ranks import Alone, Ranks
from torchlm.optim.audit import RIGHT_CLOSURE, audit
from torchlm.optim.closure import Closure, Parameters
from torchlm.optim.groups import Groups
from torchlm.optim.replay import Replay
from torchlm.solver.linearization import Curvature
from torchlm.solver.methods import METHODS
from torchlm.solver.objective import Problem
from torchlm.solver.options import Options
from torchlm.solver.records import Status
from torchlm.solver.scaling import scaling_of
from torchlm.solver.single import Advance, iterate, pause
from torchlm.solver.state import State


@dataclass
class RouteCache:
    """What earlier steps found out about a closure. Losing it costs time, and changes no result."""

    routes: list[Route]
    is_network: bool = False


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

    def __init__(self, *arguments: Any, name: str, takes_objective: bool, may_be_empty: bool) -> None:
        super().__init__(*arguments)
        self.name, self.takes_objective, self.may_be_empty = name, takes_objective, may_be_empty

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
        cache: RouteCache,
        memory_limit: int,
        ranks: Alone,
    ) -> None:
        self.method, self.options, self.groups, self.cache, self.ranks = METHODS[method], options, groups, cache, ranks
        self.parameters = Parameters(groups.parameters, groups.space)
        self.x = x = groups.space.start
        self.replay = Replay(x.device)
        if self.method.needs is Curvature.HESSIAN:
            require_memory(Hessian, len(x), x.element_size(), memory_limit)
        elif options.solver != "auto":  # Before the first Jacobian is paid for.
            solver = SOLVERS[options.solver]
            require_memory(solver, solver.side((0, len(x))), x.element_size(), memory_limit)
        in_parts = not callable(closure) or isinstance(ranks, Ranks)
        wants = {"takes_objective": self.method.needs is not Curvature.GAUSS_NEWTON, "may_be_empty": in_parts}
        self.closures = [
            _Checked(each, self.parameters, self.replay, name=name, **wants) for each in closures_in(closure)
        ]
        checks = options.jacobian == "auto" and not in_parts, in_parts
        parts = [Source(each, cache.routes, memory_limit, groups.space.bounds, *checks) for each in self.closures]
        self.source = parts[0] if callable(closure) else Streamed(parts)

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
        if isinstance(self.ranks, Ranks):  # Like DistributedDataParallel, begin where the first rank is.
            self.x = self.ranks.from_first(self.x)
        self.groups.check_inside(self.x)
        self.cache.is_network = self.ranks.count(int(self.audit())) > 0

    def audit(self) -> bool:
        needs_graph = self.options.jacobian != "central"
        return any(self.ranks.together(lambda: [audit(each, self.x, needs_graph) for each in self.closures]))

    def take(self, state: State) -> Advance:
        groups, bounds = self.groups, self.groups.space.bounds
        scaling, rates = scaling_of(self.options.scaling, self.cache.is_network), groups.step_scale()
        problem = Problem(
            self.source, self.options, scaling, groups.prior(), bounds, rates, self.ranks, groups.shortening()
        )
        # The bounds, or the parameters, may have changed since the last step.
        self.x = x = self.x if bounds is None else bounds.project(self.x)
        advance = pause(problem, x, state) if groups.paused else iterate(problem, self.method, problem.policy, x, state)
        if advance.residuals.ndim == 0 and problem.loss is not None:
            raise ValueError("loss= applies to residuals, but closure returned a scalar; return the residuals")
        if advance.record.status == Status.NONFINITE:
            warnings.warn(advance.record.message, RuntimeWarning, stacklevel=2)
        return advance

    def commit(self, x: Tensor) -> None:
        self.parameters.load(x)
        self.replay.finish()
        if x is not self.parameters.start:  # Let autograd notice graphs from before the step, as with any optimizer.
            torch.autograd.graph.increment_version(self.groups.parameters)
