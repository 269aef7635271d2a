"""A curve at its solution, reduced to what its standard errors need."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchlm.inference.arrow import BlockInformation, Triangles
from torchlm.inference.covariance import Information, reduced, require_room_for_errors
from torchlm.inference.errors import Scatter, block_errors, errors_of
from torchlm.inference.restriction import Standing
from torchlm.jacobians.curves import Derivatives
from torchlm.jacobians.grouped import FEW_COLUMNS, Arrow
from torchlm.linear.operator import Jacobian
from torchlm.problem.curve import Curve
from torchlm.problem.space import Space

_FEW_ROWS = 256


class Run(Protocol):
    residuals: Tensor
    jacobian: Jacobian
    column_error: float
    cost: float

    @property
    def compiled(self) -> bool: ...

    @property
    def standing(self) -> Standing | None: ...


class Linearized(NamedTuple):
    """What the errors of a fit need of its model, at the solution."""

    residuals: Tensor
    cost: float
    rows: Tensor
    """A matrix of few rows with the same JᵀJ; or for many groups, one such matrix for each."""
    column_error: float
    eps: float
    means: Tensor | None
    """The prediction, if the noise depends on it."""
    standing: Standing | None = None

    @classmethod
    def of(cls, curve: Curve, derivatives: Derivatives, x: Tensor, run: Run | None) -> "Linearized":
        """The `run` that found x, if it is at hand, has its Jacobian."""
        data = curve.data
        if run is None:
            source = derivatives.source(curve)
            (residuals, jacobian), error, cost = source.checked(x), source.column_error, curve.cost(x).item()
        else:
            residuals, jacobian, error, cost = run.residuals, run.jacobian, run.column_error, run.cost
        means = curve.fitted(x).clone() if data.noise.known else None
        if means is not None and data.sigma_x is None and (scoring := data.noise.scoring(means)):
            jacobian = derivatives.of_prediction(curve, x, data.x, data.y).weighted(scoring[1].reshape(-1))
        standing = None if run is None else run.standing
        is_free = standing is None or standing.restricting is None
        arrow = Arrow.of(curve.space, jacobian) if x.numel() > FEW_COLUMNS and is_free else None
        if arrow is None:
            require_room_for_errors(x.numel(), x, derivatives.memory_limit)
        if arrow is not None:
            rows = Triangles.of(arrow, arrow.entries(jacobian)).matrices
        else:  # A kernel's Jacobian is finite, and nobody else holds it.
            is_small = run is not None and run.compiled and jacobian is run.jacobian and jacobian.shape[0] <= _FEW_ROWS
            rows = jacobian.dense() if is_small else reduced(jacobian)
        return cls(residuals, cost, rows, error, curve.eps, means, standing)

    def errors(
        self, space: Space, idle: Tensor, scatter: Scatter
    ) -> tuple[Information | BlockInformation, Any, Any, Any]:
        """As `errors_of` gives them. `idle` marks the parameters without effect."""
        if self.rows.ndim > 2:
            return block_errors(Triangles(self.rows, space), self.column_error, idle, scatter)
        return errors_of(self.rows, self.column_error, idle, scatter, self.standing and self.standing.restricting)
