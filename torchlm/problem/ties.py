"""Functions of named parameters, and the parameters that are tied to others by one.

Ties are folded into the model: `Tied` is a function of the untied parameters alone. So whatever traces, probes,
differentiates or compiles a model does the same to its ties.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import agree, to_numpy
from torchlm.basics.checks import suggestion
from torchlm.tracing.adapter import Adapter
from torchlm.tracing.detection import adapt


@dataclass(frozen=True)
class Formula:
    """A function of named parameters. It is called as a model is, with an x that it ignores."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    positional: int
    """How many of the names are passed by position."""

    @classmethod
    def of(cls, function: Callable[..., Any], known: Sequence[str], subject: str) -> "Formula":
        """`**kwargs` takes all the parameters, and an argument with a default need not be one."""
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except ValueError:  # Written in C.
            arguments = []
        names: list[str] = []
        positional, cure = 0, f"name its arguments after some of {', '.join(known)}"
        for each in arguments:
            if each.kind is each.VAR_KEYWORD:
                names += [name for name in known if name not in names]
            elif each.name in known and each.kind is not each.VAR_POSITIONAL:
                names.append(each.name)
                positional += each.kind is each.POSITIONAL_ONLY
            elif each.default is each.empty and each.kind is not each.VAR_POSITIONAL:
                close = suggestion(each.name, known)
                raise ValueError(f"{subject} takes {each.name!r}, which is not a parameter{close}; {cure}")
        if not names:
            raise ValueError(f"{subject} names no parameter; {cure}")
        return cls(function, tuple(names), positional)

    def __call__(self, x: Any, *values: Any) -> Any:
        named = list(zip(self.names, values, strict=True))
        return self.function(*values[: self.positional], **dict(named[self.positional :]))


@dataclass(frozen=True)
class Ties:
    names: tuple[str, ...]
    """Of all the model's parameters, in its order."""
    formulas: dict[str, Formula]
    """Each after those that it needs."""
    _adapters: dict[str, Adapter] = field(default_factory=dict, compare=False, repr=False)
    """How to call each with tensors, which `named` finds out."""

    @classmethod
    def of(cls, functions: Mapping[str, Any], names: Sequence[str]) -> "Ties":
        formulas = {}
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(
                    f"tied[{name!r}] must be a function of other parameters, such as lambda "
                    f"{(other := next((each for each in names if each != name), 'a'))}: 2 * {other}, not {function!r}; "
                    "fixed= holds a parameter at a number"
                )
            formulas[name] = Formula.of(function, names, f"tied[{name!r}]")
        try:
            order = list(TopologicalSorter({name: each.names for name, each in formulas.items()}).static_order())
        except CycleError as error:
            circle = " needs ".join(reversed(error.args[1]))
            raise ValueError(f"tied is circular: {circle}; leave one of them free") from None
        return cls(tuple(names), {name: formulas[name] for name in order if name in formulas})

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        return {name: each.function for name, each in self.formulas.items()}

    @property
    def untied(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.formulas)

    def following(self, names: Collection[str]) -> set[str]:
        """These parameters, and the tied ones that depend on any of them."""
        found = set(names)
        for name, formula in self.formulas.items():
            if found.intersection(formula.names):
                found.add(name)
        return found

    def complete(self, untied: Sequence[Any]) -> list[Any]:
        """All the values, of the kind that the model is called with."""
        known = dict(zip(self.untied, untied, strict=True))
        for name, formula in self.formulas.items():
            values = [known[each] for each in formula.names]
            if name in self._adapters and all(isinstance(each, Tensor) for each in values):
                known[name] = self._adapters[name](None, *values)
            else:
                known[name] = _in_kind(formula, values)
        return [known[name] for name in self.names]

    def named(self, untied: Sequence[Tensor], per_group: Collection[str] = ()) -> dict[str, Tensor]:
        """All the values as tensors, with a graph where autograd can follow. Groups are on the first axis."""
        known = dict(zip(self.untied, untied, strict=True))
        for name, formula in self.formulas.items():
            if name not in self._adapters:
                first = in_first_group(formula, known, per_group)
                self._adapters[name] = adapt(formula, None, first, subject=f"tied[{name!r}]")[0]
            value = evaluate_formula(formula, self._adapters[name], known, per_group)
            if value.is_complex():
                raise TypeError(f"tied[{name!r}] returned a complex number, but parameters are real")
            known[name] = value.to(known[formula.names[0]].dtype)
        return {name: known[name] for name in self.names}

    @property
    def differentiable(self) -> bool:
        """Whether autograd follows `named`, once that has been called."""
        return all(each.differentiable for each in self._adapters.values())


@dataclass(frozen=True)
class Tied:
    """A model as a function of its untied parameters."""

    model: Callable[..., Any]
    ties: Ties

    def __call__(self, x: Any, *untied: Any) -> Any:
        return self.model(x, *self.ties.complete(untied))


def _in_kind(formula: Formula, values: Sequence[Any]) -> Any:
    """A tie that is written with torch may serve a model that is written with NumPy."""
    try:
        return formula(None, *values)
    except (TypeError, AttributeError):
        if not all(isinstance(each, np.ndarray | Number) for each in values):
            raise
        return to_numpy(formula(None, *map(torch.tensor, values)))[()]


def in_first_group(formula: Formula, known: Mapping[str, Tensor], per_group: Collection[str]) -> list[Tensor]:
    """The arguments of a formula, which is written for one group."""
    return [known[name][0] if name in per_group else known[name] for name in formula.names]


def evaluate_formula(
    formula: Formula, model: Adapter, known: Mapping[str, Tensor], per_group: Collection[str]
) -> Tensor:
    """With the groups on the first axis, if it names a parameter that differs by group."""
    values = [known[name] if model.differentiable else known[name].detach() for name in formula.names]
    varies = [name in per_group for name in formula.names]
    return _for_each_group(model, values, varies) if any(varies) else model(None, *values)


def _of_group(values: Sequence[Tensor], varies: Sequence[bool], number: int) -> list[Tensor]:
    return [value[number] if own else value for value, own in zip(values, varies, strict=True)]


def _for_each_group(model: Adapter, values: Sequence[Tensor], varies: Sequence[bool]) -> Tensor:
    """In one call if the function is elementwise, or gives alone what it gives among all for groups all over."""
    count = len(values[varies.index(True)])
    last = [value.movedim(0, -1) if own else value for value, own in zip(values, varies, strict=True)]
    if model.structure.elementwise:
        return model(None, *last).expand(count)
    some = range(0, count, max(1, count // 8))
    alone = torch.stack([model(None, *_of_group(values, varies, number)) for number in some])
    if len(some) == count:
        return alone
    try:
        together = model(None, *last).movedim(-1, 0)
        if len(together) == count and agree(together[:: some.step].detach(), alone.detach()):
            return together
    except (TypeError, ValueError, RuntimeError, IndexError):
        pass
    return torch.stack([model(None, *_of_group(values, varies, number)) for number in range(count)])
