"""One call of a torch function or an ATen operator: its name, what it reads and writes, and where those tensors lie.

Two recorders make these, because torch has two hooks and neither shows what the other's user needs:

- `trace.Trace` is a `TorchFunctionMode`, above autograd. Only there does one see Python read a shape (`len(x)`) or hand
  a tensor to NumPy, and whether a result kept its graph. A model's structure depends on these. It is public API, which
  every fit may rely on. But a backward pass is one opaque call to it, and it meets each operation in many spellings.
- `tape.record` is a `TorchDispatchMode`, below autograd. Only there does one see the operations of a backward pass,
  and each function as a few ATen operators. A kernel is made of these. But shapes and NumPy's views never reach it,
  and torch keeps it private.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from torch import Tensor

from torchlm.basics.trees import leaves

ELEMENTWISE = frozenset(
    """abs absolute acos acosh add addcdiv addcmul and angle arccos arccosh arcsin arcsinh arctan arctan2 arctanh asin
    asinh atan atan2 atanh bool ceil clamp clamp_max clamp_min clip clone complex conj contiguous copysign cos cosh
    deg2rad digamma div divide double elu entr eq erf erfc erfcx erfinv exp exp2 expit expm1 float float_power floor
    fmax fmin fmod frac gammaln ge gelu gt heaviside hypot i0 i0e i1 i1e imag invert isfinite isinf isnan le leaky_relu
    lerp lgamma log log10 log1p log2 log_ndtr log_sigmoid logaddexp logical_and logical_not logical_or logit lt
    masked_fill maximum minimum mod mul multiply nan_to_num ndtr ndtri ne neg negative or polar pos positive pow rad2deg
    real reciprocal relu remainder round rsqrt rsub sgn sigmoid sign silu sin sinc sinh softplus sqrt square sub
    subtract tan tanh to true_divide truediv trunc type_as where xlog1py xlogy xor as_tensor data detach
    full_like ones_like zeros_like""".split()  # noqa: SIM905
)


class Operation(NamedTuple):
    function: Any
    arguments: Sequence[Any]
    keywords: dict[str, Any]
    result: Any = None
    tracked: bool = False
    """Whether autograd followed it."""

    @property
    def name(self) -> str:
        return name_of(self.function)

    @property
    def operands(self) -> list[Tensor]:
        return leaves((*self.arguments, *self.keywords.values()), Tensor)

    @property
    def targets(self) -> list[Tensor]:
        """The tensors that it writes to. These are known before it runs."""
        if self.arguments and _parse(_spelling(self.function)).is_in_place:
            return leaves(self.arguments[0], Tensor)
        return leaves(self.keywords["out"], Tensor) if "out" in self.keywords else []


def name_of(function: Any) -> str:
    """The same for a function, a method, its in-place form, an operator on either side and each ATen overload."""
    return _parse(_spelling(function)).name


def takes_only_shape(name: str) -> bool:
    """Whether an operation ignores the values of its first operand, as `zeros_like` does."""
    return name.endswith("_like") or name.startswith("new_")


def storage_of(tensor: Tensor) -> int:
    """The address that a tensor shares with all its views, so that a write to one is a write to each.

    A tensor without memory gets a negative number of its own: an empty or sparse one, the zeros of autograd, or one
    inside a `torch.func` transform.
    """
    try:
        return tensor.untyped_storage().data_ptr() or -id(tensor)
    except RuntimeError:
        return -id(tensor)


def _spelling(function: Any) -> str:
    spelling = getattr(function, "__name__", "")
    return getattr(function.__self__, "__name__", "") if spelling == "__get__" else spelling


class _Parsed(NamedTuple):
    name: str
    is_in_place: bool


@cache
def _parse(spelling: str) -> _Parsed:
    """Of "add", "add_", "__radd__", "__iadd__" or "add_.Tensor", say."""
    spelling = spelling.partition(".")[0].removeprefix("special_")
    bare = spelling.strip("_")
    if spelling.startswith(("__r", "__i")) and bare[1:] in ELEMENTWISE:
        return _Parsed(bare[1:], bare[0] == "i")
    return _Parsed(bare, bare == "setitem" or (spelling.endswith("_") and not spelling.endswith("__")))
