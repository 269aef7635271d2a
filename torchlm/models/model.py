"""A ready model: a sum of terms with named parameters."""

import inspect
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.stored import FORMAT, current_layout, public
from torchlm.models.pursuit import pursue
from torchlm.models.terms import restored, stored
from torchlm.models.terms.term import Points, Term


@public("torchlm.models")
@dataclass(frozen=True, repr=False)
class Model:
    """A function `model(x, *parameters)` that guesses its own start. Take one from `torchlm.models`, or add several.

    Parameters go by position or by name. The result is a tensor if any argument is one, and otherwise a NumPy array.

    >>> from torchlm import models
    >>> (models.gaussian + models.gaussian + models.line).names
    ('amplitude_1', 'center_1', 'sigma_1', 'amplitude_2', 'center_2', 'sigma_2', 'intercept', 'slope')
    >>> models.michaelis_menten([0, 2, 6], vmax=8, km=2).tolist()
    [0.0, 4.0, 6.0]
    """

    _label: str
    _terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in ("x", *self.names)])
        vars(self).update(__name__=self._label, __signature__=signature)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "label": self._label, "terms": [stored(term) for term in self._terms]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_layout("Model", state)
        vars(self).update(_label=state["label"], _terms=tuple(restored(*each) for each in state["terms"]))
        self.__post_init__()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters in order. Terms that would share a name are numbered from 1."""
        uses = Counter(name for term in self._terms for name in term.names)
        names: list[str] = []
        number = 0
        for term in self._terms:
            clashes = any(uses[name] > 1 for name in term.names)
            number += clashes
            names += [f"{name}_{number}" if clashes else name for name in term.names]
        return tuple(names)

    def __repr__(self) -> str:
        return f"<model {self._label}: {', '.join(self.names)}>"

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            raise TypeError(
                f"only ready models add, and {other!r} is not one; write a function of your own that calls "
                f"{self._label}(x, …), and fit will search for its start"
            )
        if {self._predictors, other._predictors} == {1, 2}:
            raise ValueError(f"{self._label} and {other._label} take different numbers of predictors, so cannot add")
        terms = self._terms + other._terms
        # Backgrounds are polynomials, and the one of highest degree contains the others.
        widest = max((term for term in terms if not term.propose), key=lambda term: len(term.names), default=None)
        kept = [term for place, term in enumerate(terms) if term.propose or place == terms.index(widest)]
        return Model(f"{self._label} + {other._label}", tuple(kept))

    def __call__(self, x: Any, *parameters: Any, **named: Any) -> Any:
        if named or len(parameters) != len(self.names):
            try:
                parameters = inspect.signature(self).bind(x, *parameters, **named).args[1:]
            except TypeError as error:
                raise TypeError(f"{self._label} takes x, {', '.join(self.names)}: {error}") from None
        predictors = self._split(x)
        values, tensors = _as_tensors([*predictors, *parameters])
        x, rest = values[: len(predictors)], values[len(predictors) :]
        first, *others = (
            term.function(x if term.predictors == 2 else x[0], *own)
            for term, own in zip(self._terms, self._by_term(rest), strict=True)
        )
        total = sum(others, first)
        return total if tensors else total.numpy()

    def guess(self, x: Any, y: Any) -> dict[str, Any]:
        """A start for each parameter, by name. `fit` and `fit_batch` call this themselves.

        Args:
            x: Shape (M,), or any shape that broadcasts to y's, in any order. A pair of these for a 2-D model.
            y: Real, of shape (…, M): one curve for each index of the leading axes. NaN marks a missing point.

        Returns:
            Values of shape (…), always finite; meaningless for a curve that has too few points.

        Raises:
            ValueError: If y is complex or has no points, or x does not match it.

        >>> from torchlm import models
        >>> {name: round(float(value), 6) for name, value in models.line.guess([0, 1, 2], [1, 3, 5]).items()}
        {'intercept': 1.0, 'slope': 2.0}
        """
        (*predictors, y), tensors = _as_tensors([*self._split(x), y])
        if y.is_complex() or y.ndim == 0 or y.shape[-1] == 0:
            raise ValueError(f"y must be real, with points on its last axis, not {y.dtype} of shape {tuple(y.shape)}")
        for each in predictors:
            sizes = zip(reversed(each.shape), reversed(y.shape), strict=False)
            if not 0 < each.ndim <= y.ndim or any(size not in (1, wanted) for size, wanted in sizes):
                raise ValueError(f"x has shape {tuple(each.shape)}, which does not broadcast to y's {tuple(y.shape)}")
        with torch.no_grad():
            dtype = torch.promote_types(y.dtype, torch.float32)
            points = Points.of([each.to(dtype) for each in predictors], y.to(dtype))
            values = self._tidy([each.expand(*y.shape[:-1], 1)[..., 0] for each in pursue(self._terms, points)])
            values = [each.to(y.dtype).nan_to_num(1, 1, -1) for each in values]
        return {name: each if tensors else each.numpy()[()] for name, each in zip(self.names, values, strict=True)}

    def _tidy(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The same curve in its conventional form: positive widths, and like terms in order."""
        groups = [
            torch.stack(term.tidy(*own) if term.tidy else tuple(own))
            for term, own in zip(self._terms, self._by_term(parameters), strict=True)
        ]
        for term in dict.fromkeys(self._terms):
            places = [place for place, other in enumerate(self._terms) if other == term]
            if term.order and len(places) > 1:
                ranks = torch.stack([term.order(*groups[place]) for place in places]).argsort(dim=0, stable=True)
                ordered = torch.stack([groups[place] for place in places]).take_along_dim(ranks[:, None], 0)
                for place, group in zip(places, ordered, strict=True):
                    groups[place] = group
        return [value for group in groups for value in group]

    @property
    def _predictors(self) -> int:
        return max(term.predictors for term in self._terms)

    def _split(self, x: Any) -> list[Any]:
        if self._predictors != 2:
            return [x]
        if len(pair := list(x)) != 2:
            raise ValueError(f"{self._label} takes x as a pair of coordinates, (x, y), not {len(pair)} values")
        return pair

    def _by_term(self, parameters: Sequence[Tensor]) -> list[list[Tensor]]:
        rest = iter(parameters)
        return [[next(rest) for _ in term.names] for term in self._terms]


def _as_tensors(values: Sequence[Any]) -> tuple[list[Tensor], bool]:
    """Floating tensors on one device, and whether any of the values was a tensor."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    dtype = next((each.dtype for each in tensors if each.is_floating_point()), torch.float64)
    device = tensors[0].device if tensors else "cpu"

    def convert(value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value if value.is_floating_point() or value.is_complex() else value.to(dtype)
        array = np.array(value, order="C")
        return torch.as_tensor(array, dtype=None if np.iscomplexobj(array) else dtype, device=device)

    return [convert(value) for value in values], bool(tensors)
