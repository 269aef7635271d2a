"""Equations and inequalities on the parameters. The bounds of a tied parameter are one more of them."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import as_tensor, in_double, placed
from torchlm.basics.stored import Stored, public
from torchlm.problem.groups import Grouping
from torchlm.problem.ties import Formula, evaluate_formula, in_first_group
from torchlm.tracing.adapter import Adapter
from torchlm.tracing.detection import adapt

_EXAMPLE = "such as Constraint(lambda a, b: a - b, low=0) for a ≥ b"


@public()
@dataclass(frozen=True, eq=False)
class Constraint(Stored):
    """low ≤ function ≤ high, entry by entry. Equal limits make an equation.

    >>> import torchlm
    >>> whole = torchlm.Constraint(lambda x: x.sum(), 1, 1)
    >>> result = torchlm.least_squares(lambda x: x - [0.9, 0.5, -0.2], [0.3] * 3, bounds=(0, 1), constraints=whole)
    >>> result.x.round(9).tolist()
    [0.7, 0.3, 0.0]
    """

    function: Callable[..., Any]
    """Returns a number or an array, and is written with torch or NumPy. In `fit` and `fit_batch` its arguments name the
    parameters that it needs. In `least_squares` and `linear_least_squares` it takes x, and in an optimizer nothing."""
    low: Any = -math.inf
    """One number, or one for each entry. With `groups` it may be a dict by label."""
    high: Any = math.inf

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"a Constraint takes a function, {_EXAMPLE}, not a {type(self.function).__name__}")
        vars(self).update(
            low=-math.inf if self.low is None else self.low, high=math.inf if self.high is None else self.high
        )
        if any(hasattr(each, "keys") for each in (self.low, self.high)):  # By label: they are checked once in order.
            return
        low, high = in_double([as_tensor(each, "a limit of a Constraint").detach() for each in (self.low, self.high)])
        try:
            is_empty = low.is_complex() or high.is_complex() or ~(low <= high) | (low == math.inf) | (high == -math.inf)
        except RuntimeError:
            raise ValueError(
                f"low has shape {tuple(low.shape)} but high {tuple(high.shape)}; make them alike"
            ) from None
        if torch.as_tensor(is_empty).any():
            raise ValueError(f"no value lies between low={self.low} and high={self.high}; give numbers with low ≤ high")
        if not (low.ndim or high.ndim or low.isfinite() or high.isfinite()):
            raise ValueError("a Constraint needs a limit; give low or high, or both equal for an equation")


class Rule(NamedTuple):
    """A constraint as the caller gave it. It is plain data, which a saved result holds as a tuple."""

    name: str
    function: Callable[..., Any]
    low: Any
    high: Any
    bounded: str = ""
    """The tied parameter whose bounds these are, if they are."""


def _matrix_times(matrix: Tensor, x: Any) -> Any:
    return matrix.to(x) @ x if isinstance(x, Tensor) else matrix.numpy(force=True) @ x


def read_constraints(given: Any, takes_scipy: bool = False) -> list[Rule]:
    """From `constraints=`. SciPy's classes are known by their attributes, so that it need not be imported."""
    rules: list[Rule] = []
    function: Any
    for j, each in enumerate(() if given is None else given if isinstance(given, list | tuple) else [given]):
        name = f"constraints[{j}]"
        if isinstance(each, Constraint):
            function, limits = each.function, (each.low, each.high)
        elif takes_scipy and hasattr(each, "lb") and (hasattr(each, "A") or hasattr(each, "fun")):
            function, limits = getattr(each, "fun", None), (each.lb, each.ub)
            if function is None:
                matrix = as_tensor(each.A.toarray() if hasattr(each.A, "toarray") else each.A, f"{name}.A")
                function = partial(_matrix_times, matrix)
            Constraint(function, *map(np.atleast_1d, limits))
        else:
            also = ", or SciPy's LinearConstraint or NonlinearConstraint" * takes_scipy
            raise TypeError(f"{name} must be a torchlm.Constraint{also}, {_EXAMPLE}, not a {type(each).__name__}")
        own = getattr(function, "__name__", "")
        is_named = own.isidentifier() and all(rule.name != own for rule in rules)
        rules.append(Rule(own if is_named else name, function, *limits))
    return rules


def _itself(value: Any) -> Any:
    return value


def rules_of_ties(limits: Mapping[str, tuple[Any, Any]]) -> list[Rule]:
    return [Rule(name, _itself, low, high, name) for name, (low, high) in limits.items()]


def by_group(rule: Rule, groups: Grouping) -> Rule:
    """With limits that are given by label in the order of the groups."""
    low, high = (groups.in_order(side, f"a limit of {rule.name}") for side in (rule.low, rule.high))
    return rule._replace(low=low, high=high)


def real_numbers(output: Any, name: str) -> Any:
    """A comparison has no slope to follow, so it is refused before it is taken for 0 or 1."""
    for part in output if isinstance(output, list | tuple) else [output]:
        if isinstance(part, bool) or "bool" in str(getattr(part, "dtype", "")):
            raise TypeError(f"{name} returned True or False; return a number and give its limits, {_EXAMPLE}")
    return output


