"""The solver's options, checked once at the door."""

import copy
import math
from dataclasses import dataclass
from numbers import Integral

from torch import Tensor

from torchlm.basics.checks import check_choice, check_count, check_number
from torchlm.linear.choice import SOLVERS
from torchlm.problem.losses import LOSSES, Loss
from torchlm.solver.damping import RULES, DampingRule
from torchlm.solver.scaling import Scaling

JACOBIANS = ("auto", "jacrev", "jacfwd", "autograd", "layers", "sparse", "central")
SCALINGS = ("auto", "identity", "diagonal", "running_max")


@dataclass(frozen=True)
class Options:
    """See `LevenbergMarquardt` for their meaning. Internally `scaling` may be a `Scaling` or D, `loss` a `Loss`."""

    jacobian: str = "auto"
    solver: str = "auto"
    damping: str | DampingRule = "auto"
    scaling: str | Scaling | Tensor = "auto"
    tau: float | None = None
    geodesic: bool | str = False
    line_search: bool = False
    loss: str | Loss = "linear"
    f_scale: float = 1.0
    gtol: float | None = None
    xtol: float | None = None
    ftol: float | None = None
    max_trials: int = 30
    memory_limit: int | None = None
    loss_dim: int | None = None

    def __post_init__(self) -> None:
        check_choice("jacobian", self.jacobian, JACOBIANS)
        check_choice("solver", self.solver, ("auto", *SOLVERS))
        if isinstance(self.damping, str):
            check_choice("damping", self.damping, RULES)
        elif not isinstance(self.damping, DampingRule):
            raise TypeError(
                f"damping must be one of {', '.join(map(repr, RULES))} or an instance of a subclass of "
                f"torchlm.DampingRule, not {self.damping!r}; tau= sets the first μ"
            )
        if not isinstance(self.scaling, Scaling | Tensor):
            check_choice("scaling", self.scaling, SCALINGS)
        if not isinstance(self.loss, Loss):
            check_choice("loss", self.loss, LOSSES)
        if self.geodesic not in ("auto", True, False):
            raise ValueError(f'geodesic must be "auto", True or False, not {self.geodesic!r}')
        if self.line_search not in (True, False):
            raise ValueError(f"line_search must be True or False, not {self.line_search!r}")
        self._keep("geodesic", "auto" if self.geodesic == "auto" else bool(self.geodesic))
        self._keep("line_search", bool(self.line_search))
        for name in ("gtol", "xtol", "ftol"):
            if getattr(self, name) is not None:
                self._keep(name, check_number(name, getattr(self, name)))
        for name in ("f_scale",) if self.tau is None else ("tau", "f_scale"):
            self._keep(name, check_number(name, getattr(self, name), positive=True))
        self._keep("max_trials", check_count("max_trials", self.max_trials))
        if self.memory_limit is not None:
            limit = check_number("memory_limit (bytes)", self.memory_limit, positive=True)
            self._keep("memory_limit", math.ceil(limit))
        if self.loss_dim is not None:
            if isinstance(self.loss_dim, bool) or not isinstance(self.loss_dim, Integral):
                raise ValueError(
                    f"loss_dim must be an axis of the residuals, such as -1, or None, not {self.loss_dim!r}"
                )
            self._keep("loss_dim", int(self.loss_dim))

    def resolved(self, scaling: str | Scaling, geodesic: bool) -> "Options":
        """With these in place of "auto". An optimizer asks at every step, so the checks are not repeated."""
        options = copy.copy(self)
        for name, value in (("scaling", scaling), ("geodesic", geodesic)):
            if isinstance(given := getattr(self, name), str) and given == "auto":
                options._keep(name, value)
        return options

    def _keep(self, name: str, value: object) -> None:
        """As a plain Python value, which a checkpoint can hold."""
        object.__setattr__(self, name, value)

    @property
    def first_tau(self) -> float:
        """τ for a dense Jacobian."""
        return 1e-3 if self.tau is None else self.tau

    @property
    def rule(self) -> DampingRule:
        return RULES[self.damping] if isinstance(self.damping, str) else self.damping

    @property
    def robust_loss(self) -> Loss | None:
        loss = LOSSES[self.loss] if isinstance(self.loss, str) else self.loss
        return loss and loss._replace(scale=self.f_scale)
