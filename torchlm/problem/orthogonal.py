"""Errors in x: orthogonal distance regression (Boggs, Byrd and Schnabel, 1987) by variable projection.

Each point has its own true predictors z. With u = (z − x)/σₓ and e the weighted residual at z, it costs ½(e² + ‖u‖²).
The best z is found for all points at once by Newton's method, which leaves one residual per point, the signed distance
r = ±√(e² + ‖u‖²), as a function of the model's parameters alone. As the cost is stationary in z, ∂r/∂θ = (∂e/∂θ)/s with
s² = 1 + ‖∂e/∂u‖². So JᵀJ is the Schur complement of the full problem, and gives the same covariance.

Arrays have the points on their last axis: z is (d, P), and e is (q, P) for q real outputs at each point.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, agree, named_predictors, refuse
from torchlm.basics.checks import suggestion
from torchlm.basics.tolerances import central_increment, half_digits
from torchlm.problem.data import Data

_ITERATIONS = 50
_BACKTRACKS = 8
_LEAST_CURVATURE = 0.1  # of Gauss-Newton's


def _parts(tree: Any) -> list[Any]:
    return list(tree.values()) if isinstance(tree, dict) else list(tree) if isinstance(tree, tuple) else [tree]


def _nested_like(tree: Any, parts: list[Any]) -> Any:
    if isinstance(tree, dict):
        return dict(zip(tree, parts, strict=True))
    return tuple(parts) if isinstance(tree, tuple) else parts[0]


def _by_predictor(x: Any, sigma_x: Any) -> list[Any]:
    """One entry for each part of x."""
    is_named = isinstance(sigma_x, Mapping) or hasattr(sigma_x, "columns")
    if isinstance(x, dict) and is_named:
        for key in (key for key in sigma_x if key not in x):
            raise ValueError(f"sigma_x names {key!r}, which x lacks{suggestion(key, map(str, x))}")
        return [sigma_x[key] if key in sigma_x else None for key in x]  # noqa: SIM401
    if isinstance(x, dict) or is_named:
        raise TypeError("sigma_x must be a dict by the name of each uncertain predictor if, and only if, x has names")
    if not isinstance(x, tuple):
        return [sigma_x]
    if isinstance(sigma_x, tuple | list) and len(sigma_x) == len(x):
        return list(sigma_x)
    if getattr(sigma_x, "ndim", isinstance(sigma_x, tuple | list)):
        raise ValueError(
            f"x has {len(x)} predictors, so sigma_x must be a tuple of as many, with None for an exact one"
        )
    return [sigma_x if getattr(part, "ndim", 0) else None for part in x]


def with_sigma_x(data: Data, sigma_x: Any, kind: Kind) -> Data:
    """Give each predictor its standard deviations, in its own shape. They may yet hold NaN."""
    found: list[Tensor | None] = []
    names = {id(part): name for name, part in named_predictors(data.x, "sigma_x").items()}
    for part, given in zip(_parts(data.x), _by_predictor(data.x, sigma_x), strict=True):
        name = names.get(id(part), "sigma_x")
        sigma = None if given is None else kind.take(given, name, real=True)
        if sigma is not None:
            refuse(sigma < 0, f"{name} is negative", "give standard deviations, with 0 for an exact value")
        if sigma is None or not (sigma != 0).any():
            found.append(None)
            continue
        if not isinstance(part, Tensor) or part.is_complex() or not part.ndim or data.row_axis(part) is None:
            raise ValueError(f"{name} needs a real predictor with a value for each point of {data.y_name}")
        if sigma.ndim == 1 and part.ndim == 2 and data.row_axis(part) == 1 and len(sigma) == len(part):
            sigma = sigma[:, None]  # One for each predictor.
        fits = all(size in (1, full) for size, full in zip(sigma.shape[::-1], part.shape[::-1], strict=False))
        if not fits or sigma.ndim > part.ndim:
            raise ValueError(
                f"{name} has shape {tuple(sigma.shape)} but its predictor has shape {tuple(part.shape)}; give one "
                "number, or one for each point"
            )
        found.append(sigma.expand(part.shape))
    return replace(data, sigma_x=_nested_like(data.x, found)) if any(each is not None for each in found) else data


class FootPoints(NamedTuple):
    """The nearest points on the curve."""

    z: Tensor
    residuals: Tensor
    """In the shape of y."""
    weights: Tensor
    """∂r/∂e for each point, if it has one output."""


class Displacements:
    """The uncertain predictors of some data, as one matrix."""

    def __init__(self, data: Data) -> None:
        self.data = data
        pairs = enumerate(zip(_parts(data.x), _parts(data.sigma_x), strict=True))
        self._uncertain = {place: pair for place, pair in pairs if pair[1] is not None}
        each_point = all(data.axis_of(part) is not None for part, _ in self._uncertain.values())
        self.count = data.y.numel() if each_point else len(data.y)
        self.outputs = data.y.numel() // self.count * (1 + data.y.is_complex())
        self.x, self.sigma = (torch.cat([self._rows(pair[k]) for pair in self._uncertain.values()]) for k in (0, 1))
        self.precision = torch.where(self.sigma > 0, 1 / self.sigma.masked_fill(self.sigma == 0, 1), 0)
        """1/σ, and 0 for a value that is exact, and so never moves."""

    def _rows(self, part: Tensor) -> Tensor:
        return part.reshape(-1, self.count) if self.data.row_axis(part) else part.reshape(self.count, -1).T

    def predictors(self, z: Tensor) -> Any:
        """As the model takes them."""
        parts, sizes = _parts(self.data.x), [part.numel() // self.count for part, _ in self._uncertain.values()]
        for place, rows in zip(self._uncertain, z.split(sizes), strict=True):
            parts[place] = (rows if self.data.row_axis(parts[place]) else rows.T).reshape(parts[place].shape)
        return _nested_like(self.data.x, parts)

    def by_point(self, residuals: Tensor) -> Tensor:
        residuals = torch.view_as_real(residuals.resolve_conj()) if residuals.is_complex() else residuals
        return residuals.reshape(self.count, -1).T

    def errors(self, predict: Callable[[Any], Tensor], z: Tensor) -> Tensor:
        return self.by_point(self.data.noise.residuals(predict(self.predictors(z))))

    def squares(self, errors: Tensor, z: Tensor) -> Tensor:
        return _total(errors.square()) + _total(((z - self.x) * self.precision).square())

    def is_pointwise(self, predict: Callable[[Any], Tensor]) -> bool:
        """Whether moving half of the points, at random, leaves the others' predictions as they are."""
        random = torch.Generator().manual_seed(0)
        moved = (torch.randperm(self.count, generator=random, device="cpu") % 2 == 0).to(self.x.device)
        before = self.errors(predict, self.x)
        return all(
            agree(before[:, ~half], self.errors(predict, self.x + self.sigma * half)[:, ~half], half_digits)
            for half in (moved, ~moved)
        )

    def foot_points(self, predict: Callable[[Any], Tensor], eps: float) -> FootPoints:
        """`predict` takes predictors, and `eps` is its precision. Each search starts at the point itself."""
        z, errors = self.x, self.errors(predict, self.x)
        squares, stuck = _total(errors.square()), torch.zeros_like(z[0], dtype=torch.bool)
        size = _total(self.by_point(self.data.noise.whiten(self.data.y)).abs())
        increments = torch.maximum(10 * central_increment(eps) * self.sigma, 16 * eps * z.abs()) * self.sigma.sign()
        for _ in range(_ITERATIONS):
            slopes, bends = self._derivatives(predict, z, errors, increments)
            gradient = _total(slopes * errors, 1) + (z - self.x) * self.precision
            step = _newton(slopes, bends, gradient)
            noise = (
                4
                * eps
                * (squares + squares.sqrt() * (size + _total(_total(slopes.abs(), 1) * z.abs() * self.precision)))
            )
            far = _total(gradient * step) > noise + (eps * size).square()
            if not (going := far & ~stuck).any():
                break
            step = (step * self.sigma).nan_to_num_(0, 0, 0)
            for _ in range(_BACKTRACKS):
                trial = torch.where(going, z - step, z)
                reached = self.squares(there := self.errors(predict, trial), trial)
                better = going & (reached < squares)
                z, errors, squares = trial.where(better, z), there.where(better, errors), reached.where(better, squares)
                if not (going := going & ~better).any():
                    break
                step = step / 4
            stuck |= going
        return self._distances(z, errors, squares, slopes, far)

    def _derivatives(
        self, predict: Callable[[Any], Tensor], z: Tensor, errors: Tensor, increments: Tensor
    ) -> tuple[Tensor, Tensor]:
        """∂e/∂u, (d, q, P), and e·∂²e/∂u², (d, P). Differences serve any model, as r is stationary in their error."""
        slopes, bends = [], []
        for j in range(len(z)):
            chords = []
            for sign in (1, -1):
                moved = z.clone()
                moved[j] += sign * increments[j]
                chords.append((self.errors(predict, moved) - errors) / ((moved[j] - z[j]) * self.precision[j]))
            up, down = chords
            slope = (up + down) / 2
            if not slope.sum().isfinite():  # The domain may end on one side, and an exact value does not move.
                slope = slope.where(slope.isfinite(), up.where(up.isfinite(), down)).nan_to_num(0, 0, 0)
            slopes.append(slope)
            bends.append((_total(errors * (up - down)) / (increments[j] * self.precision[j])).nan_to_num_(0, 0, 0))
        return torch.stack(slopes), torch.stack(bends)

    def _distances(self, z: Tensor, errors: Tensor, squares: Tensor, slopes: Tensor, far: Tensor) -> FootPoints:
        """With several outputs, r = (I + GGᵀ)^(−½) (e − Gu) for G = ∂e/∂u, at the length of the distance."""
        y, along = self.data.y, errors - _total(slopes * ((z - self.x) * self.precision)[:, None])
        if self.outputs == 1:
            residuals = squares.sqrt().copysign(along[0])
            # At a kink or at the end of the domain the cost is not stationary, and only ∂r²/∂e = 2e holds.
            weights = torch.where(far, errors[0] / residuals, (1 + _total(slopes[:, 0].square())).rsqrt())
            return FootPoints(z, residuals.view(y.shape), weights)
        spread = torch.einsum("dip,djp->pij", slopes, slopes)
        spread.diagonal(dim1=1, dim2=2).add_(1)
        residuals = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(spread).L, along.T[..., None], upper=False)
        residuals = torch.nn.functional.normalize(residuals[..., 0], eps=torch.finfo(z.dtype).tiny)
        residuals = (residuals * squares.sqrt()[:, None]).contiguous()
        residuals = torch.view_as_complex(residuals.view(-1, 2)) if y.is_complex() else residuals
        return FootPoints(z, residuals.view(y.shape), torch.ones_like(squares))


def _total(values: Tensor, axis: int = 0) -> Tensor:
    return values.squeeze(axis) if values.shape[axis] == 1 else values.sum(axis)


def _newton(slopes: Tensor, bends: Tensor, gradient: Tensor) -> Tensor:
    """The step in u, without mixed second derivatives, and with a curvature that is kept positive."""
    if len(slopes) == 1:
        plain = 1 + _total(slopes.square(), 1)
        return gradient / torch.maximum(plain + bends, _LEAST_CURVATURE * plain)
    hessian = torch.einsum("iqp,jqp->pij", slopes, slopes) + (1 + bends).clamp(min=_LEAST_CURVATURE).T.diag_embed()
    return torch.linalg.solve_ex(hessian, gradient.T).result.T
