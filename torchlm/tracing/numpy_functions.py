"""NumPy's and `scipy.special`'s functions, written with torch.

Each takes NumPy's arguments, or some of them: one that it lacks raises TypeError, and the model is then not translated.
"""

import math
import operator
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torchlm.basics.torch_private import is_transformed

_LONG_KERNEL = 16  # taps; with fewer, `conv1d` is as quick as a convolution in blocks

Table = dict[Any, Callable[..., Any]]


def _same(module: Any, names: str) -> Table:
    return {name: getattr(module, name) for name in names.split()}


ARITHMETIC: Table = {
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": torch.div},
    **{"power": operator.pow, "float_power": operator.pow, "equal": operator.eq, "not_equal": operator.ne},
    **{"less": operator.lt, "less_equal": operator.le, "greater": operator.gt, "greater_equal": operator.ge},
}
"""Their translations take a Python number on either side. torch's own 49 / x is 49 · (1 / x), rounded twice."""


def promoted(*tensors: Tensor) -> list[Tensor]:
    dtype = reduce(torch.promote_types, (each.dtype for each in tensors))
    return [each if each.dtype == dtype else each.to(dtype) for each in tensors]


def array(nest: Any) -> Tensor:
    """Nested sequences of tensors as one."""
    return nest if isinstance(nest, Tensor) else torch.stack(_arrays(nest))


def _arrays(parts: Any) -> list[Tensor]:
    tensors = [part if isinstance(part, int) else array(part) for part in parts]
    like = next(each for each in tensors if isinstance(each, Tensor))
    return promoted(*(like.new_full((), each) if isinstance(each, int) else each for each in tensors))


def _gamma_sign(x: Tensor) -> Tensor:
    return 1 - 2 * ((x < 0) & (torch.remainder(torch.floor(x), 2) == 1)).type_as(x)


def _exact_if(is_whole: Tensor, value: Tensor) -> Tensor:
    """Rounded to the whole number that it is known to be, with its derivative as it was."""
    shift = 1.5 / torch.finfo(value.dtype).eps  # Unlike `round`, adding this and taking it away has a derivative of 1.
    return torch.where(is_whole & (value.abs() < shift / 4), (value + shift) - shift, value)


def _gamma(x: Tensor) -> Tensor:
    return _exact_if((x > 0) & (x == x.floor()), _gamma_sign(x) * torch.exp(torch.lgamma(x)))


def _cbrt(x: Tensor) -> Tensor:
    root = torch.sign(x) * torch.abs(x) ** (1 / 3)
    return _exact_if(root.round() ** 3 == x, root)


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    """Where one argument dwarfs the other the terms cancel, and Stirling's series takes over."""
    large, small = torch.where(a > b, a, b), torch.where(a > b, b, a)
    is_far = large > 1e5 * small.abs().clamp(min=1)
    far, spread = torch.where(is_far, large, 1), small * (1 - small)
    series = (spread / 2 + (spread * (1 - 2 * small) - spread**2 / far) / (12 * far)) / far - small * torch.log(far)
    return torch.lgamma(small) + torch.where(is_far, series, torch.lgamma(large) - torch.lgamma(a + b))


