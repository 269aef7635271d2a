"""Complex arithmetic with NumPy's signs of zero, for the steps of a recording that lead to a branch cut.

The root of −4 + 0j is 2j, and that of −4 − 0j is −2j. torch adds, negates and raises to whole powers in ways that give
a zero part another sign than NumPy does. NumPy's ways take several operations each, so they are used only where the
sign can matter.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlm.tracing.numpy_functions import promoted
from torchlm.tracing.recording import Instruction, Recording

_POWERS = ("power", "float_power")
_CUTS = {*_POWERS, "sqrt", "log", "log2", "log10", "log1p", "angle", "arctan2", "copysign"}
_CUTS |= {"arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"}


def with_signed_zeros(recording: Recording) -> list[Instruction]:
    """Its steps, with those that lead to a branch cut in NumPy's arithmetic."""
    steps, leading = [], set[int]()
    for step in reversed(recording.steps):
        is_whole = step.name in _POWERS and _is_multiplied_out(recording.constants.get(step.operands[1]))
        if step.result in leading or (step.name in _CUTS and not is_whole):
            leading.update(step.operands)
        if step.result in leading and step.name in _SIGNED and recording.arrays[step.result].dtype.kind == "c":
            step = step._replace(function=_SIGNED[step.name])
        steps.append(step)
    return steps[::-1]


def _is_multiplied_out(exponent: Any) -> bool:
    """NumPy takes other powers through the logarithm."""
    return isinstance(exponent, int | float) and 0 < abs(exponent) < 100 and exponent % 1 == 0


def _parts(z: Any) -> tuple[Any, Any]:
    return (z, 0.0) if isinstance(z, Tensor) and not z.is_complex() else (z.real, z.imag)


def _by_parts(operation: Callable[..., Any], *operands: Any) -> Tensor:
    real, imag = map(operation, *map(_parts, operands))
    return torch.complex(*promoted(real, imag if isinstance(imag, Tensor) else torch.full_like(real, imag)))


def _reciprocal(z: Tensor) -> Tensor:
    size = z.abs()
    return torch.complex(z.real / size / size, -z.imag / size / size)


def _power(z: Any, exponent: Any) -> Tensor:
    if not _is_multiplied_out(exponent) or exponent in (1, 2, 3):  # torch multiplies these out too.
        return z**exponent
    product, count = torch.ones_like(z), abs(int(exponent))
    for bit in range(count.bit_length()):
        z = z * z if bit else z
        product = product * z if count >> bit & 1 else product
    return product if exponent > 0 else torch.div(1, product)


_SIGNED: dict[str, Callable[..., Tensor]] = {
    "add": partial(_by_parts, operator.add),
    "subtract": partial(_by_parts, operator.sub),
    "negative": partial(_by_parts, operator.neg),
    "reciprocal": _reciprocal,
    **dict.fromkeys(_POWERS, _power),
}
