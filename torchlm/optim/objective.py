"""From the user's groups and closures to the solver's `Problem`, and from its answer back to the user's tensors."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchlm.jacobians.choice import CLOSURE, choose_routes
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import Source
from torchlm.jacobians.streamed import Streamed
from torchlm.linear.choice import SPARSE_SOLVERS
from torchlm.linear.ranks import Alone, Ranks
from torchlm.optim.audit import RIGHT_CLOSURE, audit
from torchlm.optim.closure import Closure, Parameters
from torchlm.optim.constraints import region_of
from torchlm.optim.defaults import resolve
from torchlm.optim.groups import Groups
from torchlm.optim.loss.reader import LossForm, LossReader, ReaderCache
from torchlm.optim.loss.totals import with_penalties
from torchlm.optim.replay import Replay
from torchlm.optim.state import OptimizerState
from torchlm.optim.switches import Switches, WithoutAutocast
from torchlm.problem.constraints import Rule
from torchlm.solver.linearization import Curvature
from torchlm.solver.methods import Method
from torchlm.solver.objective import Problem
from torchlm.solver.options import Options
from torchlm.solver.scaling import scaling_of

T = TypeVar("T")


class Setup(NamedTuple):
    """All that an `Objective` takes from the optimizer's settings."""

    name: str
    """What errors call the optimizer."""
    method: Method
    options: Options
    groups: Groups
    memory_limit: int
    ranks: Alone
    rules: Sequence[Rule] = ()
    some_are_frozen: bool = False


@dataclass
class ClosureCache:
    """What earlier steps found out about a closure. Losing it costs time, and changes no result."""

    routes: list[Route]
    is_network: bool = False
    draws: bool = False
    """Whether it drew random numbers."""
    autocasts: bool | None = None
    """Whether it turns autocast on; None until that is known."""
    noise: float = 0.0
    """Its relative error, if that was found to be more than rounding."""
    names: dict[int, str] = field(default_factory=dict)
    """What its modules call the parameters, by their ids."""
    readers: dict[int, ReaderCache] = field(default_factory=lambda: defaultdict(ReaderCache))
    """Of each closure, by its position."""

    @classmethod
    def of(cls, options: Options) -> "ClosureCache":
        requested = "sparse" if options.jacobian == "auto" and options.solver in SPARSE_SOLVERS else options.jacobian
        return cls(choose_routes(requested, CLOSURE))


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


class Objective:
    """The closures at the present parameters, for one call. All work on it is done inside `guarded` or `observe`."""

    def __init__(
        self,
        setup: Setup,
        closure: Any,
        cache: ClosureCache,
        state: OptimizerState,
        form: LossForm | None = LossForm.RESIDUALS,
    ) -> None:
        """`form` is what a loss is turned into; None if the closure gives no cost, but any function."""
        name, self.method, self.options, self.groups, self.memory_limit, self.ranks, self.rules, self._frozen = setup
        options, groups, self.cache, self.state = self.options, self.groups, cache, state
        if options.jacobian != "central" and torch.is_inference_mode_enabled():
            raise ValueError(
                f"{name} was called under torch.inference_mode(), which switches off the autograd that it needs; call "
                "it outside, or use torch.no_grad() instead"
            )
        functions = closures_in(closure)
        if options.loss_dim is not None and self.method.needs is Curvature.HESSIAN and len(functions) > 1:
            raise ValueError(f"{name} cannot apply loss_dim to a list of closures; pass one, or use LevenbergMarquardt")
        self.parameters = Parameters(groups.parameters, groups.space)
        self.x = self.parameters.start
        self.replay = Replay(self.x.device, cache.draws)
        self.without_autocast = None if cache.autocasts is False else WithoutAutocast(self.x.device.type)
        in_parts = not callable(closure) or isinstance(self.ranks, Ranks)
        form = form if self.method.needs is Curvature.GAUSS_NEWTON else LossForm.SCALAR
        self.closures: list[Closure] = []
        self.sources: list[Source] = []
        for index, function in enumerate(functions):
            if self.without_autocast is not None:
                function = partial(self.without_autocast.call, function)
            reader = form and LossReader(name, groups.parameters, form, cache.readers[index], options)
            each = Closure(function, self.parameters, self.replay, reader, may_be_empty=in_parts or form is None)
            may_rescue = options.jacobian == "auto"
            source = Source(each, cache.routes, self.memory_limit, groups.space.bounds, may_rescue, in_parts)
            each.noise, source.tests_all = cache.noise, state.derivatives_in_doubt
            self.closures.append(each)
            self.sources.append(source)
        self.source = self.sources[0] if callable(closure) else Streamed(self.sources)

    @cached_property
    def problem(self) -> Problem:
        groups, is_network = self.groups, self.cache.is_network
        prior = with_penalties(groups.prior(self.state.decay.values), self.closures, self.x, self.ranks)
        has_prior = prior is not None or bool(groups.by_evidence)
        options = resolve(self.options, is_network, self.x, has_prior, self.state)
        given = self.parameters, self.replay, self.state, options.jacobian, self.memory_limit, self._frozen
        return Problem(
            self.source,
            options,
            scaling_of(options.scaling),
            prior=prior,
            bounds=groups.space.bounds,
            step_scale=groups.step_scale,
            ranks=self.ranks,
            shortening=groups.shortening,
            shapes=partial(_shapes_of, self.closures),
            region=region_of(self.rules, *given) if self.rules else None,
        )

    def misfit(self) -> float:
        """The cost without its prior."""
        residuals = self.problem.residuals(self.x)
        return self.ranks.sum(self.problem.misfit(residuals)).item()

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
        """For work that only looks, at the objective's own point, wherever the parameters have gone since."""
        return self.guarded(work, self.parameters.refresh())

    def commit(self, x: Tensor) -> None:
        """Write the end of a step to the user's tensors."""
        self.parameters.load(x)
        self.replay.finish()
        self.cache.draws = self.replay.draws
        if x is not self.parameters.start:  # Let autograd notice graphs from before the step, as with any optimizer.
            torch.autograd.graph.increment_version(self.groups.parameters)

    def join_ranks(self) -> None:
        """Like DistributedDataParallel, begin where the first rank is."""
        if isinstance(self.ranks, Ranks):
            self.x = self.ranks.from_first(self.x)

    def audit(self) -> bool:
        """Look for mistakes in the closures. Returns whether any of them computes a network."""
        needs_graph = self.options.jacobian != "central"
        found = self.ranks.together(lambda: [audit(each, self.x, needs_graph) for each in self.closures])
        self._note_names()
        return any(found)

    def entry_labels(self) -> list[str]:
        """A name for each entry of the parameters that move."""
        self._note_names()
        groups, labels = self.groups, self.groups.labels(self.cache.names)
        pairs = zip(groups.indices, groups.parameters, strict=True)
        return [entry for index, tensor in pairs for entry in groups.space.labels_of(labels[index], tensor.shape)]

    def _note_names(self) -> None:
        for module in self.replay.modules:
            for name, parameter in module.named_parameters():
                self.cache.names.setdefault(id(parameter), name)


def _shapes_of(closures: Sequence[Closure]) -> list[tuple[int, ...]]:
    return [shape for each in closures if each.layout is not None for shape in each.layout.shapes]
