"""The sparse route from end to end: plan once, evaluate, and check every Jacobian against a backward pass."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import warn
from torchlm.jacobians import check
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.graph import nodes_under
from torchlm.jacobians.route import Reason, Route
from torchlm.jacobians.sparse.detection import Coloured, row_width
from torchlm.jacobians.sparse.gathers import Gathers, Unsuited
from torchlm.linear.sparse.matrix import BlockSparse

_FEWEST_COLUMNS = 100
_LEAST_COLOURED_WORK = 1e8  # m n². Below it, dense algebra is quicker than finding a pattern.
_WIDEST = 400
_SHARE = 5  # A sparse row has at most one column in so many.
_REMEMBERED = 8
_DENSE = Reason("each residual depends on too many of the parameters")
_UNCHECKED = Reason(
    "no sparse Jacobian reproduced the backward pass",
    "give any custom autograd.Function a backward that is itself differentiable",
)

Plan = Gathers | Coloured


class Sparse(Route):
    def __init__(self, insist: bool = False, given: Any = None) -> None:
        """If the user `insist`s on this route it is taken at any size, and a warning says why it does not apply.

        A pattern that is `given`, in CSR form, also has it taken at any size, and spares the search for one.
        """
        self.insist, self.given, self._any_size = insist, given, insist or given is not None
        self._plans: dict[Hashable, Plan] = {}
        self._refusals: dict[Hashable, Reason] = {}

    def may_apply(self, columns: int) -> bool:
        return columns >= _FEWEST_COLUMNS or self._any_size

    def jacobian(self, at: Evaluation) -> BlockSparse | None:
        self.declined, count = None, len(at.x)
        if not self.may_apply(count) or not at.graph.residuals.requires_grad:
            return None
        is_large = self._any_size or at.graph.shape[0] * count**2 >= _LEAST_COLOURED_WORK
        kind = count, len(nodes_under(at.graph.residuals)).bit_length(), is_large  # An adaptive solver's graph varies.
        if (found := self._refusals.get(kind)) is None:
            with torch.autograd.set_detect_anomaly(False):  # The NaNs that find a pattern are no anomaly.
                checked = self._checked(at, is_large)
            if isinstance(checked, BlockSparse):
                return checked
            found = checked
            # NaN derivatives, as at a rotation of zero, make every row seem dense at that point alone.
            if at.graph.pull_back(torch.ones_like(at.graph.residuals)).isfinite().all():
                self._refusals[kind] = found
        if self.insist:
            warn(f'jacobian="sparse" does not apply, because {found.why}; using "autograd"')
        self.declined = None if found is _DENSE and not self.insist else found
        return None

    def _checked(self, at: Evaluation, is_large: bool) -> BlockSparse | Reason:
        assert at.evaluator.layout is not None
        graph, shapes = at.graph, at.evaluator.layout.shapes
        (rows, columns), key = graph.shape, (shapes, len(at.x), at.x.dtype, at.x.device)
        widest = columns if self._any_size else min(columns // _SHARE, _WIDEST)
        before = self._plans.pop(key, None)
        if before is None and all(row_width(graph, rows * share // 3) > widest for share in (1, 2)):
            return _DENSE
        makers: list[Callable[[], Plan]] = [] if before is None else [lambda: before]
        if not isinstance(before, Coloured):
            makers += [partial(self._gathers, at, widest, by_products) for by_products in (False, True)]
        if before is None and self.given is not None:
            makers.append(partial(Coloured, self.given, graph.residuals.device, at.memory_limit))
        if is_large:
            earlier = before if isinstance(before, Coloured) else None
            makers.append(partial(Coloured.detected, graph, widest, at.memory_limit, earlier))
        probe = check.probe(rows, at.x.dtype, at.x.device)
        reference, reason = graph.pull_back(probe), _DENSE
        for make in makers:
            try:
                plan = make()
                jacobian = BlockSparse("sparse", plan.pattern, plan.values(graph), at.memory_limit, at.x)
            except Unsuited:
                reason = _DENSE
                continue
            except RuntimeError:  # An operation has no second derivative, or the graph has changed under the plan.
                reason = _UNCHECKED
                continue
            if _agrees(jacobian, probe, reference, at.evaluator.eps):
                self._remember(key, plan)
                return jacobian
            reason = _UNCHECKED
        return reason if is_large else _DENSE

    @staticmethod
    def _gathers(at: Evaluation, widest: int, by_products: bool) -> Gathers:
        assert at.evaluator.layout is not None
        plan = Gathers(at.graph, at.evaluator.layout.shapes, by_products)
        if plan.pattern.entries > widest * plan.pattern.shape[0]:
            raise Unsuited
        return plan

    def _remember(self, key: Hashable, plan: Plan) -> None:
        self._plans[key] = plan
        if len(self._plans) > _REMEMBERED:
            del self._plans[next(iter(self._plans))]
        if isinstance(plan, Gathers):
            self.taken = Reason(f"each residual gathers a few parameters, so {plan.passes} backward passes give J")
        else:
            self.taken = Reason(f"few columns share a residual, so {plan.passes} coloured products give J")


def _agrees(jacobian: BlockSparse, probe: Tensor, reference: Tensor, eps: float) -> bool:
    """It is read at once: a failure calls for a new plan, and the sparse solvers visit the host anyway."""
    ours = jacobian.transposed_times(probe)
    if (ours.isfinite() != reference.isfinite()).any():
        return not reference.isfinite().all() and not ours.isfinite().all()
    return not check.error(ours, reference, jacobian.diagonal().nan_to_num(0, 0).sqrt(), eps) > 1
