"""The names of a model's parameters, and the arguments that refer to them, such as `p0` and `bounds`."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind
from torchlm.basics.checks import suggestion
from torchlm.basics.wording import listed
from torchlm.problem.bounds import Bounds
from torchlm.problem.groups import Grouping
from torchlm.problem.space import Parameter, Space, check_inside
from torchlm.problem.ties import Tied, Ties

_Parameter = inspect.Parameter
UNBOUNDED = (-math.inf, math.inf)
_PLAIN = frozenset({float, int, np.float64, type(None)})
_EXAMPLE = "write it as model(x, a, b, …)"


class Signature(NamedTuple):
    names: tuple[str, ...]
    """Without those that are tied."""
    defaults: dict[str, float]
    """The numbers that the signature gives as defaults: starts for the parameters that `p0` leaves out."""
    function: Callable[..., Any]
    """The model as function(x, *values), with one value for each name."""
    ties: Ties | None = None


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
    return hasattr(value, "keys") and (isinstance(value, Mapping) or all(isinstance(key, str) for key in value.keys()))  # noqa: SIM118


def count_of(p0: Any) -> int:
    return 1 if _is_scalar(p0) else len(p0)


def _is_scalar(value: Any) -> bool:
    return type(value) not in (list, tuple) and (isinstance(value, Real) or getattr(value, "ndim", 1) == 0)


def _arguments(model: Any) -> Sequence[inspect.Parameter]:
    """Those after x."""
    if not callable(model):
        raise TypeError(f"the model must be a function, not a {type(model).__name__}; it comes first, before x and y")
    is_module = isinstance(model, torch.nn.Module) and not hasattr(model, "__signature__")
    try:
        arguments = list(inspect.signature(model.forward if is_module else model).parameters.values())
    except ValueError:  # Written in C.
        return [_Parameter("p", _Parameter.VAR_POSITIONAL)]
    return arguments if arguments and arguments[0].kind is _Parameter.VAR_POSITIONAL else arguments[1:]


def plain_arguments(function: Any) -> tuple[str, ...]:
    """The names, if they are all positional and have no defaults. `inspect` takes longer than a compiled fit."""
    if type(function) is not FunctionType or function.__defaults__ or vars(function):
        return ()
    code = function.__code__
    is_plain = not (code.co_kwonlyargcount or code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS))
    return code.co_varnames[: code.co_argcount * is_plain]


def _has_default(argument: inspect.Parameter) -> bool:
    return argument.default is not _Parameter.empty


def _is_number(value: Any) -> bool:
    return value is not _Parameter.empty and isinstance(value, Real) and not isinstance(value, bool)


def read_signature(model: Any, p0: Any = None, fixed: Any = None, tied: Any = None) -> Signature:
    """The parameters are the arguments after x.

    Left to the model are keyword-only arguments that have defaults, arguments whose default is not a number, and
    those with defaults beyond the end of a sequence `p0`. For `*args`, `p0` gives the number, or the names.
    """
    if tied is None and (plain := plain_arguments(model)[1:]):
        return Signature(plain, {}, model)
    arguments = _arguments(model)
    mentioned = [key for given in (p0, fixed, tied) if given is not None and is_named(given) for key in given.keys()]  # noqa: SIM118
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
    function = ByKeyword(model, keywords) if keywords else model
    if not (tied := by_name("tied", tied, names)):
        return Signature(tuple(names), defaults, function)
    ties = Ties.of(tied, names)
    return Signature(ties.untied, defaults, Tied(function, ties), ties)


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
    """`p0` as a dict, without its Nones. A sequence has an entry for each parameter, or for each that is free."""
    if p0 is not None and not is_named(p0):
        count, free = count_of(p0), [name for name in names if name not in fixed]
        if count not in (len(names), len(free)):
            raise ValueError(
                f"p0 has {count} value{'s' * (count != 1)}, but the model has {len(names)} parameters: "
                f"{', '.join(names)}; give one for each, or a dict of some"
                + f"; an array is written {{{free[0]!r}: […]}}"
                * (len(free) == 1)
            )
        values = [p0] if _is_scalar(p0) else list(p0)
        pairs: Iterable[tuple[str, Any]] = zip(names if count == len(names) else free, values, strict=True)
    else:
        pairs = by_name("p0", p0, names).items()
    return {name: value for name, value in pairs if value is not None}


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


def _bounds_by_name(bounds: Any, names: Sequence[str], untied: Sequence[str]) -> dict[str, tuple[Any, Any]]:
    """SciPy's form has a limit for each parameter, or for each that is not tied."""
    if bounds is None or bounds is UNBOUNDED:
        return {}
    if hasattr(bounds, "columns") and len(bounds.columns) == 2 and all(name in names for name in bounds.index):
        bounds = tuple(bounds[column] for column in bounds.columns)  # A table with a row for each parameter.
    if isinstance(bounds, tuple | list) and len(bounds) == 2 and any(map(is_named, bounds)):
        lows, highs = (_side_by_name(side, names, untied) for side in bounds)
        bounds = {name: (lows.get(name), highs.get(name)) for name in lows | highs}
    if not is_named(bounds):
        try:
            meant, sides = untied, bound_sides(bounds, len(untied))
        except ValueError:
            meant, sides = names, bound_sides(bounds, len(names))
        sides = [list(side) if getattr(side, "ndim", 1) == 1 else _columns(side) for side in sides]
        bounds = {name: tuple(side[j % len(side)] for side in sides) for j, name in enumerate(meant)}
    return pairs_by_name("bounds", bounds, names, "(low, high)")


