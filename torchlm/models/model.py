"""A model that guesses its own start: ready terms and plain functions, added and multiplied."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.stored import FORMAT, current_layout, public
from torchlm.basics.trees import leaves, map_arrays
from torchlm.models import composition
from torchlm.models.composition import Leaf, OwnTerm, Part, Product, by_part
from torchlm.models.guess import guess, tidied
from torchlm.models.terms.term import Points, Term


@public("torchlm.models")
class Model:
    """A function `model(x, *parameters)` that guesses its own start, and combines by `+`, `*` and `sum`.

    Take one from `torchlm.models`, or wrap a function of your own. Beside a `Model`, a function needs no wrapping.
    Parameters go by position or by name. The result is a tensor if any argument is one, and otherwise a NumPy array.

    Args:
        function: function(x, a, b, …), written with torch or NumPy. Its signature names the parameters.
        name: For reports and `components`; by default the function's.

    >>> from torchlm import models
    >>> (models.gaussian + models.gaussian + models.line).names
    ('amplitude_1', 'center_1', 'sigma_1', 'amplitude_2', 'center_2', 'sigma_2', 'intercept', 'slope')
    >>> models.michaelis_menten([0, 2, 6], vmax=8, km=2).tolist()
    [0.0, 4.0, 6.0]
    >>> (models.line * (lambda x, power: x**power))([1, 2], intercept=1, slope=1, power=3).tolist()
    [2.0, 24.0]
    """

    def __init__(self, function: Callable[..., Any], *, name: str | None = None) -> None:
        if not callable(function):
            raise TypeError(f"Model takes a function, such as lambda x, a, b: a * x + b, not {function!r}")
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}")
        if isinstance(function, Model) and name is None:
            self._become(function._label, function._parts)
            return
        if any(each.kind is each.VAR_POSITIONAL for each in inspect.signature(_callee(function)).parameters.values()):
            raise ValueError("a term must name its parameters, but this one takes *args; write it as f(x, a, b, …)")
        term = OwnTerm(function, name or composition.name_of(function))
        self._become(term.label, (term,))

    @classmethod
    def _of(cls, label: str, parts: Sequence[Part]) -> "Model":
        model = cls.__new__(cls)
        model._become(label, parts)
        return model

    def _become(self, label: str, parts: Sequence[Part]) -> None:
        self._label, self._parts, self._leaves = label, tuple(parts), composition.leaves_of(parts)
        self._terms = [leaf for leaf in self._leaves if isinstance(leaf, Term)]
        self._predictors = max((term.predictors for term in self._terms), default=0)
        self._is_plain = all(isinstance(part, Term) for part in parts)
        """Whether it is a sum of ready terms, whose guess is reliable."""
        if {1, 2} <= {term.predictors for term in self._terms}:
            raise ValueError(f"the terms of {label} take different numbers of predictors, so they cannot combine")
        if twice := [name for name, uses in Counter(self.names).items() if uses > 1]:
            raise ValueError(f"{label} would have two parameters named {twice[0]}; rename the one in your function")
        defaults = [
            leaf.signature.defaults.get(name) if isinstance(leaf, OwnTerm) else None
            for leaf in self._leaves
            for name in leaf.names
        ]
        self._defaults = {name: value for name, value in zip(self.names, defaults, strict=True) if value is not None}
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        names = ("x_" if "x" in self.names else "x", *self.names)
        arguments = [inspect.Parameter(name, kind, default=self._defaults.get(name, empty)) for name in names]
        # Unlike in a `def`, a parameter with a default may come before one without.
        self.__name__, self.__signature__ = label, inspect.Signature(arguments, __validate_parameters__=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "label": self._label, "terms": composition.stored_parts(self._parts)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_layout("Model", state)
        self._become(state["label"], composition.restored_parts(state["terms"]))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters in order. Terms that would share a name are numbered from 1."""
        pairs = zip(self._leaves, composition.suffixes(self._leaves), strict=True)
        return tuple(name + suffix for leaf, suffix in pairs for name in leaf.names)

    def __repr__(self) -> str:
        return f"<model {self._label}: {', '.join(self.names)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self._label, self._parts) == (other._label, other._parts)

    def __hash__(self) -> int:
        return hash((self._label, self.names))

    def __add__(self, other: Callable[..., Any]) -> "Model":
        other = _operand(other, "add")
        return Model._of(f"{self._label} + {other._label}", composition.added(self._parts + other._parts))

    def __radd__(self, other: Callable[..., Any] | int) -> "Model":
        return self if isinstance(other, int) and other == 0 else _operand(other, "add") + self  # `sum` starts at 0.

    def __mul__(self, other: Callable[..., Any]) -> "Model":
        other = _operand(other, "multiply")
        label = " * ".join(composition.as_factor(each._label, each._parts) for each in (self, other))
        return Model._of(label, (Product(self._parts, other._parts),))

    def __rmul__(self, other: Callable[..., Any]) -> "Model":
        return _operand(other, "multiply") * self

    def __call__(self, x: Any, *parameters: Any, **named: Any) -> Any:
        curves, tensors = self._leaf_curves(x, parameters, named)
        total = composition.total_of(self._parts, curves)
        return total if tensors else total.detach().numpy()

    def components(self, x: Any, *parameters: Any, **named: Any) -> dict[str, Any]:
        """The terms of the sum, by name. They add up to `model(x, …)`, and have its shape.

        >>> from torchlm import models
        >>> parts = (models.gaussian + models.constant).components([0, 100], 3, 0, 1, offset=2)
        >>> {name: curve.tolist() for name, curve in parts.items()}
        {'gaussian': [3.0, 0.0], 'constant': [2.0, 2.0]}
        """
        curves, tensors = self._leaf_curves(x, parameters, named)
        parts = [each.clone() for each in torch.broadcast_tensors(*composition.curves_of(self._parts, curves))]
        names = composition.component_names(self._parts)
        return {name: each if tensors else each.detach().numpy() for name, each in zip(names, parts, strict=True)}

    def _leaf_curves(self, x: Any, parameters: Sequence[Any], named: dict[str, Any]) -> tuple[Iterator[Tensor], bool]:
        """And whether any argument was a tensor."""
        if named or len(parameters) != len(self.names):
            try:
                bound = self.__signature__.bind(x, *parameters, **named)
            except TypeError as error:
                raise TypeError(f"{self._label} takes x, {', '.join(self.names)}: {error}") from None
            bound.apply_defaults()
            parameters = bound.args[1:]
        # Beside plain functions, a constant leaves x alone: it may be anything that they take.
        predictors = self._split(x) if self._predictors or len(self._terms) == len(self._leaves) else []
        hints = [] if predictors else leaves(x, Tensor)
        values, tensors = _as_tensors([*predictors, *parameters], hints)
        ready, values = values[: len(predictors)] or [values[0].new_ones(())], values[len(predictors) :]

        def curve(leaf: Leaf, own: list[Tensor]) -> Tensor:
            if isinstance(leaf, Term):
                return leaf.function(ready if leaf.predictors == 2 else ready[0], *own)
            given = x if not predictors else tuple(ready) if len(ready) == 2 else ready[0]
            return _own_curve(leaf, given, own, tensors)

        return map(curve, self._leaves, by_part(self._leaves, values)), tensors

    def guess(self, x: Any, y: Any) -> dict[str, Any]:
        """A start for each parameter, by name. `fit` and `fit_batch` call this themselves.

        Args:
            x: Shape (M,), or any shape that broadcasts to y's, in any order. A pair of these for a 2-D model.
            y: Real, of shape (…, M): one curve for each index of the leading axes. NaN marks a missing point.

        Returns:
            Values of shape (…), always finite; meaningless for a curve that has too few points. The parameters of a
            plain function get their defaults, or 1.

        Raises:
            ValueError: If y is complex or has no points, or x does not match it.

        >>> from torchlm import models
        >>> {name: round(float(value), 6) for name, value in models.line.guess([0, 1, 2], [1, 3, 5]).items()}
        {'intercept': 1.0, 'slope': 2.0}
        """
        return self._guess(x, y, counts=False)

    def _guess(self, x: Any, y: Any, counts: bool) -> dict[str, Any]:
        (*predictors, y), tensors = _as_tensors([*(self._split(x) if self._predictors else ()), y])
        if y.is_complex() or y.ndim == 0 or y.shape[-1] == 0:
            raise ValueError(f"y must be real, with points on its last axis, not {y.dtype} of shape {tuple(y.shape)}")
        for each in predictors:
            sizes = zip(reversed(each.shape), reversed(y.shape), strict=False)
            if not 0 < each.ndim <= y.ndim or any(size not in (1, wanted) for size, wanted in sizes):
                raise ValueError(f"x has shape {tuple(each.shape)}, which does not broadcast to y's {tuple(y.shape)}")
        with torch.no_grad():
            dtype = torch.promote_types(y.dtype, torch.float32)
            points = Points.of([each.to(dtype) for each in predictors or [y.new_zeros(y.shape[-1])]], y.to(dtype))
            values = self._tidy([each.expand(*y.shape[:-1], 1)[..., 0] for each in guess(self._parts, points, counts)])
            values = [each.to(y.dtype).nan_to_num(1, 1, -1) for each in values]
        return {name: each if tensors else each.numpy()[()] for name, each in zip(self.names, values, strict=True)}

    def _tidy(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        return tidied(self._parts, parameters)

    def _split(self, x: Any) -> list[Any]:
        if self._predictors != 2:
            return [x]
        if len(pair := list(x)) != 2:
            raise ValueError(f"{self._label} takes x as a pair of coordinates, (x, y), not {len(pair)} values")
        return pair


def _callee(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.forward if isinstance(function, torch.nn.Module) else function


def _operand(other: Any, verb: str) -> Model:
    if not callable(other):
        raise TypeError(
            f"models {verb} with models and functions f(x, a, b, …), not with {other!r}; for a number use "
            "models.constant, and fix its offset"
        )
    return other if isinstance(other, Model) else Model(other)


def _own_curve(term: OwnTerm, x: Any, values: list[Tensor], tensors: bool) -> Tensor:
    """A plain function gets the kind of array that the model got, or tensors if it refuses NumPy's."""
    function, like = term.signature.function, values[0]
    if tensors:
        output = function(x, *values)
    else:
        x = np.asarray(x, float) if isinstance(x, list) and np.isscalar(next(iter(x), 0)) else map_arrays(to_numpy, x)
        try:
            output = function(x, *(to_numpy(value)[()] for value in values))
        except (TypeError, AttributeError) as error:
            try:
                output = function(map_arrays(torch.tensor, x, np.ndarray), *values)
            except Exception:
                raise error from None
    return _as_tensors([output], [like])[0][0]


def _as_tensors(values: Sequence[Any], hints: Sequence[Tensor] = ()) -> tuple[list[Tensor], bool]:
    """Floating tensors on one device, and whether any of the values, or of the hints, was a tensor."""
    tensors = [value for value in (*values, *hints) if isinstance(value, Tensor)]
    dtype = next((each.dtype for each in tensors if each.is_floating_point()), torch.float64)
    device = tensors[0].device if tensors else "cpu"

    def convert(value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value if value.is_floating_point() or value.is_complex() else value.to(dtype)
        array = np.array(value, order="C")
        return torch.as_tensor(array, dtype=None if np.iscomplexobj(array) else dtype, device=device)

    return [convert(value) for value in values], bool(tensors)
