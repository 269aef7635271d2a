"""The layer path from end to end: find the layers, plan the passes, assemble the factors, and check the result."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core.jacobian import Dense, Jacobian
from torchlm.core.torch_private import output_shape
from torchlm.derivatives import autograd, check
from torchlm.derivatives.evaluator import Trace
from torchlm.derivatives.graph import nodes_under
from torchlm.derivatives.layers.assembly import Routing, add_up
from torchlm.derivatives.layers.columns import Columns, contract
from torchlm.derivatives.layers.factored import Factored
from torchlm.derivatives.layers.ownership import Passes, Site, make_plan
from torchlm.derivatives.layers.rowwise import is_rowwise
from torchlm.derivatives.layers.uses import Rows, Use, find_uses
from torchlm.derivatives.layout import Layout

_SHARE = 0.5  # of the memory limit, for the factors
_SMALL = 2**17  # entries; a smaller J is formed outright, since each operation on factors then costs more than it saves
_REMEMBERED = 8
_MIXED = "the rows of a layer mix, as in batch norm during training"


@dataclass
class _Schedule:
    """The plan for graphs of one structure. It is checked at every use, since ownership may depend on the data."""

    colours: list[Tensor] | None = None
    routings: list[Routing] = field(default_factory=list)
    fresh: bool = False
    failures: int = 0
    """How many times in a row a plan was out of date at its first reuse."""
    reuses: int = 0
    hopeless: bool = False


def _site(use: Use) -> Site:
    return Site(use.node, use.recipe.height, use.recipe.by_columns)


class LayerPath:
    """Remembers plans from step to step."""

    def __init__(self) -> None:
        self._schedules: dict[Hashable, _Schedule] = {}
        self._last = _Schedule()

    def distrust(self) -> None:
        """The last Jacobian failed its check. Plan again; if the plan was new, give up on this kind of graph."""
        schedule = self._last
        schedule.hopeless, schedule.routings = schedule.fresh, []
        schedule.failures = schedule.failures + 1 if schedule.reuses == 1 else 0

    def jacobian(self, trace: Trace, layout: Layout, memory_limit: int) -> Jacobian | str:
        """The Jacobian, in doubt until its check is read; or the reason why this path does not apply."""
        nodes = nodes_under(trace.residuals)
        uses, loose = find_uses(nodes, trace.leaves)
        if not uses:
            return "no parameter belongs to a layer that it knows"
        sites = list(dict.fromkeys(map(_site, uses)))
        passes = Passes(trace.residuals, sites)
        like, count = trace.residuals.detach(), len(trace.residuals)
        proven = not loose and all(site[1:] == (count, False) for site in sites) and is_rowwise(nodes, count)
        colours: list[Tensor] | None = None
        if proven:
            routing = dict.fromkeys(sites, Routing(None, count))
        else:
            schedule = self._schedule(
                (layout.shapes, len(nodes), *(site.height for site in sites), like.device), passes, layout
            )
            if schedule.hopeless:
                return _MIXED
            routing, colours = dict(zip(sites, schedule.routings, strict=True)), schedule.colours
        if _entries(trace, uses, loose, routing) * like.element_size() > _SHARE * memory_limit:
            return "its factors do not fit in memory_limit"

        probe = check.probe(count, like.dtype, like.device)
        reference = None if proven else trace.pull_back(probe)
        gradients = dict(zip(sites, _gradients(passes, colours), strict=True))
        parts: list[list[Columns]] = [[] for _ in trace.leaves]
        storages = {leaf.untyped_storage().data_ptr() for leaf in trace.leaves}
        for use in uses:
            rows = _own(use.recipe.rows(gradients[_site(use)]), storages, like.dtype)
            if use.transposed and rows.right is not None:
                rows = Rows(rows.right, rows.left)
            parts[use.parameter].append(routing[_site(use)].carry(rows, memory_limit))
        rest = _loose_columns(trace, loose, layout.eps, memory_limit) if loose else None
        blocks = rest.matrix.split([trace.leaves[index].numel() for index in loose], 1) if rest else []
        for index, block in zip(loose, blocks, strict=True):
            parts[index].append(Columns(block.unsqueeze(1), None))
        columns = [
            add_up(found) if found else _zeros(like, leaf) for found, leaf in zip(parts, trace.leaves, strict=True)
        ]

        jacobian = _operator(columns, count * sum(each.size for each in columns), memory_limit)
        if reference is not None:
            error = vector_norm(jacobian.transposed_times(probe).sub_(reference))
            jacobian.doubt = check.doubt(error, torch.zeros_like(error), vector_norm(reference), layout.eps)
            if rest is not None and rest.doubt is not None:
                jacobian.doubt = jacobian.doubt.maximum(rest.doubt)
        return jacobian

    def _schedule(self, key: Hashable, passes: Passes, layout: Layout) -> _Schedule:
        schedule = self._last = self._schedules[key] = self._schedules.pop(key, _Schedule())
        if len(self._schedules) > _REMEMBERED:
            del self._schedules[next(iter(self._schedules))]
        schedule.fresh = not schedule.hopeless and (not schedule.routings or schedule.failures >= 2)
        schedule.reuses = 0 if schedule.fresh else schedule.reuses + 1
        if schedule.fresh:
            plan = make_plan(passes, layout, schedule.colours)
            schedule.hopeless = plan is None
            if plan is not None:
                schedule.colours = plan.colours
                schedule.routings = [Routing(owners, len(passes.residuals)) for owners in plan.owners]
        return schedule


def _operator(columns: list[Columns], entries: int, memory_limit: int) -> Jacobian:
    # Products with factors are slower than with J itself where a residual owns several rows, as in a PDE.
    is_deep = any(each.left.shape[1] > 1 for each in columns)
    if entries > min(_SMALL * (128 if is_deep else 1), memory_limit / 64):
        return Factored(columns, memory_limit)
    jacobian = Dense("layers", torch.cat([contract(*each) for each in columns], 1), memory_limit)
    jacobian.factored = True
    return jacobian


def _entries(trace: Trace, uses: Sequence[Use], loose: Sequence[int], routing: dict[Site, Routing]) -> int:
    """About how many numbers the factors will hold."""
    per_row = sum(trace.leaves[index].numel() for index in loose)
    return trace.shape[0] * (per_row + sum(routing[_site(use)].depth * use.recipe.width for use in uses))


def _gradients(passes: Passes, colours: list[Tensor] | None) -> list[Tensor]:
    """Each site's output gradient, stacked by pass."""
    like = passes.residuals.detach()
    seeds: Iterable[Tensor] = [torch.ones_like(like)]
    if colours is not None:
        seeds = (torch.zeros_like(like).index_fill_(0, members, 1) for members in colours)
    stacks = []
    for site, found in zip(passes.sites, zip(*map(passes, seeds), strict=True), strict=True):
        if found[0] is None:  # Nothing flows here, whatever the seed.
            zeros = like.new_zeros(output_shape(site.node) or ())
            found = (zeros.T if site.by_columns else zeros,) * len(found)
        stacks.append(found[0][None] if len(found) == 1 else torch.stack(found))
    return stacks


def _own(rows: Rows, storages: set[int], dtype: torch.dtype) -> Rows:
    """A layer's input may itself be a parameter, which the trials will overwrite. A gain may meet another dtype."""
    left, right = rows
    if right is None:
        return Rows(left.to(dtype))
    return Rows(*(each.clone() if each.untyped_storage().data_ptr() in storages else each for each in (left, right)))


def _zeros(like: Tensor, leaf: Tensor) -> Columns:
    """The columns of a parameter that is not used, without the memory."""
    height = len(leaf) if leaf.ndim > 1 else 1
    zero = like.new_zeros(())
    return Columns(zero.expand(len(like), 1, height), zero.expand(len(like), 1, leaf.numel() // height))


def _loose_columns(trace: Trace, loose: Sequence[int], eps: float, memory_limit: int) -> Dense:
    """The columns of the parameters that are in no layer, by the general path."""
    trace = Trace(trace.residuals, [trace.leaves[index] for index in loose])
    rows, columns = trace.shape
    found = autograd.by_columns(trace, eps, memory_limit) if rows > 2 * columns else None
    return found or Dense("autograd", autograd.rows(trace, memory_limit), memory_limit)
