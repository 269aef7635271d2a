"""One call of `step`: from groups and closures to a `Problem`, and back to the user's tensors."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchlm.basics.checks import warn
from torchlm.inference.evidence import Decay, reestimate
from torchlm.inference.review import GO_ON, Conclusion, Review
from torchlm.jacobians.choice import CLOSURE, choose_routes
from torchlm.jacobians.fallback import Mismatch
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import Source, defined_start
from torchlm.jacobians.streamed import Streamed
from torchlm.linear.choice import SOLVERS, SPARSE_SOLVERS, require_memory
from torchlm.linear.hessian import Hessian
from torchlm.linear.operator import Jacobian
from torchlm.linear.ranks import Alone, Ranks
from torchlm.optim.audit import RIGHT_CLOSURE, audit
from torchlm.optim.closure import Closure, Parameters
from torchlm.optim.explanation import Account
from torchlm.optim.groups import Groups
from torchlm.optim.loss.reader import Habits, LossReader, Wanted
from torchlm.optim.loss.statistics import label_weight
from torchlm.optim.loss.totals import with_penalties
from torchlm.optim.replay import Replay
from torchlm.optim.state_dict import Memory
from torchlm.optim.switches import Switches, WithoutAutocast
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.methods import METHODS
from torchlm.solver.objective import Problem
from torchlm.solver.options import Options
from torchlm.solver.records import Status
from torchlm.solver.scaling import scaling_of
from torchlm.solver.single import Advance, Stop, iterate, pause
from torchlm.solver.state import State

T = TypeVar("T")
_FEWEST_BENT = 256  # parameters


@dataclass
class RouteCache:
    """What earlier steps found out about a closure. Losing it costs time, and changes no result."""

    routes: list[Route]
    in_doubt: bool = False
    """Whether its derivatives have failed a test against its values, so that every Jacobian is tested."""
    is_network: bool = False
    draws: bool = False
    """Whether it drew random numbers."""
    autocasts: bool | None = None
    """Whether it turns autocast on; None until that is known."""
    noise: float = 0.0
    """Its relative error, if that was found to be more than rounding."""
    names: dict[int, str] = field(default_factory=dict)
    """What its modules call the parameters, by their ids."""
    habits: dict[int, Habits] = field(default_factory=lambda: defaultdict(Habits))
    """Of each closure, by its position."""

    @classmethod
    def of(cls, options: Options, in_doubt: bool = False) -> "RouteCache":
        requested = "sparse" if options.jacobian == "auto" and options.solver in SPARSE_SOLVERS else options.jacobian
        return cls(choose_routes(requested, CLOSURE), in_doubt)


def closures_in(closure: Any, subject: str = "step") -> Sequence[Callable[[], Any]]:
    if callable(closure):
        return [closure]
    if isinstance(closure, Sequence) and closure and all(map(callable, closure)):
        return closure
    came = "nothing" if closure is None else f"a {type(closure).__name__}"
    raise TypeError(
        f"{subject} needs a closure that computes the residuals, or a list of such closures, but got {came}; "
        + (RIGHT_CLOSURE if subject == "step" else "write `lambda: model(x) - y`")
    )


class _Checked(Closure):
    """A closure whose output must suit the method."""

    def __init__(self, *arguments: Any, may_be_empty: bool) -> None:
        super().__init__(*arguments)
        self.may_be_empty = may_be_empty

    def flat(self, output: Any, x: Tensor) -> Tensor:
        residuals = super().flat(output, x)
        if residuals.numel() == 0 and not self.may_be_empty:
            raise ValueError(f"{self.subject} returned no residuals; is the batch empty?")
        return residuals


class Step:
    """The closures as a problem at the present parameters. All work on it is done inside `guarded` or `observe`."""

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
        decay: Decay | None = None,
        wanted: Wanted | None = Wanted.RESIDUALS,
    ) -> None:
        """`wanted` is what a loss is turned into; None if the closure gives no cost, but any function."""
        if options.jacobian != "central" and torch.is_inference_mode_enabled():
            raise ValueError(
                f"{name} was called under torch.inference_mode(), which switches off the autograd that it needs; call "
                "it outside, or use torch.no_grad() instead"
            )
        self.method, self.options, self.groups, self.cache, self.ranks = METHODS[method], options, groups, cache, ranks
        self.parameters = Parameters(groups.parameters, groups.space)
        self.x = x = groups.space.start
        self.replay, self.decay, self.memory_limit = Replay(x.device, cache.draws), decay or Decay({}), memory_limit
        in_parts = not callable(closure) or isinstance(ranks, Ranks)
        wanted = wanted if self.method.needs is Curvature.GAUSS_NEWTON else Wanted.OBJECTIVE
        closures = closures_in(closure)
        if options.loss_dim is not None and self.method.needs is Curvature.HESSIAN and len(closures) > 1:
            raise ValueError(f"{name} cannot apply loss_dim to a list of closures; pass one, or use LevenbergMarquardt")
        self._precise = None if cache.autocasts is False else WithoutAutocast(x.device.type)
        if self._precise is not None:
            closures = [partial(_call_under, self._precise, each) for each in closures]
        self.closures: list[Closure] = []
        for index, function in enumerate(closures):
            reader = wanted and LossReader(name, groups.parameters, wanted, cache.habits[index], options)
            may_be_empty = in_parts or wanted is None
            self.closures.append(_Checked(function, self.parameters, self.replay, reader, may_be_empty=may_be_empty))
        for each in self.closures:
            each.noise = cache.noise
        checks = options.jacobian == "auto", in_parts
        self.parts = [Source(each, cache.routes, memory_limit, groups.space.bounds, *checks) for each in self.closures]
        for part in self.parts:
            part.tests_all = cache.in_doubt
        self.source = self.parts[0] if callable(closure) else Streamed(self.parts)

    @cached_property
    def problem(self) -> Problem:
        groups, scaling = self.groups, scaling_of(self.options.scaling, self.cache.is_network)
        prior = with_penalties(groups.prior(self.decay.values), self.closures, self.x, self.ranks)
        limits = prior, groups.space.bounds, groups.step_scale()
        shapes = partial(_shapes_of, self.closures)
        return Problem(self.source, self.options, scaling, *limits, self.ranks, groups.shortening(), shapes)

    def guarded(self, work: Callable[[], T], before: Tensor | None = None) -> T:
        """Any exception leaves parameters, buffers and generators as they were. So does success, given `before`."""
        switches = Switches(self.x)

        def undo() -> None:
            self.parameters.load(self.parameters.start if before is None else before)
            self.replay.undo()

        try:  # No context manager, which an interrupt could catch on its way in or out.
            switches.set()
            result = self.ranks.in_step(work)
            if before is not None:
                undo()
            switches.restore()
            return result
        except BaseException:
            undo()
            switches.restore()
            raise

    def observe(self, work: Callable[[], T]) -> T:
        """For work that only looks, at the step's own point, wherever the parameters have gone since."""
        return self.guarded(work, self.parameters.refresh())

    def join_ranks(self) -> None:
        """Like DistributedDataParallel, begin where the first rank is."""
        if isinstance(self.ranks, Ranks):
            self.x = self.ranks.from_first(self.x)

    def check_start(self) -> None:
        """The checks that are worth their time once, when the optimizer first meets its parameters."""
        self._check_memory()
        self.join_ranks()
        self.groups.check_inside(self.x)
        if not isinstance(self.ranks, Ranks):
            self.x = defined_start(self.source, self.x, self.groups.space.bounds)
        self.cache.is_network = self.ranks.count(int(self.audit())) > 0
        self.cache.autocasts = self._precise is not None and self._precise.met
        for part in self.parts:
            part.tests_next = True

    def _check_memory(self) -> None:
        """Before the first Jacobian is paid for."""
        count, sizes = len(self.x), (self.x.element_size(), self.memory_limit)
        if self.method.needs is Curvature.HESSIAN:
            require_memory(Hessian, count, *sizes)
        elif self.options.solver != "auto":
            solver = SOLVERS[self.options.solver]
            require_memory(solver, solver.side((0, count)), *sizes)

    def audit(self) -> bool:
        needs_graph = self.options.jacobian != "central"
        found = self.ranks.together(lambda: [audit(each, self.x, needs_graph) for each in self.closures])
        self.labels()
        return any(found)

    def labels(self) -> list[str]:
        """Of the parameters that move."""
        for module in self.replay.modules:
            for name, parameter in module.named_parameters():
                self.cache.names.setdefault(id(parameter), name)
        labels = self.groups.labels(self.cache.names)
        return [labels[index] for index in self.groups.indices]

    def misfit(self) -> float:
        """The cost without its prior."""
        residuals = self.problem.residuals(self.x)
        return self.ranks.sum(self.problem.misfit(residuals)).item()

    def linearized(self) -> tuple[Tensor, Jacobian]:
        """This rank's residuals and their Jacobian, which is tested against the closure's values."""
        for part in self.parts:
            part.check_at_once = part.tests_next = True
        while True:
            residuals, jacobian = self.ranks.together(lambda: self.source.linearize(self.x))
            if self.ranks.count(int(not residuals.isfinite().all())):
                raise ValueError("the closure gives NaN or inf at these parameters; check the data, and the parameters")
            if self.ranks.join(jacobian).transposed_times(torch.ones_like(residuals)).isfinite().all():
                break
            if not self.source.fall_back(nonfinite=True):
                raise ValueError(
                    'the derivatives are NaN or inf at these parameters; move away, or use jacobian="central"'
                )
        if self.options.jacobian != "auto":  # A route that was named is not replaced, and has not been tested.
            self.ranks.together(lambda: [part.confirm(self.x) for part in self.parts])
        if fault := self._unmended():
            raise ValueError(fault)
        return residuals, jacobian

    def _unmended(self) -> str:
        """What is wrong with the derivatives, on any rank, if differences could not replace them."""
        faults = [part.mismatch for part in self.parts if part.mismatch and not part.mismatch.is_mended]
        if not self.ranks.count(len(faults)):
            return ""
        return (faults or [Mismatch(is_mended=False)])[0].describe(self._entry_labels())

    def take(self, state: State) -> Advance:
        problem, bounds = self.problem, self.groups.space.bounds
        # The bounds, or the parameters, may have changed since the last step.
        self.x = x = self.x if bounds is None else bounds.project(self.x)
        self._check_memory()
        self.bends = self._bends(state)
        policy = problem.policy._replace(geodesic=self.bends)
        if self.groups.paused:
            advance = pause(problem, x, state)
        elif self.groups.by_evidence:
            local = Linearization(problem, x, self.method.needs, state)
            advance = self._follow_evidence(local, iterate(problem, self.method, policy, x, state, local))
        else:
            advance = iterate(problem, self.method, policy, x, state)
        if advance.residuals.ndim == 0 and problem.loss is not None:
            raise ValueError("loss= applies to residuals, but closure returned a scalar; return the residuals")
        if advance.record.status == Status.NONFINITE:
            warn(advance.record.message, RuntimeWarning)
        return advance

    def reviewed(self, memory: Memory, advance: Advance) -> tuple[Memory, Advance]:
        """A run that has come to rest is checked against its closure, and reviewed, as a fit is."""
        if not self.groups.paused:
            memory = memory._replace(origin=self.x if memory.origin is None else memory.origin)
            advance = self._at_rest(memory, advance) if advance.record.status != Status.UNFINISHED else advance
        mended = [part.mismatch for part in self.parts if part.mismatch and part.mismatch.is_mended]
        if mended and not memory.by_differences:
            self._warn_of(mended[0])
            memory, self.cache.in_doubt = memory._replace(by_differences=True), True
        return memory, advance

    def _warn_of(self, mismatch: Mismatch) -> None:
        terms = [term for each in self.closures for term in each.detached_terms]
        hint = f"The residual terms {terms} do not depend on the parameters through autograd. " * bool(terms)
        warn(
            f"{mismatch.describe(self._entry_labels())}, which is slow for many parameters. {hint}Look for detach(), "
            "no_grad(), autograd.grad() without create_graph=True, a branch of torch.where or a wrong backward "
            'function; or keep the derivatives as they are written, with jacobian="autograd"'
        )

    def _conclusion(self, stop: Stop, advance: Advance, origin: Tensor) -> Conclusion:
        if stop.status == Status.NONFINITE:
            return Conclusion(stop, advance.x)
        mismatches = self.ranks.together(lambda: [part.confirm(advance.x) for part in self.parts])
        if fault := self._unmended():
            return Conclusion(Stop(Status.STALLED, f"stalled: {fault}"), advance.x)
        if self.ranks.count(sum(each is not None for each in mismatches)):
            return Conclusion(GO_ON, advance.x)
        if advance.residuals.ndim == 0 or isinstance(self.ranks, Ranks):
            return Conclusion(stop, advance.x)
        review = Review(self.problem, self.parts, origin, self._entry_labels, is_thorough=not self.cache.is_network)
        found = review.of(stop, advance.x, advance.state)
        self.cache.noise = self.closures[0].noise
        # A network's weights are never all determined.
        return (
            found._replace(stop=stop) if self.cache.is_network and found.stop.status == Status.UNDETERMINED else found
        )

    def _at_rest(self, memory: Memory, advance: Advance) -> Advance:
        last, record = memory.last, advance.record
        # The last record holds the user's own loss, if there is one, and the state holds the cost of its residuals.
        is_same = last is not None and record.cost in (last.cost, memory.state.cost) and not record.accepted
        if last is not None and last.status != Status.UNFINISHED and is_same:
            return advance._replace(record=replace(record, status=last.status, message=last.message))
        assert memory.origin is not None
        found = self._conclusion(Stop(record.status, record.message), advance, memory.origin.to(self.x))
        record = replace(record, status=found.stop.status, message=found.stop.message)
        if found.stop is GO_ON:
            advance = advance._replace(state=State(advance.state.iteration, units=advance.state.units))
        if found.x is not advance.x:
            residuals = self.problem.residuals(found.x)
            cost, *terms = map(float, self.problem.costs(found.x, residuals))
            record = replace(record, cost=cost, cost_terms=dict(zip(record.cost_terms, terms, strict=True)))
            advance = advance._replace(x=found.x, residuals=residuals, state=replace(advance.state, cost=None))
        return advance._replace(record=record)

    def _entry_labels(self) -> list[str]:
        pairs = zip(self.labels(), self.groups.parameters, strict=True)
        return [entry for label, tensor in pairs for entry in self.groups.space.labels_of(label, tensor.shape)]

    def _bends(self, state: State) -> bool:
        """Whether to use geodesic acceleration."""
        if self.options.geodesic != "auto":
            return bool(self.options.geodesic)
        # It pays on a network that can fit its data closely, once a factorization is dearer than one more evaluation.
        is_plain = self.problem.prior is None and not self.groups.by_evidence and self.options.loss == "linear"
        return self.cache.is_network and len(self.x) >= _FEWEST_BENT and is_plain and state.stream is None

    def _follow_evidence(self, local: Linearization, advance: Advance) -> Advance:
        """Re-estimate the weight decay. The run has not ended while that changes, and a change is not new data."""
        state, record = advance.state, advance.record
        if advance.residuals.ndim == 0:
            raise ValueError('weight_decay="evidence" needs the residuals, but closure returned a scalar')
        if record.status == Status.NONFINITE:
            return advance._replace(record=replace(record, weight_decay=dict(self.decay.values)))
        if local.needs is not Curvature.GAUSS_NEWTON or advance.cost_before is not local.costs[0]:
            local = Linearization(self.problem, local.x, Curvature.GAUSS_NEWTON, State())
        masks = {number: self.groups.mask(number) for number in self.groups.by_evidence}
        before = self.decay
        self.decay, effective, added = reestimate(
            local,
            advance.x,
            advance.residuals,
            masks,
            before,
            self.cache.is_network,
            label_weight(self.closures, self.ranks),
        )
        decays = {number: self.decay.values[number] for number in masks}
        record = replace(record, weight_decay=decays, effective_parameters=effective)
        if self.decay.values != before.values:
            state = replace(state, cost=record.cost + added)
            record = replace(record, status=Status.UNFINISHED, message="")
        return advance._replace(state=state, record=record)

    def account(self, advance: Advance) -> Account:
        count, remarks = len(self.groups.indices), []
        if self.method is METHODS["lm"]:
            scaling = getattr(self.problem.scaling, "value", "fixed")
            remarks.append(f'Scaling "{scaling}"; geodesic acceleration {"on" if self.bends else "off"}.')
        if advance.state.stream is not None and self.method is METHODS["lm"]:
            remarks.append("The data change from step to step, so a floor under μ keeps the steps from fitting noise.")
        if self.groups.paused or self.problem.shortening < 1:
            remarks.append(f"Cure for slow progress: {self.groups.lr_advice()}.")
        origins = [] if self.groups.paused else self.parts[-1].origins(count)
        shape = advance.residuals.numel(), len(self.x)
        return Account(self.options, self.groups.indices, origins, shape, self.memory_limit, remarks)

    def commit(self, x: Tensor) -> None:
        self.parameters.load(x)
        self.replay.finish()
        self.cache.draws = self.replay.draws
        if x is not self.parameters.start:  # Let autograd notice graphs from before the step, as with any optimizer.
            torch.autograd.graph.increment_version(self.groups.parameters)


def _shapes_of(closures: Sequence[Closure]) -> list[tuple[int, ...]]:
    return [shape for each in closures if each.layout is not None for shape in each.layout.shapes]


def _call_under(mode: WithoutAutocast, closure: Callable[[], Any]) -> Any:
    with mode:
        return closure()
