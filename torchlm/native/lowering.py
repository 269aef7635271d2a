"""From a tape to a graph. Each storage of the tape has a counterpart that holds entries in place of numbers.

A tensor is read as a list of *parts*: one array of entries if it is real, and two if it is complex.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided

from torchlm.native import fourier, products
from torchlm.native.complexes import COMPLEX_OPERATORS, Complex
from torchlm.native.entries import Entries, accumulated, constants, mapped, reduced, row
from torchlm.native.graph import BOOL, DOUBLE, SINGLE, Graph, Node, Type
from torchlm.native.operators import OPERATORS, looked_up, searched
from torchlm.native.signed_zeros import SIGNED_COMPLEX_OPERATORS, SIGNED_OPERATORS, leading_to_cuts
from torchlm.tracing.tape import Constant, Statement, Tape, Untraceable, Varying

_TYPES = {torch.float32: SINGLE, torch.float64: DOUBLE, torch.bool: BOOL}
_INTEGERS = (torch.int32, torch.int64)
_MOST_NODES = 30_000  # LLVM needs about a second for every few thousand.
MOST_PARAMETERS = 32
"""With more, the solver's unrolled factorizations leave a model no room within that limit."""

_MOVES = frozenset(
    """cat stack flip roll repeat index index_select gather take tril triu diag_embed select_backward slice_backward
    diagonal_backward slice_scatter select_scatter index_copy index_put index_fill scatter constant_pad_nd
    reflection_pad1d replication_pad1d reflection_pad2d replication_pad2d""".split()  # noqa: SIM905
)
"""They only move numbers, and fill in zeros or their argument `value`."""
_REDUCTIONS = {"sum": "sum", "mean": "sum", "amax": "amax", "amin": "amin", "max": "amax", "min": "amin"}
_REDUCTIONS |= {"any": "amax", "all": "amin"}
_PRODUCTS = ("mm", "bmm", "mv", "dot", "addmm", "addmv")
_ELEMENTWISE = (OPERATORS, SIGNED_OPERATORS), (COMPLEX_OPERATORS, SIGNED_COMPLEX_OPERATORS)

Recorded = Varying | Constant
Arguments = dict[str, Any]
Parts = list[Entries]

OWN_OPERATORS: dict[str, Callable[..., Entries]] = {}
"""Those that the layers above define, by name. Each takes the graph, and its arguments with entries for tensors."""


def lower(tape: Tape, graph: Graph, inputs: Sequence[Entries]) -> list[Entries]:
    """The outputs of a tape from its inputs, all of them real."""
    lowering = _Lowering(graph)
    for tensor, entries in zip(tape.inputs, inputs, strict=True):
        lowering.write(tensor, [entries.reshape(tensor.shape)])
    for statement, is_signed in zip(tape.statements, leading_to_cuts(tape.statements), strict=True):
        if math.prod((result := statement.results[0]).shape):
            lowering.write(result, lowering.follow(statement, is_signed))
        if len(graph.nodes) > _MOST_NODES:
            raise Untraceable(f"it takes more than {_MOST_NODES:,} instructions")
    return [lowering.real(each) for each in tape.outputs]


