"""The discrete Fourier transform of entries, by Cooley and Tukey's splitting. The last axis is (real, imaginary)."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from torchlm.native.complexes import Complex
from torchlm.native.entries import Entries, constants, mapped
from torchlm.native.graph import Graph, Node, Type
from torchlm.tracing.tape import Untraceable

_RADICES = (8, 4, 6, 5, 3, 2, 7, 11, 13)


def transform(graph: Graph, signals: Entries, sign: int, type: Type) -> Entries:
    """Σⱼ xⱼ exp(sign · 2πi jk/n) for each of some signals, (count, n, 2). Each stage is one loop."""
    count, length, _ = signals.shape
    if length == 1:
        return signals
    if (radix := next((each for each in _RADICES if length % each == 0), None)) is None:
        raise Untraceable(f"the length of its Fourier transform has a prime factor above {max(_RADICES)}")
    rest = length // radix
    parts: np.ndarray = signals.reshape(count, rest, radix, 2).swapaxes(1, 2).reshape(-1, rest, 2)
    parts = transform(graph, parts, sign, type).reshape(count, radix, rest, 2)
    angles = sign * 2 * math.pi / length * np.outer(range(radix), range(rest))
    twiddles = [constants(graph, part(each), type) for each in angles for part in (np.cos, np.sin)]

    def butterfly(*nodes: Node) -> list[Node]:
        numbers = [Complex(*nodes[k : k + 2]) for k in range(0, len(nodes), 2)]
        turned = [a * b for a, b in zip(numbers[:radix], numbers[radix:], strict=True)]
        return [part for each in _written_out(turned, sign) for part in each.parts]

    operands = [parts[:, j, :, part] for j in range(radix) for part in (0, 1)]
    results = np.array(mapped(graph, butterfly, [*operands, *twiddles], type)).reshape(radix, 2, count, rest)
    return results.transpose(2, 0, 3, 1).reshape(count, length, 2)


def _written_out(values: Sequence[Complex], sign: int) -> list[Complex]:
    count = len(values)

    def turned(value: Complex, k: int) -> Complex:
        exact = 4 * k % count == 0
        return value * ((sign * 1j) ** (4 * k // count % 4) if exact else cmath.exp(sign * 2j * math.pi * k / count))

    if count % 2:
        return [sum((turned(values[j], j * k % count) for j in range(1, count)), values[0]) for k in range(count)]
    even, odd = _written_out(values[::2], sign), _written_out(values[1::2], sign)
    pairs = [(a, turned(b, k)) for k, (a, b) in enumerate(zip(even, odd, strict=True))]
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]
