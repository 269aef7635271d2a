"""One run of the core's iteration for the fitting functions: its defaults, its budget and a verdict on its end."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchlm.analysis.plateau import Idle, Survey, Surveyor, runaways
from torchlm.core.bounds import Bounds
from torchlm.core.iteration import Advance, iterate, run
from torchlm.core.jacobian import Jacobian
from torchlm.core.linearization import Linearization
from torchlm.core.memory import default_limit
from torchlm.core.methods import METHODS
from torchlm.core.options import Options, check_choice, check_count, suggestion
from torchlm.core.problem import Penalty, Problem
from torchlm.core.records import Iteration, Status
from torchlm.core.state import State
from torchlm.derivatives.explicit import Context, Explicit
from torchlm.reporting import tensorboard
from torchlm.reporting.progress import watching
from torchlm.reporting.wording import listed

_ESCAPES = 3
_VALLEY = 20
"""The iteration from which steps bend. Bending from the first sends some far starts astray."""
_RECHECK = 50  # iterations between checks of a source's assumptions
_HOPELESS = 150  # rejected trials in a row
_OPTIONS = tuple(Options.__dataclass_fields__)
_RUN = ("method", "max_iter", "max_nfev", "writer", "progress", "callback")
_DAMPED_ONLY = ("damping", "scaling", "tau", "geodesic")


@dataclass(frozen=True)
class Settings:
    options: Options
    method: str = "lm"
    max_iter: int | None = None
    max_nfev: int | None = None
    writer: Any = None
    progress: bool | None = None
    callback: Callable[[Iteration], object] | None = None
    observer: Callable[[Advance, int], object] | None = None
    """Like `callback`, with the point and the count of evaluations."""
    bends: bool = False
    """Whether a run that proves long turns on geodesic acceleration. It has found a curved valley by then."""
    shortfall: float | None = None
    """Stop once the steps still to come, at the rate of convergence so far, would gain only this share of the cost."""

    @classmethod
    def of(cls, caller: Callable[..., Any], given: dict[str, Any], device: torch.device) -> "Settings":
        """From the keyword arguments of a public function. None stands for the default."""
        for name in given:
            if name not in (*_OPTIONS, *_RUN):
                code = caller.__code__
                known = (*code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], *_OPTIONS, *_RUN)
                raise TypeError(f"{caller.__name__}() has no argument {name!r}{suggestion(name, known)}")
        given = {name: value for name, value in given.items() if value is not None}
        check_choice("method", method := given.setdefault("method", "lm"), METHODS)
        for name in _DAMPED_ONLY if method != "lm" else ():
            if name in given:
                raise ValueError(f'{name}= belongs to method="lm" and means nothing to method={method!r}; leave it out')
        for name in ("max_iter", "max_nfev"):
            if name in given:
                given[name] = check_count(name, given[name])
        if not callable(given.get("callback", print)):
            raise TypeError(f"callback must be a function, not {given['callback']!r}")
        tensorboard.check_writer(given.get("writer"))
        defaults = {"damping": "trust_region", "line_search": method != "lm", "memory_limit": default_limit(device)}
        options = Options(**(defaults | {name: value for name, value in given.items() if name in _OPTIONS}))
        bends = method == "lm" and "geodesic" not in given
        return cls(options, bends=bends, **{name: value for name, value in given.items() if name in _RUN})

    def quiet(self) -> "Settings":
        """For the runs that serve another."""
        return dataclasses.replace(self, writer=None, progress=False, callback=None, observer=None)

    def context(self, bounds: Bounds | None, output: Tensor) -> Context:
        """`output` is a value of the user's function."""
        assert self.options.memory_limit is not None
        return Context(self.options.jacobian, self.options.memory_limit, bounds, torch.finfo(output.dtype).eps)


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Derivatives need autograd even if the caller has switched it off for good."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            yield
    else:
        yield