class _Lowering:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.storages: dict[int, Entries] = {}

    def type_of(self, dtype: torch.dtype) -> Type:
        if dtype.to_real() not in (*_TYPES, *_INTEGERS):
            raise Untraceable(f"it computes in {dtype}")
        return _TYPES.get(dtype.to_real(), self.graph.type)

    def number_type(self, dtype: torch.dtype) -> Type:
        return self.graph.type if dtype == torch.bool else self.type_of(dtype)

    def read(self, tensor: Recorded) -> Parts:
        type = self.type_of(tensor.dtype)
        if isinstance(tensor, Constant):
            values = tensor.values.numpy()
            return [constants(self.graph, each, type) for each in (values.real, values.imag)[: _parts(tensor.dtype)]]
        signs = (tensor.negated, tensor.negated != tensor.conjugated)
        views = zip(self._views(tensor), signs, strict=False)
        return [self._scaled(view, -1, type) if negated else view.copy() for view, negated in views]

    def real(self, tensor: Recorded) -> Entries:
        if tensor.dtype.is_complex:
            raise Untraceable("it has complex numbers where kernels take only real ones")
        return self.read(tensor)[0]

    def both(self, tensor: Recorded) -> Parts:
        return [*self.read(tensor), np.zeros(tensor.shape, np.int64)][:2]

    def write(self, tensor: Varying, parts: Parts) -> None:
        if tensor.negated or tensor.conjugated:
            raise Untraceable("it writes to a conjugate view")
        for view, entries in zip(self._views(tensor), parts, strict=True):
            view[...] = entries.reshape(view.shape) if entries.size == view.size else entries

    def _views(self, tensor: Varying) -> Parts:
        count = _parts(tensor.dtype)
        last = tensor.offset + sum(max(size - 1, 0) * step for size, step in zip(*tensor[1:3], strict=True))
        storage = self.storages.get(tensor.storage, np.zeros(0, np.int64))
        if (missing := count * (last + 1) - len(storage)) > 0:
            storage = self.storages[tensor.storage] = np.concatenate([storage, np.zeros(missing, np.int64)])
        strides = [count * storage.itemsize * step for step in tensor.strides]
        return [as_strided(storage[count * tensor.offset + part :], tensor.shape, strides) for part in range(count)]

    def _scaled(self, entries: Entries, factor: float, type: Type) -> Entries:
        return entries if factor == 1 else mapped(self.graph, lambda x: [x * factor], [entries], type)[0]

    def follow(self, statement: Statement, is_signed: bool) -> Parts:
        """Its result; if `is_signed`, with torch's signs of zero."""
        name, arguments, result = statement.name, dict(statement.arguments), statement.results[0]
        dtype, tensors = result.dtype, [each for each in arguments.values() if isinstance(each, Recorded)]
        is_complex = any(each.dtype.is_complex for each in (result, *tensors))
        if name in ("clone", "to_copy", "copy"):
            return self._converted(arguments.get("src", arguments["self"]), dtype)
        if name in OWN_OPERATORS:
            given = [self.real(each) if isinstance(each, Recorded) else each for each in arguments.values()]
            return [OWN_OPERATORS[name](self.graph, *given)]
        if name.startswith("bitwise_") and dtype != torch.bool:
            raise Untraceable("it uses the bits of integers")
        if name in (operators := _ELEMENTWISE[is_complex][is_signed]):
            return self._elementwise(operators[name], arguments, dtype)
        if name in _REDUCTIONS and len(statement.results) == 1 and "other" not in arguments:
            return [self._reduction(name, part, arguments, dtype) for part in self._converted(tensors[0], dtype)]
        if name == "cumsum":
            return [self._cumsum(part, arguments["dim"], dtype) for part in self._converted(tensors[0], dtype)]
        if name in ("index", "gather", "take", "index_select") and _varying_indices(arguments):
            return self._lookup(arguments, result)
        if name in _MOVES and not (arguments.get("accumulate") or "reduce" in arguments or _varying_indices(arguments)):
            return [self._moved(statement, part) for part in range(_parts(dtype))]
        if name in ("searchsorted", "bucketize") and arguments.get("sorter") is None:
            edges, sought = tensors if name == "searchsorted" else tensors[::-1]
            return [self._search(edges, sought, arguments)]
        if name in _PRODUCTS:
            return [self._product(tensors, arguments, self.type_of(dtype))]
        if name == "convolution" and not arguments["transposed"]:
            return [self._convolution(arguments, self.type_of(dtype))]
        if name in ("fft_r2c", "fft_c2r", "fft_c2c"):
            return self._fourier(name, arguments, result)
        raise Untraceable(f"kernels do not have the operation {name}{' for complex numbers' * is_complex}")

    def _converted(self, tensor: Recorded, dtype: torch.dtype) -> Parts:
        if tensor.dtype == dtype:
            return self.read(tensor)
        cuts = tensor.dtype.is_floating_point and dtype in _INTEGERS

        def convert(x: Node) -> list[Node]:
            return [(x.apply("trunc") + 0 if cuts else x).to(self.type_of(dtype))]  # An integer has no −0.

        parts = self.both(tensor)[: _parts(dtype)]
        return [mapped(self.graph, convert, [part], self.type_of(tensor.dtype))[0] for part in parts]

    def _elementwise(self, function: Callable[..., Any], arguments: Arguments, dtype: torch.dtype) -> Parts:
        tensors = {key: value for key, value in arguments.items() if isinstance(value, Recorded)}
        is_complex = any(each.is_complex for each in (dtype, *(each.dtype for each in tensors.values())))
        # A comparison is made in the widest type, but a tensor without axes gives way.
        floats = [each for each in tensors.values() if each.dtype.to_real().is_floating_point]
        widest = max(floats, key=lambda each: (bool(each.shape), each.dtype.to_real().itemsize), default=None)
        type = self.number_type(dtype if dtype.to_real().is_floating_point or widest is None else widest.dtype)
        zero = self.graph.constant(0, type)
        like = (Complex(zero, zero) if is_complex else zero).like
        given = {key: like(v) if isinstance(v, int | float | complex) else v for key, v in arguments.items()}  # type: ignore[arg-type]
        options = [key for key in given if key in ("alpha", "rounding_mode", "decimals")]

        def on_nodes(*nodes: Node) -> list[Node]:
            operands = list(map(Complex, nodes[::2], nodes[1::2])) if is_complex else nodes
            named = given | dict(zip(tensors, operands, strict=True))
            keywords = {key: named.pop(key) for key in options}
            result = function(*named.values(), **keywords)
            return [part.to(self.type_of(dtype)) for part in (result.parts if dtype.is_complex else [result])]

        read = self.both if is_complex else self.read
        return mapped(self.graph, on_nodes, [part for each in tensors.values() for part in read(each)], type)

    def _reduction(self, name: str, entries: Entries, arguments: Arguments, dtype: torch.dtype) -> Entries:
        entries = np.atleast_1d(entries)
        axes = np.atleast_1d(dim).tolist() if (dim := arguments.get("dim")) not in (None, ()) else range(entries.ndim)
        count, type = math.prod(entries.shape[axis] for axis in axes), self.number_type(dtype)
        table = np.moveaxis(entries, axes, range(-len(axes), 0)).reshape(-1, count)
        totals = reduced(self.graph, _REDUCTIONS[name], table, type)
        return mapped(self.graph, lambda total: [total / count], [totals], type)[0] if name == "mean" else totals

    def _cumsum(self, entries: Entries, axis: int, dtype: torch.dtype) -> Entries:
        if entries.size == 1 or entries.shape[axis] == 1:
            return entries
        return np.apply_along_axis(lambda each: accumulated(self.graph, each, self.number_type(dtype)), axis, entries)

    def _moved(self, statement: Statement, part: int) -> Entries:
        """torch itself moves the entries."""
        type = self.type_of(statement.results[0].dtype)

        def stand_in(key: str, value: Any) -> Any:
            if isinstance(value, Constant) and key in ("index", "indices"):
                return value.values
            if isinstance(value, Recorded):
                return torch.from_numpy(self.both(value)[part])
            if isinstance(value, tuple):
                return [stand_in(key, each) for each in value]
            return int(constants(self.graph, (value.real, value.imag)[part], type)) if key == "value" else value

        moved: Entries = statement.operator(**{key: stand_in(key, v) for key, v in statement.arguments}).numpy()
        return moved

    def _lookup(self, arguments: Arguments, result: Varying) -> Parts:
        table, ((axis, index), *others) = arguments["self"], _varying_indices(arguments)
        length = math.prod(table.shape)
        if (
            others
            or (axis is not None and table.shape[axis] != length)
            or math.prod(index.shape) != math.prod(result.shape)
        ):
            raise Untraceable("an index that differs from fit to fit goes into a table of several axes")
        rows = [row(self.graph, part, self.number_type(table.dtype)) for part in self.read(table)]
        return mapped(
            self.graph, lambda at: [looked_up(each, length, at) for each in rows], self.read(index), rows[0].type
        )

    def _search(self, edges: Recorded, values: Recorded, arguments: Arguments) -> Entries:
        if (length := math.prod(edges.shape)) != edges.shape[-1]:
            raise Untraceable("it searches several sorted sequences at once")
        type = np.promote_types(self.number_type(edges.dtype), self.number_type(values.dtype))
        table, right = (
            row(self.graph, self.real(edges), type),
            arguments.get("right") or arguments.get("side") == "right",
        )
        return mapped(self.graph, lambda x: [searched(table, length, x, right)], [self.real(values)], type)[0]

    def _product(self, tensors: Sequence[Recorded], arguments: Arguments, type: Type) -> Entries:
        *summand, left, right = map(self.real, tensors)
        shape = left.shape[:-1] + right.shape[-1:] * (right.ndim > 1)
        right = right[:, None] if right.ndim == 1 else right
        pairs = zip(*(each.reshape(-1, *np.atleast_2d(each).shape[-2:]) for each in (left, right)), strict=True)
        product = np.reshape([products.matrix_product(self.graph, left, right, type) for left, right in pairs], shape)
        if not summand:
            return product
        alpha, beta = arguments.get("alpha", 1), arguments.get("beta", 1)
        return mapped(
            self.graph, lambda a, b: [a * alpha + b * beta if beta else a * alpha], [product, *summand], type
        )[0]

    def _convolution(self, arguments: Arguments, type: Type) -> Entries:
        layout = (arguments[key] for key in ("stride", "padding", "dilation", "groups"))
        signal, weight = self.real(arguments["input"]), self.real(arguments["weight"])
        result = products.convolution(self.graph, signal, weight, type, *layout)
        if arguments["bias"] is None:
            return result
        bias = self.real(arguments["bias"]).reshape(-1, *[1] * (signal.ndim - 2))
        return mapped(self.graph, lambda a, b: [a + b], [result, bias], type)[0]

    def _fourier(self, name: str, arguments: Arguments, result: Varying) -> Parts:
        type, axes = self.type_of(result.dtype), [axis % len(result.shape) for axis in arguments["dim"]]
        values, size = np.stack(self.both(arguments["self"]), -1), 1
        for axis in axes if name == "fft_c2r" else reversed(axes):
            values, wanted = np.moveaxis(values, axis, -2), result.shape[axis]
            if name == "fft_c2r" and axis == axes[-1]:  # The other half of the spectrum is the conjugate.
                mirrored = values[..., (wanted - 1) // 2 : 0 : -1, :].copy()
                mirrored[..., 1] = self._scaled(mirrored[..., 1], -1, type) if mirrored.size else 0
                values = np.concatenate([values[..., : wanted // 2 + 1, :], mirrored], -2)
            sign, size = -1 if arguments.get("forward", name == "fft_r2c") else 1, size * values.shape[-2]
            spectra = fourier.transform(self.graph, values.reshape(-1, *values.shape[-2:]), sign, type)
            values = np.moveaxis(spectra.reshape(values.shape)[..., :wanted, :], -2, axis)
        factor = size ** (-arguments["normalization"] / 2)
        return [self._scaled(values[..., part], factor, type) for part in range(_parts(result.dtype))]


def _parts(dtype: torch.dtype) -> int:
    return 1 + dtype.is_complex


def _varying_indices(arguments: Arguments) -> list[tuple[int | None, Varying]]:
    """Each with the axis that it goes along."""
    indices = [*enumerate(arguments.get("indices", ())), (arguments.get("dim"), arguments.get("index"))]
    return [(axis, index) for axis, index in indices if isinstance(index, Varying)]
