"""Takes the fits of a batch through the pool in chunks, and writes each result where it belongs."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.arrays import placed
from torchlm.basics.checks import warn
from torchlm.basics.memory import default_limit, in_words
from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits, is_double, rounding
from torchlm.batch.accounts import paid_for
from torchlm.batch.compilation import CannotCompile, Compiler, Ends, WholeFits
from torchlm.batch.examination import Examination
from torchlm.batch.objective import Objective, Sample
from torchlm.batch.settings import BatchSettings
from torchlm.linear.normal import diagonal_of
from torchlm.problem.batch import Batch, Chunk, bounds_of
from torchlm.problem.fields import Members
from torchlm.problem.noise import Poisson
from torchlm.solver.batch import BatchProblem, BatchState
from torchlm.solver.constraints.batch import passes_of
from torchlm.solver.pool import Pool, take
from torchlm.solver.stopping import Tolerances
from torchlm.tracing.mapping import looped

_LANES = 64  # A multiple of every vector width.
_FEW_POINTS = 1024  # Up to here padding to whole vectors costs little.
_HOST_NUMBERS, _DEVICE_NUMBERS = 1 << 19, 1 << 24  # residuals in a pass
_WIDEST = 10_400  # fits; by now the overhead of a pass is spread thin, and more would leave the cache
_KERNEL_NUMBERS, _GPU_NUMBERS = 1 << 21, 1 << 25  # in a chunk: for each thread of the CPU, and for a GPU
_SMALL = 1 << 26  # bytes


class Results(NamedTuple):
    """Of all fits, with the batch flattened."""

    x: Tensor
    stderr: Tensor
    cost: Tensor
    status: Tensor
    iterations: Tensor

    @classmethod
    def empty(cls, count: int, size: int, dtype: torch.dtype, device: torch.device) -> "Results":
        if (need := size * ((2 * count + 1) * dtype.itemsize + 16)) > _SMALL and need > (
            free := 2 * default_limit(device)
        ):
            raise MemoryError(
                f"the results of {size:,} fits need {in_words(need)}, but {in_words(free)} are free; fit in parts"
            )
        numbers = [torch.empty(shape, dtype=dtype, device=device) for shape in ((count, size), (count, size), (size,))]
        return cls(*numbers, *(torch.zeros(size, dtype=torch.int64, device=device) for _ in range(2)))

    def put(self, members: Members, **values: Tensor) -> None:
        for name, value in values.items():
            whole = getattr(self, name)
            if isinstance(members, slice):
                whole[..., members] = value
            else:
                whole.scatter_(-1, members.to(whole.device).expand_as(value), placed(value, whole.device, whole.dtype))

    def of(self, positions: Tensor) -> "Results":
        return Results(*(take(each, positions.to(each.device)) for each in self))

    def improve(self, other: "Results") -> None:
        """Take each of the other's fits that has a lower cost, or that succeeds at the same."""
        margin = half_digits(torch.finfo(self.cost.dtype).eps) * other.cost
        succeeds = (other.status > 0) & (self.status <= 0)
        better = (other.cost < self.cost - torch.where(succeeds, -margin, margin)) | (self.status == Status.NONFINITE)
        for ours, theirs in zip(self, other, strict=True):
            torch.where(better & (other.status != Status.NONFINITE), theirs, ours, out=ours)


class Chosen(NamedTuple):
    """Some of the fits, each with its parameters."""

    position: Tensor
    x: Tensor

    def where(self, mask: Tensor) -> "Chosen":
        places = mask.nonzero()[:, 0]
        return Chosen(take(self.position, places), take(self.x, places))

    @staticmethod
    def join(parts: list["Chosen"]) -> "Chosen | None":
        """None if there are no fits."""
        parts = [part for part in parts if len(part.position)]
        return Chosen(*(torch.cat(each, -1) for each in zip(*parts, strict=True))) if parts else None