@dataclass(frozen=True)
class _Numeric(Formula):
    subject: str

    def __call__(self, x: Any, *values: Any) -> Any:
        return real_numbers(super().__call__(x, *values), self.subject)


def formula_of(rule: Rule, names: Sequence[str] | None) -> Formula:
    """With no `names`, the function takes the one parameter x, whatever it calls that."""
    if isinstance(rule.function, Formula):
        return rule.function
    if rule.bounded or names is None:
        return _Numeric(rule.function, (rule.bounded or "x",), 1, rule.name)
    return _Numeric(**vars(Formula.of(rule.function, names, rule.name)), subject=rule.name)


def limits_like(rule: Rule, value: Tensor) -> tuple[Tensor, Tensor]:
    """In the shape of the function's value, with any graph that they have."""
    if value.is_complex() or not value.numel():
        raise ValueError(f"{rule.name} must return one or more real numbers, not {value}")
    limits = [placed(as_tensor(each, f"a limit of {rule.name}"), value.device) for each in (rule.low, rule.high)]
    try:
        low, high = ((each.reshape(()) if each.numel() == 1 else each).expand(value.shape).clone() for each in limits)
    except RuntimeError:
        raise ValueError(
            f"{rule.name} returns shape {tuple(value.shape)}, but its limits have shapes {tuple(limits[0].shape)} and "
            f"{tuple(limits[1].shape)}; give each one number, or one for each entry"
        ) from None
    if not (low <= high).all():
        raise ValueError(f"the limits of {rule.name} leave no room; each lower one must be at most its upper one")
    return low, high


def entry_labels(name: str, axes: Sequence[Sequence[Any]]) -> list[str]:
    """A name for each entry of an array, such as c[2] or vmax[treated]."""
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in product(*axes)]


class Layout(tuple[tuple[str, Sequence[Sequence[Any]], bool], ...]):
    """For each constraint: its name, the labels along each of its axes, and whether it bounds a tied parameter."""

    @property
    def labels(self) -> list[str]:
        return [label for name, axes, _ in self for label in entry_labels(name, axes)]

    @property
    def are_given(self) -> list[bool]:
        """Which entries are of `constraints=`."""
        return [not is_bound for _, axes, is_bound in self for _ in product(*axes)]

    def split(self, vector: Tensor, of_bounds: bool = False) -> dict[str, Tensor]:
        """An array for each of `constraints=`, or each tied parameter, from the entries on the last axis."""
        shapes = [tuple(map(len, axes)) for _, axes, _ in self]
        parts = zip(self, vector.split([math.prod(shape) for shape in shapes], -1), shapes, strict=True)
        return {each[0]: part.reshape(vector.shape[:-1] + shape) for each, part, shape in parts if each[2] == of_bounds}


class Term(NamedTuple):
    """A constraint that has been tried."""

    rule: Rule
    formula: Formula
    model: Adapter
    low: Tensor
    high: Tensor


@dataclass(frozen=True)
class Constraints:
    """All of a fit's, as one vector. One that names a parameter which differs by group holds in each group."""

    terms: tuple[Term, ...]
    layout: Layout
    eps: float
    """The precision in which they are computed."""
    differentiable: bool

    @classmethod
    def of(
        cls,
        rules: Sequence[Rule],
        values: Mapping[str, Tensor],
        per_group: Collection[str],
        groups: Sequence[Any],
        prefers_numpy: bool,
        by_name: bool = True,
    ) -> "Constraints":
        """They are tried at these values of all the parameters."""
        terms, layout, eps = [], [], 0.0
        for rule in rules:
            formula = formula_of(rule, list(values) if by_name else None)
            first = in_first_group(formula, values, per_group)
            model, output = adapt(formula, None, first, prefers_numpy=prefers_numpy, subject=rule.name)
            value = evaluate_formula(formula, model, values, per_group).detach()
            terms.append(Term(rule, formula, model, *(each.to(first[0].dtype) for each in limits_like(rule, value))))
            axes: list[Sequence[Any]] = [range(size) for size in value.shape]
            is_by_group = any(name in per_group for name in formula.names)
            layout.append((rule.name, [list(groups), *axes[1:]] if is_by_group else axes, bool(rule.bounded)))
            eps = max(eps, torch.finfo(output.dtype).eps)
        return cls(tuple(terms), Layout(layout), eps, all(each.model.differentiable for each in terms))

    @cached_property
    def low(self) -> Tensor:
        return torch.cat([each.low.reshape(-1) for each in self.terms])

    @cached_property
    def high(self) -> Tensor:
        return torch.cat([each.high.reshape(-1) for each in self.terms])

    @property
    def plain(self) -> "Constraints":
        """With the user's own functions in place of any translation."""
        terms = tuple(each._replace(model=each.model.plain) for each in self.terms)
        return replace(self, terms=terms, differentiable=False)

    def __call__(self, values: Mapping[str, Tensor], per_group: Collection[str] = ()) -> Tensor:
        like = next(iter(values.values()))
        parts = [evaluate_formula(each.formula, each.model, values, per_group) for each in self.terms]
        return torch.cat([part.reshape(-1).to(like.dtype) for part in parts])
