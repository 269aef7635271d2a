"""The names of a model's parameters, and the arguments that refer to them: `p0`, `bounds`, `fixed` and `prior`."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.checks import suggestion
from torchlm.problem.arrays import Kind
from torchlm.problem.space import Parameter, Space, check_inside

_Parameter = inspect.Parameter
_EXAMPLE = "write it as model(x, a, b, …)"


class Signature(NamedTuple):
    names: tuple[str, ...]
    defaults: dict[str, float]
    """The numbers that the signature gives as defaults: starts for the parameters that `p0` leaves out."""
    function: Callable[..., Any]
    """The model as function(x, *values), with one value for each name."""


@dataclass(frozen=True)
class ByKeyword:
    """A model whose last parameters can only be passed by name."""

    model: Callable[..., Any]
    keywords: Sequence[str]

    def __call__(self, x: Any, *values: Any) -> Any:
        split = len(values) - len(self.keywords)
        return self.model(x, *values[:split], **dict(zip(self.keywords, values[split:], strict=True)))


def is_named(value: Any) -> bool:
    """Whether an argument is a dict, or a pandas Series indexed by names."""
    return isinstance(value, Mapping) or (hasattr(value, "keys") and all(isinstance(key, str) for key in value.keys()))  # noqa: SIM118


def count_of(p0: Any) -> int:
    return 1 if isinstance(p0, Real) or getattr(p0, "ndim", 1) == 0 else len(p0)


def _arguments(model: Any) -> list[inspect.Parameter]:
    """Those after x."""
    if not callable(model):
        raise TypeError(f"the model must be a function, not a {type(model).__name__}; it comes first, before x and y")
    is_module = isinstance(model, torch.nn.Module) and not hasattr(model, "__signature__")
    try:
        arguments = list(inspect.signature(model.forward if is_module else model).parameters.values())
    except ValueError:  # Written in C.
        return [_Parameter("p", _Parameter.VAR_POSITIONAL)]
    if arguments and arguments[0].kind is _Parameter.VAR_POSITIONAL:
        return arguments
    return arguments[1:]


def _has_default(argument: inspect.Parameter) -> bool:
    return argument.default is not _Parameter.empty


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def read_signature(model: Any, p0: Any = None, fixed: Any = None) -> Signature:
    """The parameters are the arguments after x.

    Left to the model are keyword-only arguments that have defaults, arguments whose default is not a number, and
    those with defaults beyond the end of a sequence `p0`. For `*args`, `p0` gives the number, or the names.
    """
    arguments = _arguments(model)
    mentioned = [key for given in (p0, fixed) if given is not None and is_named(given) for key in given.keys()]  # noqa: SIM118
    count = None if p0 is None or is_named(p0) else count_of(p0)
    names: list[str] = []
    keywords: list[str] = []
    skipped = False
    for argument in arguments:
        if argument.kind is _Parameter.VAR_POSITIONAL:
            if p0 is None and not names:
                raise ValueError(f"the model takes *{argument.name}, so p0 must say how many parameters it has")
            others = [key for key in dict.fromkeys(mentioned) if all(key != each.name for each in arguments)]
            names += others if count is None else [f"{argument.name}{i}" for i in range(count - len(names))]
        elif argument.kind is _Parameter.VAR_KEYWORD:
            if not names and not keywords:
                keywords += dict.fromkeys(mentioned)
        elif _is_parameter(argument, mentioned, None if count is None else count > len(names) + len(keywords)):
            (keywords if skipped or argument.kind is _Parameter.KEYWORD_ONLY else names).append(argument.name)
        else:
            skipped = True
    if not names and not keywords:
        raise ValueError(f"the model has no parameters after its first argument; {_EXAMPLE}")
    names += keywords
    defaults = {each.name: float(each.default) for each in arguments if each.name in names and _is_number(each.default)}
    return Signature(tuple(names), defaults, ByKeyword(model, keywords) if keywords else model)


def _is_parameter(argument: inspect.Parameter, mentioned: Sequence[str], counted: bool | None) -> bool:
    if not _has_default(argument) or argument.name in mentioned:
        return True
    if argument.kind is _Parameter.KEYWORD_ONLY:
        return False
    return _is_number(argument.default) if counted is None else counted


def by_name(argument: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """A dict whose keys must be parameters, in the model's order. None is an empty one."""
    if given is None:
        return {}
    if not is_named(given):
        raise TypeError(
            f"{argument} must be a dict by parameter name, such as {{{names[0]!r}: …}}, not a {type(given).__name__}"
        )
    given = dict(given)
    for key in given:
        if key not in names:
            raise ValueError(
                f"{argument} names {key!r}, which is not a parameter of the model{suggestion(key, names)}; its "
                f"parameters are {', '.join(names)}"
            )
    return {name: given[name] for name in names if name in given}


def starts_by_name(p0: Any, names: Sequence[str], fixed: Sequence[str] = ()) -> dict[str, Any]:
    """`p0` as a dict, without its Nones. A sequence has an entry for each parameter, or for each that is not fixed."""
    if p0 is not None and not is_named(p0):
        count, free = count_of(p0), [name for name in names if name not in fixed]
        if count not in (len(names), len(free)):
            raise ValueError(
                f"p0 has {count} value{'s' * (count != 1)}, but the model has {len(names)} parameters: "
                f"{', '.join(names)}; give one for each, or a dict of some"
            )
        values = [p0] if isinstance(p0, Real) or getattr(p0, "ndim", 1) == 0 else list(p0)
        p0 = dict(zip(names if count == len(names) else free, values, strict=True))
    return {name: value for name, value in by_name("p0", p0, names).items() if value is not None}


