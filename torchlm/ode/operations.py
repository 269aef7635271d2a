"""The functions of NumPy and torch that `func` may use and still be compiled, on arrays of expressions.

The two libraries share one table. A name is torch's, or an alias of it; the keywords are NumPy's.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from torchlm.ode.expressions import PARTIALS, STEPS, Expression

ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh")},
    **{"subtract": "sub", "multiply": "mul", "negative": "neg", "power": "pow", "float_power": "pow"},
    **dict.fromkeys(("divide", "true_divide", "truediv"), "div"),
    **{"absolute": "abs", "fabs": "abs", "mod": "remainder", "floordiv": "floor_divide", "expit": "sigmoid"},
    **{"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq", "not_equal": "ne"},
    **{f"{prefix}{name}": f"logical_{name}" for name in ("and", "or") for prefix in ("", "bitwise_")},
    **{"invert": "logical_not", "bitwise_not": "logical_not", "clip": "clamp", "positive": "pos"},
    **{"clamp_min": "maximum", "clamp_max": "minimum", "cat": "concatenate", "concat": "concatenate"},
    **{"mm": "matmul", "mv": "matmul", "view": "reshape", "unsqueeze": "expand_dims", "clone": "copy"},
    **{"flatten": "ravel", "t": "T", "vector_norm": "norm", "linalg_norm": "norm", "linalg_vector_norm": "norm"},
}
FILLS = {"zeros": 0, "empty": 0, "ones": 1}
KEYWORDS = {"dim": "axis", "dims": "axis", "keepdim": "keepdims", "shifts": "shift", "a_min": "min", "a_max": "max"}


def _leaky_relu(x: Expression, negative_slope: Any = 0.01) -> Expression:
    return x.where(x.kink("gt", 0), x * negative_slope)


def _clamp(x: Expression, min: Any = None, max: Any = None) -> Expression:
    x = x if min is None else x.apply("maximum", min)
    return x if max is None else x.apply("minimum", max)


def _primitive(name: str, count: int, x: Expression, *others: Expression) -> Expression:
    if 1 + len(others) != count:
        raise TypeError(f"{name} is compiled for {count} operands")
    return x.apply(name, *others)


ELEMENTWISE: dict[str, Callable[..., Expression]] = {
    **{name: partial(_primitive, name, rule.__code__.co_argcount - 1) for name, rule in PARTIALS.items()},
    **{name: partial(_primitive, name, count) for name, count in STEPS.items()},
    "pos": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "exp2": lambda x: x.pool.like(2).apply("pow", x),
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "clamp": _clamp,
    "relu": lambda x: _leaky_relu(x, 0),
    "leaky_relu": _leaky_relu,
    "elu": lambda x, alpha=1: x.where(x.kink("gt", 0), x.apply("expm1") * alpha),
    "silu": lambda x: x * x.apply("sigmoid"),
    "gelu": lambda x: x * 0.5 * ((x * math.sqrt(0.5)).apply("erf") + 1),
    "softplus": lambda x, beta=1, threshold=None: (x * beta).apply("softplus") / beta,
}


def _extreme(name: str, x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    if x.dtype != object:
        return x.max(axis, keepdims=keepdims)
    return np.frompyfunc(ELEMENTWISE[name], 2, 1).reduce(x.ravel() if axis is None else x, axis or 0, keepdims=keepdims)


def _norm(x: Any, *, axis: Any = None, keepdims: bool = False) -> Any:
    squares = np.sum(x * x, axis, keepdims=keepdims)
    return squares if x.dtype != object else np.frompyfunc(ELEMENTWISE["sqrt"], 1, 1)(squares)


def _reshape(x: Any, *shape: Any) -> Any:
    return x.reshape(*shape)


def _expand(x: Any, *shape: Any) -> Any:
    return np.broadcast_to(x, np.broadcast_shapes(x.shape, [max(size, 1) for size in np.ravel(shape)]))


ON_ARRAYS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in ("squeeze", "expand_dims", "atleast_1d", "broadcast_to", "cumsum")},
    **{name: (2, getattr(np, name)) for name in ("matmul", "dot", "outer", "append")},
    **{
        name: (1, lambda x, axis=None, keepdims=False, name=name: getattr(np, name)(x, axis, keepdims=bool(keepdims)))
        for name in ("sum", "prod")
    },
    "mean": (1, lambda x, axis=None, keepdims=False: (s := x.sum(axis, keepdims=keepdims)) * (np.size(s) / x.size)),
    "amax": (1, partial(_extreme, "maximum")),
    "amin": (1, partial(_extreme, "minimum")),
    "norm": (1, _norm),
    "diff": (1, lambda x, n=1, axis=-1: np.diff(x, n, axis)),
    "flip": (1, lambda x, axis=None: np.flip(x, axis).copy()),
    "roll": (1, lambda x, shift, axis=None: np.roll(x, shift, axis)),
    "reshape": (1, _reshape),
    "expand": (1, _expand),
    "ravel": (1, lambda x: x.ravel()),
    "copy": (1, lambda x: x.copy()),
    "T": (1, lambda x: x.T),
    "getitem": (1, operator.getitem),
    "setitem": (2, lambda x, value, index: x.__setitem__(index, value[()] if not value.ndim else value)),
    "linear": (3, lambda x, weight, bias=0: x @ weight.T + bias),
}
"""How many of the arguments are arrays, and the function. It also takes arrays of floats, to find the shape."""

JOINS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("stack", "concatenate", "hstack", "vstack", "column_stack")},
}
"""Of a sequence of arrays."""


def interpolated(x: Expression, knots: Any, values: Any) -> Expression:
    """As `np.interp`."""

    def further(result: Expression, k: int) -> Expression:
        slope = (values[k + 1] - values[k]) / (knots[k + 1] - knots[k])
        return (values[k] + slope * (x - knots[k])).where(x.kink("ge", knots[k]), result)

    return values[-1].where(x.kink("ge", knots[-1]), reduce(further, range(len(knots) - 1), values[0]))