def _limits_of_ties(bounds: Any, ties: Ties | None) -> tuple[float, float]:
    """A side of SciPy's form that is one number holds for every parameter, and so for the tied ones too."""
    limits = [-math.inf, math.inf]
    if ties is None or bounds is None or is_named(bounds) or hasattr(bounds, "columns"):
        return limits[0], limits[1]
    for j, side in enumerate((bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds):
        if side is not None and not is_named(side) and count_of(side) == 1:
            is_for_all = _is_scalar(side) or len(ties.untied) > 1
            (value,) = bound_sides((side, side), 1)[j]
            limits[j] = float(value) if is_for_all and not getattr(value, "ndim", 0) else limits[j]
    return limits[0], limits[1]


def bounds_of_ties(signature: Signature, bounds: Any) -> dict[str, tuple[Any, Any]]:
    """Those that are not infinite. A tied parameter is no coordinate, so they become constraints."""
    if (ties := signature.ties) is None:
        return {}
    given, common, found = _bounds_by_name(bounds, ties.names, signature.names), _limits_of_ties(bounds, ties), {}
    for name in ties.formulas:
        low, high = (each if own is None else own for own, each in zip(given.get(name, common), common, strict=True))
        if not all(isinstance(side, Real) and math.isinf(side) for side in (low, high)):
            found[name] = low, high
    return found


def _side_by_name(side: Any, names: Sequence[str], untied: Sequence[str]) -> dict[str, Any]:
    if is_named(side):
        return by_name("bounds", side, names)
    return {name: pair[0] for name, pair in _bounds_by_name((side, None), names, untied).items()}


def _columns(array: Any) -> list[Any]:
    return [array[..., index] for index in range(array.shape[-1])]


def declare(signature: Signature, p0: Any, bounds: Any, fixed: Any = None, prior: Any = None) -> list[Parameter]:
    """The arguments of a fitting function, sorted by parameter. The values are as they came."""
    names, tied = (signature.ties.names, signature.ties.formulas) if signature.ties else (signature.names, {})
    fixed = by_name("fixed", fixed, names)
    limits, starts = _bounds_by_name(bounds, names, signature.names), starts_by_name(p0, names, [*fixed, *tied])
    priors = pairs_by_name("prior", prior, names, "(mean, sd)")
    for name, formula in tied.items():
        for argument, given in (("fixed", name in fixed), ("prior", name in priors)):
            if given:
                raise ValueError(
                    f"{name} is tied, so it cannot be in {argument} too; put that on {listed(formula.names)}, or tie "
                    "the other way round"
                )
    if len(fixed) == len(signature.names):
        holds = "fixed and tied hold" if tied else "fixed holds"
        raise ValueError(f"{holds} every parameter, which leaves nothing to fit; free at least one")
    parameters = []
    for name in signature.names:
        if name in fixed and name in priors:
            raise ValueError(f"{name} is both fixed and given a prior; choose one")
        if fixed.get(name, 0) is None or (priors and any(value is None for value in priors.get(name, ()))):
            raise TypeError(f"the fixed value or the prior of {name} holds None; give a number, or leave it out")
        low, high = limits.get(name, (None, None))
        low = None if isinstance(low, float) and low == -math.inf else low
        high = None if isinstance(high, float) and high == math.inf else high
        mean, deviation = priors.get(name, (None, None))
        default = signature.defaults.get(name)
        parameters.append(Parameter(name, starts.get(name), fixed.get(name), low, high, mean, deviation, default))
    return parameters


def _per_group(signature_names: Sequence[str], ties: Ties | None, shared: Any) -> set[str]:
    """The untied parameters that `shared` does not name."""
    names = ties.names if ties else signature_names
    if isinstance(shared, Mapping) or not isinstance(shared, Iterable):
        raise TypeError(f"shared must be a list of parameter names, such as [{names[0]!r}], not {shared!r}")
    common = by_name("shared", dict.fromkeys(shared), names)
    return {name for name in signature_names if name not in common}


def _shaped(parameter: Parameter, count: int | None, keep_axes: bool) -> Parameter:
    """With the shape that its values have in common. One that has a value for each of `count` groups gains that axis.

    A value whose first axis has that length is taken to be by group.
    """
    given = parameter.given()
    if not keep_axes:
        given = {field: value.reshape(()) if value.numel() == 1 else value for field, value in given.items()}
    by_group = {field for field, value in given.items() if value.shape[:1] == (count,)}
    shapes = {field: tuple(value.shape[field in by_group :]) for field, value in given.items()}
    if any(0 in each for each in shapes.values()):
        raise ValueError(f"{parameter.name} is given as an empty array; give it at least one value")
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        seen = listed([f"{parameter.label(field)} has shape {tuple(value.shape)}" for field, value in given.items()])
        raise ValueError(f"{seen}; give each one number, or an array of the parameter's shape") from None
    for field in by_group:
        given[field] = given[field].reshape(count, *[1] * (len(shape) - len(shapes[field])), *shapes[field])
    shape = shape if count is None or ("fixed" in given and "fixed" not in by_group) else (count, *shape)
    if shape:
        given = {field: value.expand(shape) for field, value in given.items() if value.ndim <= len(shape)}
    return parameter._replace(shape=shape, **given)


def _is_plain(parameter: Parameter) -> bool:
    """Whether it has at most a start and bounds, and these are Python's numbers and in order."""
    _, start, fixed, low, high, mean, _, default, _ = parameter
    if not (fixed is mean is None and (default is None or start is not None)):
        return False
    if not _PLAIN.issuperset((type(start), type(low), type(high))):
        return False
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return bool(low < high and (start is None or (low <= start <= high and abs(start) < math.inf)))


def _space_of_numbers(declared: Sequence[Parameter], kind: Kind, ties: Ties | None) -> Space:
    """Plain parameters need no tensors of their own, which would take longer to check than a compiled fit takes."""
    names, starts, _, lows, highs, *_ = zip(*declared, strict=True)

    def vector(values: Sequence[float | None], missing: float) -> Tensor:
        return kind.numbers([missing if each is None else each for each in values])

    is_free = lows.count(None) == highs.count(None) == len(names)
    bounds = None if is_free else Bounds(vector(lows, -math.inf), vector(highs, math.inf))
    return Space(dict.fromkeys(names, ()), {}, vector(starts, math.nan), bounds, ties=ties)


def space_of_one_fit(
    declared: Sequence[Parameter],
    kind: Kind,
    ties: Ties | None = None,
    groups: Grouping | None = None,
    shared: Any = (),
    keep_axes: bool = False,
) -> Space:
    """An array of one entry counts as a number, unless `keep_axes`."""
    if groups is None and all(map(_is_plain, declared)):
        return _space_of_numbers(declared, kind, ties)
    shared = [shared] if isinstance(shared, str) else list(shared) if isinstance(shared, Iterator) else shared
    own = set() if groups is None else _per_group([each.name for each in declared], ties, shared)
    parameters = []
    for each in declared:
        if groups is not None and each.name in own:
            each = each.converted(groups.in_order)
        elif groups is not None and any(isinstance(value, Mapping) for value in each.given().values()):
            raise ValueError(f"{each.name} is shared, so it cannot be given a value for each group; give it one")
        each = each.converted(lambda value, label: kind.take(value, label, real=True)).detached()
        each = _shaped(each, len(groups) if groups and each.name in own else None, keep_axes)
        each.check_finite()
        each.check()
        parameters.append(each)
    own -= {each.name for each in parameters if each.shape[:1] != (len(groups or ()),)}  # Fixed at one value for all.
    own = ties.following(own) if ties else own
    for name in own.intersection(shared):
        raise ValueError(f"{name} is shared, but is tied to parameters that differ between groups; share those instead")
    return replace(Space.of(parameters, kind.numbers(0.0)), ties=ties, groups=groups, per_group=frozenset(own))


def read_start(value: Any, name: str, kind: Kind) -> Tensor:
    """A start that is one vector."""
    start = torch.atleast_1d(kind.take(value, name, real=True).detach())
    if start.ndim > 1 or not len(start):
        raise ValueError(f"{name} must be a vector of one or more numbers, not of shape {tuple(start.shape)}")
    for j in () if math.isfinite(start.sum()) else (~start.isfinite()).nonzero()[:1, 0].tolist():
        raise ValueError(f"{name}[{j}] is {start[j].item()}; a start must be finite")
    return start


def start_as_list(value: Any, name: str, kind: Kind) -> list[float]:
    """A start of any shape, as a list of numbers."""
    numbers = value.tolist() if type(value) is np.ndarray else value
    is_flat = type(numbers) in (list, tuple) and numbers and {float, int, np.float64}.issuperset(map(type, numbers))
    if is_flat and all(map(math.isfinite, numbers)):
        return list(numbers)
    return read_start(kind.take(value, name, real=True).reshape(-1), name, kind).tolist()


def read_bounds(bounds: Any, count: int, kind: Kind) -> Bounds | None:
    """Those of one vector; None if all are infinite."""
    if bounds is None or bounds is UNBOUNDED:
        return None
    low, high = (kind.take(side, "bounds", real=True).detach() for side in bound_sides(bounds, count))
    if low.ndim > 1 or high.ndim > 1:
        raise ValueError(f"each side of bounds must be one number or {count}, not a matrix")
    if ((low == -math.inf) & (high == math.inf)).all():
        return None
    Parameter("x", low=low, high=high).check()
    return Bounds(low.expand(count), high.expand(count))


def space_of_vector(x0: Any, bounds: Any, kind: Kind) -> Space:
    """The one array parameter of `least_squares` and `solve`."""
    start = read_start(x0, "x0", kind)
    parameter = Parameter("x", start, shape=tuple(start.shape))
    if (box := read_bounds(bounds, len(start), kind)) is not None:
        check_inside(start, *box, "x0")
        parameter = parameter._replace(low=box.low, high=box.high)
    return Space.of([parameter], kind.numbers(0.0))