@dataclass
class Solution:
    problem: Problem
    source: Explicit
    x: Tensor
    cost: float
    residuals: Tensor
    jacobian: Jacobian
    """At x, without the weights of a robust loss."""
    status: Status
    message: str
    history: list[Iteration]
    nfev: int
    njev: int
    idle: dict[int, Idle] = field(default_factory=dict)

    @property
    def active(self) -> Tensor:
        """-1 on the lower bound, 1 on the upper, 0 between."""
        bounds = self.problem.bounds
        return torch.zeros_like(self.x, dtype=torch.long) if bounds is None else bounds.active(self.x)

    @property
    def gradient(self) -> Tensor:
        """Of the cost without its penalty."""
        options, pull = self.problem.options, self.residuals
        if options.robust_loss is not None:
            pull = pull * options.robust_loss.weights(pull, options.f_scale).square()
        return self.jacobian.transposed_times(pull)

    @property
    def pinned(self) -> Tensor:
        """The parameters that get no gradient: those at a bound, and all if the run failed."""
        return (self.active != 0) | (self.status <= 0)


class _Descent:
    """The state of a run, which may be taken up again from another point."""

    x: Tensor
    state: State
    local: Linearization | None

    def __init__(self, settings: Settings, count: int) -> None:
        self.settings, self.history, self.nfev = settings, list[Iteration](), 1
        self.max_iter = settings.max_iter or settings.max_nfev or 2000 + 100 * count

    @property
    def spent(self) -> bool:
        limit = self.settings.max_nfev
        return len(self.history) >= self.max_iter or (limit is not None and self.nfev >= limit)

    @property
    def vanished(self) -> bool:
        """Whether the cost, on its way to 0, has reached the numbers at which every test drowns."""
        if not self.history or self.x.dtype != torch.float64:  # In float32 ordinary costs come this low.
            return False
        info = torch.finfo(self.x.dtype)
        return self.history[-1].cost < min(info.tiny / info.eps**2, info.eps**4 * self.history[0].cost)

    def _step(self) -> Iteration:
        settings, options = self.settings, self.problem.options
        options.geodesic |= settings.bends and len(self.history) >= _VALLEY
        if settings.max_nfev is not None:
            left = settings.max_nfev - self.nfev
            options.geodesic &= left > 1
            options.max_trials = min(options.max_trials, left // (1 + options.geodesic))
        self.advance = advance = iterate(self.problem, METHODS[settings.method], self.x, self.state, self.local)
        self.x, self.state, self.local = advance.x, advance.state, advance.local
        self.history.append(advance.record)
        if settings.shortfall and advance.record.cost > 0:  # After gains of a and then b, about b²/a is left.
            gain = min(max(advance.cost_before.item() / advance.record.cost - 1, 0.0), 1e-3)
            options.ftol = max(math.sqrt(settings.shortfall * gain), settings.shortfall)
        self.nfev += advance.record.trials * (1 + options.geodesic)
        if settings.writer is not None:
            tensorboard.log_iteration(settings.writer, advance.record)
        return advance.record

    def descend(self, problem: Problem, start: Tensor, watch: Callable[[Iteration], object]) -> tuple[Status, str]:
        source, observer, asked, failures = problem.source, self.settings.observer, False, 0
        assert isinstance(source, Explicit)

        def stop(record: Iteration) -> bool:
            nonlocal asked, failures
            failures = 0 if record.accepted else failures + record.trials
            asked = True  # It stays so if a callback raises StopIteration.
            asked = bool(watch(record)) | bool(observer is not None and observer(self.advance, self.nfev))
            wrong = len(self.history) % _RECHECK == 0 and not source.holds(self.x)
            return asked or self.spent or failures >= _HOPELESS or wrong or self.vanished

        self.problem, self.x, self.state, self.local = problem, start, State(len(self.history)), None
        if not self.spent:
            _, status, message = run(self._step, self.max_iter, stop)
            if asked or status not in (Status.CALLBACK, Status.UNFINISHED):
                return status, message
        if self.vanished:
            return Status.FTOL, f"converged: the cost fell to {self.history[-1].cost:.2g}, which is about to underflow"
        if failures >= _HOPELESS:
            return Status.STALLED, f"stalled: {failures} steps in a row failed to lower the cost; start somewhere else"
        if self.nfev >= (self.settings.max_nfev or self.nfev + 1):
            return Status.UNFINISHED, f"not converged after {self.nfev} evaluations; raise max_nfev, or start closer"
        return Status.UNFINISHED, f"not converged after {len(self.history)} iterations; raise max_iter, or start closer"


def minimize(
    sources: Iterator[Explicit],
    start: Tensor,
    settings: Settings,
    penalty: Penalty | None = None,
    names: Sequence[str] | None = None,
) -> Solution:
    """Run with the first of the sources whose assumptions hold, at the start and at the end. The last has none.

    With `names`, parameters without effect are looked for even in an exact fit, since they are to get errors.
    """
    descent = _Descent(settings, len(start))
    with watching(settings.progress, settings.callback) as watch:
        for source in sources:
            if source.holds(start):
                problem = Problem(source, dataclasses.replace(settings.options), penalty, source.context.bounds)
                if solution := _settle(descent, problem, source, start, watch, names):
                    tensorboard.flush(settings.writer)
                    return solution
    raise AssertionError("the last source must always hold")


def _holding(problem: Problem, x: Tensor, indices: list[int]) -> Problem:
    bounds = problem.bounds or Bounds(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
    low, high = (limit.clone() for limit in bounds)
    low[indices] = high[indices] = x[indices]
    return dataclasses.replace(problem, bounds=Bounds(low, high))


def _settle(
    descent: _Descent,
    problem: Problem,
    source: Explicit,
    start: Tensor,
    watch: Callable[[Iteration], object],
    names: Sequence[str] | None,
) -> Solution | None:
    """Descend, and again from any lower point that lies off a plateau. None if the source proves wrong."""
    point, current = start, problem
    for _ in range(1 + _ESCAPES):
        status, message = descent.descend(current, point, watch)
        x = descent.x
        residuals, jacobian = source.residuals(x), source.jacobian(x)
        if not source.holds(x):
            return None
        survey = Survey({}, False)
        if status > 0 or status == Status.STALLED:
            survey = Surveyor(problem, source.plain, x, residuals).survey(jacobian, start, names is not None)
        flat = [j for j, why in survey.idle.items() if why is Idle.FLAT]
        if descent.spent:
            break
        if survey.lower is not None:
            point, current = survey.lower, problem
        elif status != Status.STALLED or not flat or jacobian.name == "user" or current is not problem:
            break
        elif len(flat) < len(x):  # As for a in a² + 1, whose linear model promises gains to the last. Settle the rest.
            point, current = x, _holding(problem, x, flat)
        else:
            status, message = Status.XTOL, "converged: the derivatives vanish, and the cost rises on every side"
            break
    stuck = [j for j, why in survey.idle.items() if why is Idle.PLATEAU]
    at_rest = not survey.exact and (status > 0 or (status == Status.STALLED and 0 < len(stuck) < len(x)))
    if at_rest and (culprits := stuck or runaways(source, jacobian, x, start, problem.penalty, survey.idle)):
        who = listed([names[j] if names else f"x[{j}]" for j in culprits])
        why = f"the residuals do not depend on {who} here" if stuck else f"{who} ran off together towards a limit"
        status = Status.UNDETERMINED
        message = f"stopped on a plateau: {why}, so this need not be a minimum; start somewhere else, or set bounds"
    moved = descent.history and descent.x is descent.advance.x
    cost = descent.history[-1].cost if moved else problem.costs(x, residuals)[0].item()
    counts = descent.nfev, source.linearizations
    return Solution(
        problem, source, x, cost, residuals, jacobian, status, message, descent.history, *counts, survey.idle
    )
