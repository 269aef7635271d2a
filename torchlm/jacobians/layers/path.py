"""The layer path from end to end: find the layers, plan the passes, assemble the factors, and check the result."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.linalg import vector_norm

from torchlm.basics.checks import warn
from torchlm.basics.torch_private import output_shape
from torchlm.jacobians import autograd, check
from torchlm.jacobians.evaluator import Evaluation, Function
from torchlm.jacobians.graph import Graph, nodes_under
from torchlm.jacobians.layers.assembly import Routing, add_up
from torchlm.jacobians.layers.columns import Columns, contract
from torchlm.jacobians.layers.expressions import chained
from torchlm.jacobians.layers.factored import Factored
from torchlm.jacobians.layers.gram import transposed_block
from torchlm.jacobians.layers.ownership import MANY_SITES, Passes, Site, make_plan
from torchlm.jacobians.layers.plan import Plan
from torchlm.jacobians.layers.uses import Rows, Use, Uses, find_uses
from torchlm.jacobians.layout import Layout
from torchlm.jacobians.route import Origin, Reason, Route
from torchlm.linear.operator import Dense, Jacobian

_SHARE = 0.5  # of the memory limit, for the factors
_SMALL = 2**17  # entries; a smaller J is formed outright, since each operation on factors then costs more than it saves
_REMEMBERED = 8
_PASS = 16  # A pass over the sites of a deep graph costs as much as so many that autograd takes together.
_NO_LAYERS = "no parameter belongs to a layer that it knows"
_MIXED = "the rows of a layer feed many residuals each, as under an ODE solver or batch norm in training"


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


class Layers(Route):
    """Remembers plans from step to step."""

    taken = Reason("it belongs to a layer")

    def __init__(self, insist: bool = False) -> None:
        """If the user `insist`s on this route, a warning says why it does not apply."""
        self.insist, self.general = insist, autograd.Autograd()
        self._schedules: dict[Hashable, _Schedule] = {}
        self._last = _Schedule()
        self._read_well, self._misread = set[Hashable](), set[Hashable]()
        self._on_trial: Hashable | None = None
        self._too_deep: set[Hashable] = set()
        self._plan: Plan | None = None
        self._is_futile = False

    def jacobian(self, at: Evaluation) -> Jacobian | None:
        if self._is_futile or not at.graph.residuals.requires_grad:
            return None
        assert at.evaluator.layout is not None
        if isinstance(found := self._assemble(at.graph, at.evaluator.layout, at.memory_limit), Jacobian):
            return found
        self.declined = Reason(found)
        # Unlike a closure, a function of one vector computes the same thing at every step.
        self._is_futile = found is _NO_LAYERS and isinstance(at.evaluator, Function) and not self.insist
        if self.insist:
            warn(f'jacobian="layers" does not apply, because {found}; using "autograd"')
        return None

    def distrust(self) -> None:
        """The last Jacobian failed its check. Plan again; if the plan was new, give up on this kind of graph."""
        self._plan = None
        if self._on_trial is not None:
            self._misread.add(self._on_trial)
            return
        schedule = self._last
        schedule.hopeless, schedule.routings = schedule.fresh, []
        schedule.failures = schedule.failures + 1 if schedule.reuses == 1 else 0

    def _assemble(self, graph: Graph, layout: Layout, memory_limit: int) -> Jacobian | str:
        """The Jacobian, unconfirmed until its check is read; or the reason why this path does not apply."""
        if layout.shapes in self._too_deep:
            return _MIXED
        nodes = nodes_under(graph.residuals)
        uses, expressions, loose = self._find_uses(nodes, graph)
        exceptions = dict.fromkeys(loose, Origin("autograd", "it has a hook, or is used outside the known layers"))
        chain = Origin("layers", "it makes the weight of a layer, through which the chain rule is applied")
        self.exceptions = exceptions | {index: chain for own in expressions.values() for index in own}
        if not uses:
            return _NO_LAYERS
        placed = [(use, _site(use)) for use in uses]
        sites = list(dict.fromkeys(site for _, site in placed))
        passes = Passes(graph.residuals, sites)
        like, count = graph.residuals.detach(), graph.residuals.numel()
        kind = len(nodes), len(sites), like.dtype, like.device
        proven = self._plan is not None and self._plan.is_rowwise and kind not in self._misread
        colours: list[Tensor] | None = None
        if proven:
            routing = dict.fromkeys(sites, Routing(None, count))
        else:
            key = layout.shapes, len(nodes), *(site.height for site in sites), like.device
            schedule = self._schedule(key, passes, layout, count if self.insist else min(graph.shape) // _PASS)
            if schedule.hopeless:
                if len(sites) > MANY_SITES and not self.insist:  # An adaptive solver has another graph at every step.
                    self._too_deep.add(layout.shapes)
                return _MIXED
            routing, colours = dict(zip(sites, schedule.routings, strict=True)), schedule.colours
        dense = {*loose, *(index for own in expressions.values() for index in own)}
        per_row = sum(graph.leaves[index].numel() for index in dense)
        per_row += sum(routing[site].depth * use.recipe.width for use, site in placed)
        if count * per_row * like.element_size() > _SHARE * memory_limit:
            return "its factors do not fit in memory_limit"

        # A proof rests on what each node is taken to mean, so it too is checked once.
        self._on_trial = kind if proven and kind not in self._read_well else None
        probe = None if proven and self._on_trial is None else check.probe(count, like.dtype, like.device)
        reference = None if probe is None else graph.pull_back(probe)
        gradients = dict(zip(sites, _gradients(passes, colours), strict=True))
        parts: dict[int | Node, list[Columns]] = defaultdict(list)
        storages = {leaf.untyped_storage().data_ptr() for leaf in graph.leaves}
        for use, site in placed:
            rows = _own(use.recipe.rows(gradients[site]), storages, like.dtype)
            if use.transposed and rows.right is not None:
                rows = Rows(rows.right, rows.left)
            parts[use.weight].append(routing[site].carry(rows, memory_limit))
        for weight, own in expressions.items():
            found = chained(add_up(parts.pop(weight)), weight, [graph.leaves[index] for index in own], memory_limit)
            for index, each in zip(own, found, strict=True):
                parts[index].append(each)
        others = Graph(graph.residuals, [graph.leaves[index] for index in loose])
        rest = self.general.dense(others, layout.eps, memory_limit) if loose else None
        blocks = rest.matrix.split([graph.leaves[index].numel() for index in loose], 1) if rest else []
        for index, block in zip(loose, blocks, strict=True):
            parts[index].append(Columns(block.unsqueeze(1), None))
        columns = [
            add_up(parts[index]) if parts[index] else _zeros(like, leaf) for index, leaf in enumerate(graph.leaves)
        ]
        jacobian = _operator(columns, count * sum(each.size for each in columns), memory_limit)
        if probe is not None and reference is not None:
            sizes = [each.size for each in columns]
            pair = jacobian.transposed_times(probe).sub_(reference), reference
            errors, norms = (torch.stack([vector_norm(part) for part in each.split(sizes)]) for each in pair)
            jacobian.check_error = check.error(errors, torch.zeros_like(errors), norms, layout.eps)
            if self._on_trial is not None:
                self._read_well.add(kind)
            if rest is not None and rest.check_error is not None:
                jacobian.check_error = jacobian.check_error.maximum(rest.check_error)
        return jacobian

    def _find_uses(self, nodes: Sequence[Node], graph: Graph) -> Uses:
        if self._plan is None or (found := self._plan.uses_in(nodes, graph.leaves)) is None:
            found = find_uses(nodes[0], graph.leaves)
            is_kept = found.uses and not found.expressions
            self._plan = Plan(nodes, graph.leaves, found, len(graph.residuals)) if is_kept else None
        return found

    def _schedule(self, key: Hashable, passes: Passes, layout: Layout, most_colours: int) -> _Schedule:
        schedule = self._last = self._schedules[key] = self._schedules.pop(key, _Schedule())
        if len(self._schedules) > _REMEMBERED:
            del self._schedules[next(iter(self._schedules))]
        schedule.fresh = not schedule.hopeless and (not schedule.routings or schedule.failures >= 2)
        schedule.reuses = 0 if schedule.fresh else schedule.reuses + 1
        if schedule.fresh:
            plan = make_plan(passes, layout, most_colours, schedule.colours)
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
    # JᵀJ is faster with the rows innermost, which only a large J repays.
    matrix = transposed_block(columns).T if entries > _SMALL else torch.cat([contract(*each) for each in columns], 1)
    jacobian = Dense("layers", matrix, memory_limit)
    jacobian.factored = True
    return jacobian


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
            found = (zeros.flatten(0, -2).T if site.by_columns else zeros,) * len(found)
        stacks.append(found[0][None] if len(found) == 1 else torch.stack(found))
    return stacks


def _own(rows: Rows, storages: set[int], dtype: torch.dtype) -> Rows:
    """A layer's input may itself be a parameter, which the trials will overwrite. A layer may have another dtype."""
    left, right = rows
    if right is None:
        return Rows(left.to(dtype))
    return Rows(*(each.to(dtype, copy=each.untyped_storage().data_ptr() in storages) for each in (left, right)))


def _zeros(like: Tensor, leaf: Tensor) -> Columns:
    """The columns of a parameter that is not used, without the memory."""
    height = len(leaf) if leaf.ndim > 1 else 1
    zero = like.new_zeros(())
    return Columns(zero.expand(len(like), 1, height), zero.expand(len(like), 1, leaf.numel() // height))
