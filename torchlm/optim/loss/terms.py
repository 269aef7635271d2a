"""The operations that a loss may sum, each as residuals whose half sum of squares it is, up to a constant.

To support another, add a reader to `_READERS`.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.nn.functional import logsigmoid

from torchlm.basics.tolerances import half_digits
from torchlm.basics.torch_private import output_shape, saved
from torchlm.jacobians import check
from torchlm.jacobians.graph import Graph, leaf_id
from torchlm.jacobians.layout import real
from torchlm.optim.loss.weights import PRODUCTS, RESHAPES, Dependence, Edge, operation, pass_down
from torchlm.residuals import deviance

_MEAN = 1  # torch's code for reduction="mean"
_LEAST_LOG = -100.0  # `binary_cross_entropy` clamps its logarithms here.


class Unreadable(Exception):
    """An operation is in the way. The argument describes it."""


class Squares(NamedTuple):
    """Σ w·½d², or Σ w·huber(d) if `delta` is finite."""

    base: Tensor
    weights: Tensor
    delta: float = math.inf

    def residuals(self) -> Tensor:
        base, weights = self.base, self.weights
        if base.is_complex():
            base, weights = real(base), weights.unsqueeze(-1)
        if self.delta < math.inf:  # Beyond δ this is ±√(2δ|d| − δ²).
            ratio = (base / self.delta).abs().clamp(min=1)
            base = base * (2 * ratio - 1).sqrt() / ratio
        return base * weights.to(base.dtype).sqrt()

    def information(self) -> Tensor:
        """The residuals before any robust loss."""
        return self._replace(delta=math.inf).residuals()


class Likelihood(NamedTuple):
    """−Σ w log p, for probabilities p that sum to 1 along `dim`. `base` is log p."""

    base: Tensor
    weights: Tensor
    dim: int

    @property
    def totals(self) -> Tensor:
        """The weight of each sample."""
        return self.weights.sum(self.dim, keepdim=True).to(self.base.dtype)

    def residuals(self) -> Tensor:
        """Those of `torchlm.residuals.cross_entropy`. They leave out the entropy of the targets."""
        totals = self.totals
        targets = self.weights.to(totals.dtype) / torch.where(totals > 0, totals, 1)
        return deviance(self.base.exp(), targets, self.base) * totals.sqrt()

    def information(self) -> Tensor:
        """2√p, whose JᵀJ is Fisher's information."""
        return (self.base / 2).exp() * (2 * self.totals.sqrt())


Term = Squares | Likelihood


def name_of(node: Node) -> str:
    """As a user would write it."""
    if leaf_id(node) is not None:
        return "a term that is linear in the parameters"
    if not node.name()[-1].isdigit():
        return f"`{node.name().rpartition(':')[2].removesuffix('Backward')}`"
    name = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", operation(node)).lower().removeprefix("linalg_")
    return f"`{name}`" + {"abs": " (as in `l1_loss`)", "addmm": " (a linear layer)"}.get(name, "")


def _saved(node: Node, *names: str) -> list[Any]:
    if (found := saved(node, *names)) is None:
        raise Unreadable(f"{name_of(node)}, which this version of torch does not show")
    return found


def _axis(dim: int, ndim: int) -> int:
    """torch hands back a negative axis as an unsigned integer."""
    return (dim - 2**64 if dim >= 2**63 else dim) % max(ndim, 1)


def _each(weight: Tensor, reduction: int, like: Tensor, factor: int = 1) -> Tensor:
    """The weight of each entry of a loss function that reduces them itself."""
    return (weight / ((max(like.numel(), 1) if reduction == _MEAN else 1) / factor)).expand(like.shape)


def _spread(node: Node, weight: Tensor, like: Tensor) -> tuple[Tensor, list[int]]:
    """For a reduction of `like`: the weight of the result that each entry goes to, and the axes."""
    axes = [_axis(dim, like.ndim) for dim in (saved(node, "dim") or [None])[0] or range(like.ndim)]
    shape = [1 if axis in axes else length for axis, length in enumerate(like.shape)]
    return weight.reshape(shape).expand(like.shape), axes


def _core(edge: Edge, like: Tensor, passes: Callable[[Node], bool], depends: Dependence) -> tuple[Edge, Tensor | None]:
    """What lies under some constant factors, and their product. That is None if they broadcast it."""
    ((core, factor),) = pass_down(edge, torch.ones_like(like), passes, depends)[0].items()
    return core, factor if factor.numel() == like.numel() else None


def _squares_of(base: Tensor, weights: Tensor, depends: Dependence) -> Squares:
    """A length has a kink at 0 and hides the directions of its vector, so its components take its place."""
    if (node := base.grad_fn) is None or not (depends.is_scaling(node) or operation(node) in _LENGTHS):
        return Squares(base, weights)
    (node, _), factor = _core((node, base.output_nr), base, depends.is_scaling, depends)
    if factor is None or (kind := operation(node)) not in _LENGTHS:
        return Squares(base, weights)
    scaled = weights.reshape(factor.shape) * factor.square()
    if kind == "Std":
        return _variance(node, scaled / 2, depends, ())
    if kind == "Abs":
        return _squares_of(_saved(node, "self")[0], scaled, depends)
    vectors, order = _saved(node, "self", _LENGTHS[kind])
    if order not in (2, None):
        return Squares(base, weights)
    vectors = vectors - _saved(node, "other")[0] if kind == "Dist" else vectors
    return _squares_of(vectors, _spread(node, scaled, vectors)[0], depends)


_LENGTHS = {"Abs": "", "Std": "", "LinalgVectorNorm": "ord", "Norm": "p", "Dist": "p"}


