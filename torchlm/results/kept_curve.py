"""The problem of a finished fit: its numbers, and apart from them a snapshot of the user's functions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import real_vector, shaped_like
from torchlm.basics.kept import Kept
from torchlm.basics.tolerances import half_digits
from torchlm.basics.trees import map_arrays
from torchlm.problem.constraints import Rule
from torchlm.problem.curve import LARGE, Curve
from torchlm.problem.data import Data
from torchlm.problem.grouped import GroupedCurve
from torchlm.problem.names import ByKeyword
from torchlm.problem.probe import SAMPLE
from torchlm.problem.space import Space
from torchlm.problem.ties import Tied, Ties
from torchlm.solver.options import Options

_SINGLE = 8 * torch.finfo(torch.float32).eps
"""A float32 constant rounds a lone parameter that it multiplies, but not the solver's copies of that parameter."""
_NOISY = 4
"""How many times its difference from itself a model with random draws may differ from what it was."""
_TIES = "the functions in tied="
_NO_TIES = Kept({}, _TIES)


def changed(what: str = "the model") -> ValueError:
    return ValueError(
        f"{what} has changed since this fit was made, through an array, an object or a file that it reads; restore "
        "that, or fit again. The parameters, their errors and the report are not affected"
    )


def _parts(x: Any) -> dict[Any, Any]:
    return dict(enumerate(x)) if isinstance(x, tuple) else x if isinstance(x, dict) else {}


def _with_parts(x: Any, parts: dict[Any, Any]) -> Any:
    whole = _parts(x) | parts
    return x if not parts else tuple(whole.values()) if isinstance(x, tuple) else whole


@dataclass(frozen=True)
class KeptCurve:
    data: Data
    """With None for the parts of x that are no arrays."""
    space: Space
    """Without its ties and constraints, and with the solution as its start."""
    names: list[str]
    """Of all the parameters, in the model's order."""
    model: Kept
    """The user's function, and the parts of x that are no arrays."""
    keywords: list[str]
    ties: Kept
    prefers_numpy: bool
    options: Options
    is_plain: bool
    """Whether a faster form of the model failed the check at the answer."""
    constraints: Kept | None = None
    """Each `Rule`, as a tuple."""

    @classmethod
    def of(cls, curve: Curve, x: Tensor, options: Options, is_plain: bool) -> "KeptCurve":
        model, data, ties = curve.model, curve.data, curve.space.ties
        function = model.function.model if type(model.function) is Tied else model.function
        function, keywords = (function.model, function.keywords) if type(function) is ByKeyword else (function, ())
        others = {key: part for key, part in _parts(data.x).items() if not isinstance(part, Tensor | np.ndarray)}
        rules = curve.space.constraints and [tuple(each.rule) for each in curve.space.constraints.terms]
        return cls(
            replace(data, x=_with_parts(data.x, dict.fromkeys(others))) if others else data,
            replace(curve.space, start=x, ties=None, constraints=None),
            list(ties.names if ties else curve.space.names),
            Kept((function, others)),
            list(keywords),
            Kept(ties.functions, _TIES) if ties else _NO_TIES,
            model.is_numpy or model.has_numpy_fallback,
            options,
            is_plain,
            Kept(map_arrays(Tensor.detach, rules), "the constraints") if rules else None,
        )

    @property
    def tied(self) -> list[str]:
        return [name for name in self.names if name not in self.space.shapes]

    @cached_property
    def tied_space(self) -> Space:
        return replace(self.space, ties=Ties.of(self.ties.get(), self.names)) if self.tied else self.space

    @cached_property
    def curve(self) -> Curve:
        """Traced at the solution."""
        (function, others), space, options = self.model.get(), self.tied_space, self.options
        if self.constraints is not None:
            space = space.under([Rule(*each) for each in self.constraints.get()], space.start, self.prefers_numpy)
        function = ByKeyword(function, self.keywords) if self.keywords else function
        function = function if space.ties is None else Tied(function, space.ties)
        data = replace(self.data, x=_with_parts(self.data.x, others))
        try:
            curve = GroupedCurve.of(function, data, space, options.robust_loss, self.prefers_numpy, options.jacobian)
        except (ArithmeticError, AttributeError, LookupError, NameError, RuntimeError, TypeError, ValueError) as error:
            raise changed() from error
        return curve.plain() if self.is_plain else curve

    def check(self, residuals: Tensor) -> None:
        """Raise unless the user's function, as it is now, gives the residuals that the fit ended with."""
        if not _gives(self.curve.untouched(), self.space.start, residuals):
            del vars(self)["curve"]  # Its trace may be of the changed model.
            raise changed()


@torch.no_grad()
def _gives(curve: Curve, x: Tensor, residuals: Tensor) -> bool:
    if curve.data.y.numel() >= LARGE and curve.data.noise.independent and curve.separable:
        rows = curve.data.sample(SAMPLE)
        curve, residuals = curve.take(rows), real_vector(shaped_like(residuals, curve.data.y)[rows])
    now, noise = real_vector(curve.residuals(x)).to(residuals), curve.data.noise
    size = noise.whiten(noise.y).abs().amax() + residuals.abs().nan_to_num(0, 0).amax()
    if now.shape != residuals.shape:
        return False
    if torch.allclose(now, residuals, 0, max(half_digits(curve.eps), _SINGLE) * size.item(), equal_nan=True):
        return True
    return bool(torch.dist(now, residuals) <= _NOISY * torch.dist(now, real_vector(curve.residuals(x))))