_NUMPY: Table = {
    **ARITHMETIC,
    **_same(torch, "negative positive absolute sqrt square reciprocal exp exp2 expm1 log log2 log10 log1p logaddexp"),
    **_same(torch, "sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh hypot deg2rad"),
    **_same(torch, "rad2deg maximum minimum fmax fmin floor ceil trunc remainder fmod copysign isfinite isinf isnan"),
    **_same(torch, "logical_and logical_or logical_not"),
    **{"bitwise_and": operator.and_, "bitwise_or": operator.or_, "bitwise_xor": operator.xor, "invert": operator.inv},
    **{"fabs": torch.abs, "rint": torch.round, "radians": torch.deg2rad, "degrees": torch.rad2deg},
    "conjugate": torch.conj,
    "sign": lambda x: torch.where(x == x, torch.sign(x), x),
    "cbrt": _cbrt,
    "floor_divide": lambda a, b: torch.div(a, b, rounding_mode="floor"),
    "heaviside": lambda x, at_zero: torch.where(x == 0, at_zero, torch.where(x == x, (x > 0).type_as(x), x)),
    "matmul": lambda a, b: torch.matmul(*promoted(a, b)),
}
_SPECIAL: Table = {
    **_same(torch.special, "erf erfc erfcx erfinv expit logit ndtri log_ndtr gammaln psi i0 i0e i1 i1e xlogy xlog1py"),
    **_same(torch, "exp2 expm1 log1p"),
    **{"cbrt": _cbrt, "betaln": _log_beta, "gamma": _gamma},
    "exp10": lambda x: 10.0**x,
    "ndtr": lambda x: 0.5 * torch.erfc(x * -math.sqrt(0.5)),  # torch's own loses the lower tail.
    "erfcinv": lambda x: torch.special.ndtri(0.5 * x) * -math.sqrt(0.5),
    "log_expit": torch.nn.functional.logsigmoid,
    "beta": lambda a, b: _gamma_sign(a) * _gamma_sign(b) * _gamma_sign(a + b) * torch.exp(_log_beta(a, b)),
}


def translate_ufunc(ufunc: np.ufunc) -> Callable[..., Any] | None:
    """By name, so that `scipy.special` need not be imported for a model that does not use it."""
    for module, table in ((np, _NUMPY), (sys.modules.get("scipy.special"), _SPECIAL)):
        if ufunc.__name__ in table and getattr(module, ufunc.__name__, None) is ufunc:
            return table[ufunc.__name__]
    return None


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduced(a: Tensor, axis: Any = None, *, keepdims: bool = False) -> Tensor:
        return function(a, dim=tuple(range(a.ndim)) if axis is None and keepdims else axis, keepdim=keepdims)

    return reduced