def _power(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Term:
    base, exponent = _saved(node, "self", "exponent")
    if isinstance(exponent, Tensor):
        if depends(node.next_functions[1][0]) or exponent.numel() != 1:
            raise Unreadable("`pow` with a variable exponent")
        exponent = exponent.item()
    if exponent < 2 or exponent % 2 or base.is_complex():
        raise Unreadable("`pow` of a complex number" if base.is_complex() else f"`pow` with exponent {exponent:g}")
    weights = 2 * weight.reshape(base.shape)
    return _squares_of(base, weights, depends) if exponent == 2 else Squares(base ** (exponent // 2), weights)


def _product(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Term:
    """Of two multiples of one tensor, as in `r * r`, `w * r * r`, `r @ r` and `r * r.conj()`."""
    kind, (first, second) = operation(node), (edge for _, edge in depends.edges(node))
    left, right = _saved(
        node, "self", {"Mul": "other", "Vdot": "other", "Dot": "tensor", "Mv": "vec"}.get(kind, "mat2")
    )
    if kind == "Mul" and first == second and not right.is_complex():
        return _squares_of(right, 2 * weight, depends)
    problem = Unreadable(f"{name_of(node)} of two different tensors that depend on the parameters")
    sums = weight.numel() * (1 if kind == "Mul" else left.shape[-1])
    if not left.numel() == right.numel() == sums:
        raise problem

    def passes(each: Node) -> bool:
        return depends.is_scaling(each) or operation(each) in RESHAPES or operation(each) == "Conj"

    (core, above), (other, below) = _core(first, left, passes, depends), _core(second, right, passes, depends)
    if above is None or below is None:
        raise problem
    below = below.real.reshape(right.shape)
    ratio = torch.where(below == 0, 0, above.real.reshape(right.shape) / below)
    left, mirrored = left.reshape(right.shape) * (below != 0), right if kind == "Vdot" else right.conj()
    if not _agree(left.detach(), ratio * mirrored.detach()):
        raise problem
    if core != other:  # Written out twice, as in (a − b) * (a − b); or equal at this point only.
        seed = check.probe(real(right).numel(), ratio.dtype, ratio.device).view(real(right).shape)
        if not _agree(*(Graph(real(each), leaves).pull_back(seed) for each in (left, ratio * mirrored))):
            raise problem
    weights = 2 * weight.real * ratio
    if kind != "Mul" and right.ndim > 1:  # A column, whose samples the layers' route expects on the first axis.
        right, weights = right.squeeze(-1), weights.squeeze(-1)
    return Squares(right, weights)


def _agree(first: Tensor, second: Tensor) -> bool:
    """NaN agrees with anything: such a trial is to be rejected, and is no error."""
    return not (first - second).norm() > half_digits(torch.finfo(first.dtype).eps) * first.norm()


def _variance(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Squares:
    values, correction = _saved(node, "self", "correction")
    weights, axes = _spread(node, weight, values)
    freedom = values.numel() // weight.numel() - (1 if correction is None else correction)
    return Squares(values - values.mean(axes, keepdim=True), 2 * weights / freedom)


def _difference(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Term:
    prediction, target, reduction = _saved(node, "self", "target", "reduction")
    base, kind = prediction - target, operation(node)
    if kind == "MseLoss":
        return Squares(base, _each(weight, reduction, base, 2))
    weights = _each(weight, reduction, base)
    if not (delta := _saved(node, "delta" if kind == "HuberLoss" else "beta")[0]) > 0:
        raise Unreadable("`smooth_l1_loss` with beta=0")
    return Squares(base, weights if kind == "HuberLoss" else weights / delta, delta)


def _log_softmax(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Term:
    logarithms, dim = _saved(node, "result", "dim")
    return Likelihood(logarithms, -weight, _axis(dim, logarithms.ndim))


def _log(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Term:
    if operation(below := depends.edges(node)[0][1][0]) != "Softmax":
        raise Unreadable(name_of(node))
    probabilities, dim = _saved(below, "result", "dim")
    return Likelihood(probabilities.log(), -weight, _axis(dim, probabilities.ndim))


def _binary(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Term:
    """Two classes, on a new last axis."""
    output, target, scale, reduction = _saved(node, "self", "target", "weight", "reduction")
    if [slot for slot, _ in depends.edges(node)] != [0]:
        raise Unreadable(f"{name_of(node)} with a target that depends on the parameters")
    target = target.detach()
    if operation(node) == "BinaryCrossEntropyWithLogits":
        logarithms, (positive,) = logsigmoid(torch.stack([output, -output], -1)), _saved(node, "pos_weight")
    else:
        both, positive = torch.stack([output, 1 - output], -1), None
        logarithms = both.clamp(min=torch.finfo(both.dtype).tiny).log().masked_fill(both == 0, _LEAST_LOG)
    weights = _each(weight, reduction, output) * (1 if scale is None else scale.detach())
    shares = torch.stack([target if positive is None else target * positive.detach(), 1 - target], -1)
    return Likelihood(logarithms, weights.unsqueeze(-1) * shares, output.ndim)


_READERS: dict[str, Callable[[Node, Tensor, Dependence, Sequence[Tensor]], Term]] = {
    "Pow": _power,
    **dict.fromkeys(PRODUCTS, _product),
    **dict.fromkeys(("MseLoss", "HuberLoss", "SmoothL1Loss"), _difference),
    "Var": _variance,
    "LogSoftmax": _log_softmax,
    "Log": _log,
    **dict.fromkeys(("BinaryCrossEntropy", "BinaryCrossEntropyWithLogits"), _binary),
}


def term_of(node: Node, weight: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> Term:
    """The term that a node's output makes, under a weight for each of its entries."""
    if (reader := _READERS.get(operation(node))) is None or output_shape(node) is None:
        raise Unreadable(name_of(node))
    return reader(node, weight, depends, leaves)