class Unsettled(NamedTuple):
    """Fits that another way of computing may serve better."""

    imprecise: list[Chosen]
    """They stalled, or JᵀJ has lost its digits."""
    singular: list[Chosen]
    """Their start has a cost, but no finite derivatives."""
    out_of_range: list[Chosen]
    """Squares overflow or underflow in them."""
    undefined: list[Chosen]
    """Their start has no cost, perhaps because it is on a bound."""

    def plus(self, more: "Unsettled") -> "Unsettled":
        return Unsettled(*(a + b for a, b in zip(self, more, strict=True)))


def warn_of_no_kernel(reason: CannotCompile) -> None:
    message = f"fit_batch cannot compile this model, and gives the same results more slowly: {reason}"
    warn(f"{message}. Pass compile=False to silence this", RuntimeWarning)


class Stage:
    """One way of computing a batch: a precision, a route for the derivatives, and a kernel or none."""

    def __init__(self, objective: Objective, sample: Sample, settings: BatchSettings) -> None:
        self.batch, self.objective, self.sample = (batch := objective.batch), objective, sample
        self.settings, options = settings, settings.options
        self.examination = Examination(objective, settings.absolute_sigma or batch.noise_kind.known)
        self.shared = {name: tensor for name, tensor in sample.chunk.items() if name not in batch.own}
        eps = objective.model.eps
        # In single precision, stop once a step is a hundredth of a standard error or so: the step after it, which the
        # default of a single fit would wait for, is lost in the rounding of the cost.
        # That takes the fast convergence of plain least squares, which a robust loss does not have.
        ftol = rounding(eps) if options.ftol is None and not is_double(eps) and batch.loss is None else options.ftol
        tolerances = Tolerances.of(eps, options.gtol, options.xtol, ftol)
        self.problem = BatchProblem(
            objective.normal,
            lambda c: (bounds_of(c), c["count"]),
            options,
            tolerances,
            settings.max_iter,
            objective.constraints,
        )
        begin, self.advance = passes_of(self.problem)
        self.gaps, self.compiled = False, False
        self.kernel: WholeFits | None = None
        self.compiler: Compiler | None = None
        lanes = _LANES if batch.rows <= _FEW_POINTS and objective.model.call is not looped else 1
        patience = 0.0 if objective.model.call is looped else 0.6
        self.pool = Pool(self._eager_pass, self._width(lanes), lanes, patience, begin=begin)

    @classmethod
    def of(cls, batch: Batch, settings: BatchSettings) -> "Stage":
        sample = Sample.of(batch)
        stage = cls(Objective.of(batch, sample), sample, settings)
        # Differences in float32 have three digits, and so has a system that constraints have stiffened.
        return stage if stage.objective.model.is_exact and batch.limits is None else stage.in_double() or stage

    def in_double(self) -> "Stage | None":
        """None if it is so already, or if the device or the model cannot."""
        if (batch := self.batch.in_double()) is None:
            return None
        model = self.objective.model
        try:
            wider = Stage.of(batch if model.is_exact else batch.without("autograd"), self.settings)
        except (RuntimeError, ValueError):  # It holds float32 tensors that it will not mix with others.
            return None
        return wider if wider.objective.model.eps < model.eps else None

    def _width(self, lanes: int) -> int:
        """An odd number of vectors: rows that lie a power of two apart evict each other from the cache."""
        on_host = self.batch.place.device.type == "cpu"
        width = min(_HOST_NUMBERS // self.batch.rows, _WIDEST) if on_host else _DEVICE_NUMBERS // self.batch.rows
        width = width * 8 // max(8, len(self.sample.x))
        if limit := self.problem.options.memory_limit or (not on_host and default_limit(self.batch.place.device)):
            count = len(self.sample.x)
            each = (self.batch.rows + count) * (4 * count + 20) * self.sample.x.element_size()
            width = min(width, limit // each)
        return (width // lanes | 1) * lanes

    def _eager_pass(self, state: BatchState, data: Chunk) -> BatchState:
        model, ceiling = self.objective.model, None
        if model.call is looped and not model.is_exact:
            # A trial that is far worse needs no derivatives, and an integrator may take very long there.
            noise = half_digits(model.eps) * (diagonal_of(state.gram) * state.x.square()).sum(0)
            ceiling = (2 * state.cost + noise).masked_fill((state.iterations < 0) | noise.isnan(), torch.inf)
        objective = dataclasses.replace(self.objective, gaps=self.gaps, ceiling=ceiling)
        return self.advance(self.problem._replace(evaluate=objective.normal), state, {**self.shared, **data})

    def compile(self, only_if_it_repays: bool, size: int | None = None) -> None:
        """Switch to compiled code, for so many fits or all. One who insists on it is warned if that fails."""
        compiler, size = Compiler(self.problem, self.examination, self.sample), size or self.batch.size
        try:
            if "kernel" in self.batch.avoided:
                raise CannotCompile("its kernel and the model disagree")
            if (paid := paid_for(compiler, size, not only_if_it_repays)) is not None:
                self.kernel, self.compiler, self.compiled = paid.whole_fits(), paid, True
        except CannotCompile as reason:
            if not only_if_it_repays:
                warn_of_no_kernel(reason)

    def solve(
        self,
        results: Results,
        chosen: Chosen | None = None,
        watch: Callable[[Tensor, BatchState], None] | None = None,
        bar: Any = None,
    ) -> Unsettled:
        """Fit all from their starts, or the chosen from their parameters."""

        blank: list[Tensor] = []
        left = None if chosen is None else self.settings.left_after(results.of(chosen.position).iterations)
        budget = left if left is not None and left.amin() < self.settings.max_iter else None

        def load(first: int, last: int) -> tuple[Tensor, Chunk]:
            members: Members = slice(first, last) if chosen is None else chosen.position[first:last]
            space, data = self.batch.read(members)
            if self.batch.noise_kind is Poisson and space.prior is None and (len(space.start) > 1 or not space.bounds):
                # With no count at all the cost falls for ever, and says nothing of the model's shape.
                empty = (data["count"] > 0) & (data["y"].nansum(0) == 0)
                data["count"] = data["count"].masked_fill(empty, 0)
                places = empty.nonzero()[:, 0]
                blank.append((places + first if isinstance(members, slice) else members[places]).cpu())
            self.gaps = self.gaps or bool(data["count"].amin() < self.batch.rows)
            x = self.batch.start(space, data) if chosen is None else chosen.x[:, first:last].to(data["y"].dtype)
            own = {name: tensor for name, tensor in data.items() if name in self.batch.own}
            return x, own if budget is None else own | {"budget": budget[first:last].to(x)}

        unsettled, doubtful = Unsettled([], [], [], []), list[Chosen]()
        size = self.batch.size if chosen is None else len(chosen.position)
        for members, ends in self._run(load, size, watch, budget is None):
            members = members if chosen is None else chosen.position[members]
            doubtful += self._record(results, members, ends, unsettled, resumed=chosen is not None)
            if sum(len(part.position) for part in doubtful) >= self.pool.width:
                self._examine(results, doubtful, unsettled)
                doubtful = []
            for parts in (doubtful, *unsettled):  # Small tensors that live long would fragment the heap.
                parts[:] = filter(None, [Chosen.join(parts)])
            if bar is not None:
                bar.update(len(ends.cost))
        self._examine(results, doubtful, unsettled)
        for places in (each.to(results.x.device) for each in blank):
            results.status[places], results.stderr[:, places], results.cost[places] = Status.UNDETERMINED, torch.inf, 0
        return unsettled

    def _run(
        self,
        load: Callable[[int, int], tuple[Tensor, Chunk]],
        size: int,
        watch: Callable[[Tensor, BatchState], None] | None,
        has_one_budget: bool,
    ) -> Iterator[tuple[Members, Ends]]:
        """The fits as they end. A kernel gives each the same number of iterations."""
        if self.kernel is not None and watch is None and has_one_budget:
            step = self._chunk_size()
            chunks = [slice(first, min(first + step, size)) for first in range(0, size, step)]
            yield from zip(chunks, self.kernel(load(each.start, each.stop) for each in chunks), strict=True)
            return
        pool = self.pool._replace(watch=watch)
        if self.compiler is not None and has_one_budget:
            pool = pool._replace(advance=self.compiler.native_pass())
        for done in pool.run(load, size):
            concluded = self.examination.quick(done.members.state, {**self.shared, **done.members.data})
            stderr, clear = (take(each, done.places) for each in concluded)
            x, cost, status, iterations = map(done.state, ("x", "cost", "status", "iterations"))
            yield done.position, Ends(x, stderr, cost, status, iterations, clear)

    def _chunk_size(self) -> int:
        """How many fits a kernel is given at once."""
        each = self.batch.rows + 4 * len(self.sample.x) + 8
        numbers, limit = _KERNEL_NUMBERS * torch.get_num_threads(), self.problem.options.memory_limit
        if not self.sample.x.is_cpu:  # It holds two chunks at a time.
            numbers, limit = _GPU_NUMBERS, (limit or default_limit(self.sample.x.device)) // 2
        if limit is not None:
            numbers = min(numbers, limit // (4 * self.sample.x.element_size()))
        return max(1, numbers // each)

    def _record(
        self, results: Results, members: Members, ends: Ends, unsettled: Unsettled, resumed: bool
    ) -> list[Chosen]:
        """Returns the fits whose errors need a closer look."""
        x, stderr, cost, status, iterations, clear = ends
        doubtful = []
        if resumed:
            assert isinstance(members, Tensor)
            iterations = iterations + results.iterations[members.to(results.x.device)].to(iterations)
        if len(places := (status * clear <= 0).nonzero()[:, 0]):
            fits = Chosen(places + members.start if isinstance(members, slice) else members[places], take(x, places))
            code, clear = take(status, places), take(clear, places) != 0
            nonfinite = code == Status.NONFINITE
            costs = take(cost, places)
            unsettled.singular.append(fits.where(nonfinite & costs.isfinite()))
            unsettled.out_of_range.append(fits.where(nonfinite & (costs == torch.inf)))
            if "low" in self.sample.chunk:
                unsettled.undefined.append(fits.where(nonfinite & ~costs.isfinite()))
            unsettled.imprecise.append(fits.where(clear & (code == Status.STALLED)))
            infeasible = code == Status.INFEASIBLE
            doubtful = [fits.where(~clear & ~nonfinite & ~infeasible)]
            cost[places[infeasible]] = torch.inf  # So that any feasible point is better.
            x[:, places[nonfinite]] = stderr[:, places[nonfinite]] = torch.nan
        results.put(members, x=x, stderr=stderr, cost=cost, status=status, iterations=iterations)
        return doubtful

    def _examine(self, results: Results, doubtful: list[Chosen], unsettled: Unsettled) -> None:
        if (fits := Chosen.join(doubtful)) is None:
            return
        status = results.status[fits.position.to(results.x.device)].to(fits.x.device)
        stderr, undetermined, imprecise, out_of_range = self.examination.thorough(fits.x, fits.position)
        unsettled.imprecise.append(
            fits.where(~out_of_range & ((imprecise & (status > 0)) | (status == Status.STALLED)))
        )
        unsettled.out_of_range.append(fits.where(out_of_range))
        at_rest = (status > 0) | (status == Status.STALLED)
        status = status.masked_fill(undetermined & at_rest, Status.UNDETERMINED.value)
        results.put(fits.position, stderr=stderr, status=status)