def pairs_by_name(argument: str, given: Any, names: Sequence[str], meaning: str) -> dict[str, tuple[Any, Any]]:
    """`bounds` or `prior`: a pair for some of the parameters. `meaning` is such as "(low, high)"."""
    pairs = by_name(argument, given, names)
    for name, pair in pairs.items():
        if isinstance(pair, str) or not hasattr(pair, "__len__") or count_of(pair) != 2:
            raise ValueError(f"{argument}[{name!r}] must be a pair {meaning}, not {pair!r}")
    return {name: tuple(pair) for name, pair in pairs.items()}


def bound_sides(bounds: Any, count: int) -> list[Any]:
    """SciPy's (lows, highs), or its `Bounds`. Each side is a list or an array whose last axis has length 1 or count."""
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if is_named(pair) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds must be a pair (lows, highs), each one number or {count}, not {bounds!r}")
    sides = []
    for side, unbounded, word in zip(pair, (-math.inf, math.inf), ("lower", "upper"), strict=True):
        if not getattr(side, "ndim", 0):
            side = side if isinstance(side, list | tuple | range) else [side]
            side = [unbounded if value is None else value for value in side]
        if (length := len(side) if isinstance(side, list) else side.shape[-1]) not in (1, count):
            raise ValueError(f"bounds has {length} {word} limits for {count} parameters; give one, or one each")
        sides.append(side)
    return sides


def _bounds_by_name(bounds: Any, names: Sequence[str]) -> dict[str, tuple[Any, Any]]:
    if bounds is not None and not is_named(bounds):
        sides = bound_sides(bounds, len(names))
        sides = [list(side) if getattr(side, "ndim", 1) == 1 else _columns(side) for side in sides]
        bounds = {name: tuple(side[j % len(side)] for side in sides) for j, name in enumerate(names)}
    return pairs_by_name("bounds", bounds, names, "(low, high)")


def _columns(array: Any) -> list[Any]:
    return [array[..., index] for index in range(array.shape[-1])]


def declare(signature: Signature, p0: Any, bounds: Any, fixed: Any = None, prior: Any = None) -> list[Parameter]:
    """The arguments of a fitting function, sorted by parameter. The values are as they came."""
    names = signature.names
    fixed = by_name("fixed", fixed, names)
    if len(fixed) == len(names):
        raise ValueError("fixed holds every parameter, which leaves nothing to fit; free at least one")
    limits, starts = _bounds_by_name(bounds, names), starts_by_name(p0, names, list(fixed))
    priors = pairs_by_name("prior", prior, names, "(mean, sd)")
    parameters = []
    for name in names:
        if name in fixed and name in priors:
            raise ValueError(f"{name} is both fixed and given a prior; choose one")
        if fixed.get(name, 0) is None or any(value is None for value in priors.get(name, ())):
            raise TypeError(f"the fixed value or the prior of {name} holds None; give a number, or leave it out")
        low, high = limits.get(name, (None, None))
        low = None if isinstance(low, float) and low == -math.inf else low
        high = None if isinstance(high, float) and high == math.inf else high
        mean, deviation = priors.get(name, (None, None))
        default = signature.defaults.get(name)
        parameters.append(Parameter(name, starts.get(name), fixed.get(name), low, high, mean, deviation, default))
    return parameters


def space_of_one_fit(declared: Sequence[Parameter], kind: Kind) -> Space:
    def number(value: Any, label: str) -> Tensor:
        tensor = kind.take(value, label, real=True)
        if tensor.numel() != 1:
            shape = tuple(tensor.shape)
            raise ValueError(f"{label} must be one number, not of shape {shape}; fit_batch fits many curves")
        return tensor.reshape(())

    parameters = [each.converted(number).detached() for each in declared]
    for each in parameters:
        each.check_finite()
        each.check()
    return Space.of(parameters, kind.numbers(0.0))


def read_start(value: Any, name: str, kind: Kind) -> Tensor:
    """A start that is one vector."""
    start = torch.atleast_1d(kind.take(value, name, real=True).detach())
    if start.ndim > 1 or not len(start):
        raise ValueError(f"{name} must be a vector of one or more numbers, not of shape {tuple(start.shape)}")
    for j in (~start.isfinite()).nonzero()[:1, 0].tolist():
        raise ValueError(f"{name}[{j}] is {start[j].item()}; a start must be finite")
    return start


def space_of_vector(x0: Any, bounds: Any, kind: Kind) -> Space:
    """The one array parameter of `least_squares` and `solve`."""
    start = read_start(x0, "x0", kind)
    parameter = Parameter("x", start, shape=tuple(start.shape))
    if bounds is not None:
        low, high = (kind.take(side, "bounds", real=True).detach() for side in bound_sides(bounds, len(start)))
        if low.ndim > 1 or high.ndim > 1:
            raise ValueError(f"each side of bounds must be one number or {len(start)}, not a matrix")
        if not ((low == -math.inf) & (high == math.inf)).all():
            Parameter("x", low=low, high=high).check()
            check_inside(start, low, high, "x0")
            parameter = parameter._replace(low=low, high=high)
    return Space.of([parameter], kind.numbers(0.0))