def _extreme(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return _reduction(lambda a, dim, keepdim: function(a, () if dim is None else dim, keepdim))


def _spread(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda a, axis=None, *, ddof=0, keepdims=False: function(a, axis, correction=ddof, keepdim=keepdims)


def _along(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda a, axis=None: function(a.reshape(-1), 0) if axis is None else function(a, axis)


def _filled(value: float) -> Callable[..., Tensor]:
    def like(a: Tensor, dtype: Any = None) -> Tensor:
        if dtype is not None and (np.dtype(dtype).kind != "f" or not a.is_floating_point()):
            raise TypeError(dtype)
        return torch.full_like(a, value)

    return like


def _where(condition: Tensor, x: Any, y: Any) -> Tensor:
    return torch.where(condition if condition.dtype == torch.bool else condition != 0, x, y)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Tensor:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda rest, pair: torch.where(pair[0], pair[1], rest), pairs, default)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Tensor:
    low, high = a_min if min is None else min, a_max if max is None else max
    a = a if low is None else torch.clamp(a, min=low)
    return a if high is None else torch.clamp(a, max=high)


def _polyval(p: Any, x: Tensor) -> Tensor:
    return reduce(lambda total, coefficient: total * x + coefficient, p, torch.zeros_like(x))


def _dot(a: Any, b: Any) -> Tensor:
    a, b = promoted(array(a), array(b))
    if b.ndim > 2:
        raise TypeError("dot and matmul differ beyond matrices")
    return a @ b if a.ndim and b.ndim else a * b


def _convolve(a: Any, v: Any, mode: str = "full") -> Tensor:
    signal, kernel = sorted(promoted(array(a), array(v)), key=len, reverse=True)
    reach = len(kernel) - 1
    padding = {"full": (reach, reach), "same": (reach - reach // 2, reach // 2), "valid": (0, 0)}[mode]
    # A batch keeps the one operation, which a native kernel knows.
    is_single = all(each.ndim == 1 and each.is_cpu and is_transformed(each) is False for each in (signal, kernel))
    if is_single and len(kernel) >= _LONG_KERNEL:
        return _convolve_in_blocks(signal, kernel, *padding)
    return conv1d(pad(signal, padding)[None, None], kernel.flip(0)[None, None])[0, 0]


def _convolve_in_blocks(signal: Tensor, kernel: Tensor, before: int, after: int) -> Tensor:
    """The same sums, as a product of two small matrices. The signal gets so many zeros `before` and `after` it.

    `conv1d` copies a window of the signal for each output, in every backward pass too. Here one window serves a block
    of √k outputs, where k is the kernel's length, and meets a Toeplitz matrix of the kernel. Unlike an FFT this keeps
    the relative accuracy of a small tail. A NaN in the signal reaches whole blocks, and so a few more outputs.
    """
    block, count = math.isqrt(len(kernel)), before + len(signal) + after - len(kernel) + 1
    width = len(kernel) + block - 1
    windows = pad(signal, (before, after + -count % block)).unfold(0, width, block)
    toeplitz = pad(kernel, (block - 1, block - 1)).unfold(0, block, 1).flip(0)
    return (windows @ toeplitz).view(-1)[:count]


def _interp(x: Tensor, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Tensor:
    x, xp, fp = promoted(x, array(xp), array(fp))
    if len(xp) < 2:
        raise TypeError("a table of one point has no slope")
    after = torch.searchsorted(xp.contiguous(), x.contiguous(), right=True).clamp(1, len(xp) - 1)
    start, end, first, last = (torch.take(each, index) for each in (xp, fp) for index in (after - 1, after))
    slope = (last - first) / torch.where(end == start, 1, end - start)
    # As in NumPy: from the right end if the left gives NaN, and exact at a knot whatever its neighbours are.
    inside = first + slope * (x - start)
    inside = torch.where(inside == inside, inside, last + slope * (x - end))
    inside = torch.where((inside != first) & ((x == start) | ((first == last) & (x == x))), first, inside)
    inside = torch.where(x == xp[-1], last, inside)
    inside = torch.where(x < xp[0], fp[0] if left is None else left, inside)
    return torch.where(x > xp[-1], fp[-1] if right is None else right, inside)


def _trapezoid(y: Tensor, x: Tensor | None = None, dx: Any = 1, axis: int = -1) -> Tensor:
    if any(each is not None and each.dtype in (torch.bool, torch.uint8, torch.int8, torch.int16) for each in (y, x)):
        raise TypeError("NumPy adds neighbours in their own dtype, which may overflow")
    return dx * torch.trapezoid(y, dim=axis) if x is None else torch.trapezoid(*promoted(y, x), dim=axis)


def _concatenate(arrays: Any, axis: int | None = 0) -> Tensor:
    parts = _arrays(arrays)
    return torch.cat([part.reshape(-1) for part in parts]) if axis is None else torch.cat(parts, axis)


def _transpose(a: Tensor, axes: Any = None) -> Tensor:
    return a.permute(tuple(reversed(range(a.ndim))) if axes is None else axes)


def _angle(z: Tensor) -> Tensor:
    return torch.angle(z) if z.is_complex() else torch.atan2(torch.zeros_like(z), z)


def _fourier(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda a, n=None, axis=-1, norm=None: function(a, n, axis, norm)


def item(a: Tensor, index: Any) -> Tensor:
    """a[index]. torch takes no negative step, and of those only a plain reversal is translated."""
    return a.flip(0) if type(index) is slice and index == slice(None, None, -1) else a[index]


def assigned(a: Tensor, index: Any, value: Any) -> Tensor:
    """`a` after a[index] = value, for an index that names no place twice."""
    a = a.clone()
    a[index] = value
    return a


def assigned_in_turn(a: Tensor, index: Any, value: Any) -> Tensor:
    """For any index. Of several writes to one place the last counts, in the derivative too."""
    places = torch.arange(a.numel(), device=a.device).view(a.shape)[index]
    order = torch.arange(places.numel(), device=a.device)
    last = order.new_full((a.numel(),), -1).scatter_reduce(0, places.reshape(-1), order, "amax").view(a.shape)
    if not isinstance(value, int) and (value := array(value)).numel() > 1:
        value = value.expand(places.shape).reshape(-1)[last]
    return torch.where(last < 0, a, value if isinstance(value, int) else value.to(a.dtype))


FUNCTIONS: Table = {
    **{np.sum: _reduction(torch.sum), np.mean: _reduction(torch.mean), np.std: _spread(torch.std)},
    **{np.var: _spread(torch.var), np.prod: _along(torch.prod), np.cumsum: _along(torch.cumsum)},
    **dict.fromkeys((np.max, np.amax), _extreme(torch.amax)),
    **dict.fromkeys((np.min, np.amin), _extreme(torch.amin)),
    **{np.zeros_like: _filled(0), np.empty_like: _filled(0), np.ones_like: _filled(1), np.where: _where},
    **{np.select: _select, np.clip: _clip, np.polyval: _polyval, np.dot: _dot, np.convolve: _convolve},
    **{np.interp: _interp, np.concatenate: _concatenate, np.transpose: _transpose, np.cumprod: _along(torch.cumprod)},
    **{np.sinc: torch.sinc, np.real: torch.real, np.atleast_1d: torch.atleast_1d, np.atleast_2d: torch.atleast_2d},
    **{np.copy: torch.clone, np.ravel: torch.ravel, np.reshape: lambda a, shape: a.reshape(shape)},
    **{np.broadcast_to: torch.broadcast_to, np.linalg.inv: torch.linalg.inv, np.linalg.det: torch.linalg.det},
    **{getattr(np, name): _trapezoid for name in ("trapezoid", "trapz") if name in vars(np)},
    **{getattr(np.fft, name): _fourier(getattr(torch.fft, name)) for name in ("fft", "ifft", "rfft", "irfft")},
    np.full_like: lambda a, fill_value, dtype=None: _filled(0)(a, dtype) + fill_value,
    np.imag: lambda val: val.imag if val.is_complex() else torch.zeros_like(val),
    np.angle: lambda z, deg=False: torch.rad2deg(_angle(z)) if deg else _angle(z),
    np.round: lambda a, decimals=0: torch.round(a, decimals=decimals),
    np.diff: lambda a, n=1, axis=-1: torch.diff(a, n, axis),
    np.outer: lambda a, b: array(a).reshape(-1, 1) * array(b).reshape(-1),
    np.einsum: lambda subscripts, *operands: torch.einsum(subscripts, *promoted(*operands)),
    np.stack: lambda arrays, axis=0: torch.stack(_arrays(arrays), axis),
    np.hstack: lambda tup: torch.hstack(_arrays(tup)),
    np.vstack: lambda tup: torch.vstack(_arrays(tup)),
    np.column_stack: lambda tup: torch.column_stack(_arrays(tup)),
    np.append: lambda arr, values, axis=None: _concatenate((arr, values), axis),
    np.squeeze: lambda a, axis=None: a.squeeze() if axis is None else a.squeeze(axis),
    np.expand_dims: lambda a, axis: a.unsqueeze(axis),
    np.roll: lambda a, shift, axis=None: torch.roll(a, shift, () if axis is None else axis),
    np.flip: lambda m, axis=None: m.flip(tuple(range(m.ndim)) if axis is None else axis),
    np.take: lambda a, indices, axis=None: _taken(a.reshape(-1) if axis is None else a, indices, axis or 0),
    np.cross: lambda a, b: torch.linalg.cross(*torch.broadcast_tensors(*promoted(array(a), array(b)))),
    np.linalg.norm: lambda x, *, axis=None, keepdims=False: torch.linalg.vector_norm(x, 2, axis, keepdims),
    np.linalg.solve: lambda a, b: torch.linalg.solve(*promoted(a, b)),
}
"""What NumPy dispatches through `__array_function__`."""


def _taken(a: Tensor, indices: Any, axis: int) -> Tensor:
    """Truth values are indices here, and no mask."""
    places: Any = indices if type(indices) is int else torch.as_tensor(indices, device=a.device).long()
    return a[(*[slice(None)] * (axis % a.ndim), places)]
