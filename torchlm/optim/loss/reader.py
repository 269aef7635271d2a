"""What one closure returns, as residuals, for all the evaluations of a step."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.basics.trees import leaves
from torchlm.jacobians.graph import leaf_id, nodes_under
from torchlm.jacobians.layout import tensors_in
from torchlm.optim.loss.reading import READABLE, LossReading, are_all_losses, decay_of, read
from torchlm.optim.loss.terms import Term, Unreadable
from torchlm.optim.loss.weights import Dependence, operation
from torchlm.solver.options import Options
from torchlm.tracing.operation import name_of

_NO_GRADIENTS = (
    "closure met None after backward(), which the optimizer skips, so .grad is not filled. Read the gradient's norm "
    "from optimizer.last, freeze parameters with requires_grad_(False), and take derivatives with torch.autograd.grad"
)


class LossForm(Enum):
    """What a loss is turned into."""

    RESIDUALS = auto()
    SCALAR = auto()
    """Its value, for a method that takes any scalar."""
    INFORMATION = auto()
    """Rows whose JᵀJ gives error bars."""


@dataclass
class ReaderCache:
    """What the closures of earlier steps did. The defaults assume the dearest case."""

    returns_scalars: bool = True
    has_penalty: bool = True
    shapes: set[tuple[torch.Size, ...]] = field(default_factory=set)
    """Those of the residuals that were checked for accidental broadcasting."""
    kinds: set[tuple[type, ...]] = field(default_factory=set)
    """The kinds of the terms of each loss that was checked against its value and its gradient."""


class _Call(NamedTuple):
    outputs: list[Tensor]
    is_plain: bool
    """Whether it is on scalars, for all the parameters."""
    filled: list[Tensor]


class _Backward(TorchFunctionMode):
    """Notes the tensors on which `backward()` is called, and skips it: it would free the graph that is to be read.

    A call with `create_graph=True` runs for the tensors that are no parameters, such as a PINN's points. If the closure
    then reads their `grad`, it was taking a derivative for the loss to use.
    """

    def __init__(self, leaves: Sequence[Tensor]) -> None:
        super().__init__()
        self.leaves, self._calls = leaves, list[_Call]()

    @property
    def losses(self) -> list[Tensor]:
        if not all(call.is_plain for call in self._calls):
            raise ValueError(
                "closure called backward() with a gradient, or for only some of the parameters; call it on the scalar "
                "loss without arguments, or just return the loss"
            )
        return [loss for call in self._calls for loss in call.outputs]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.backward and func is not torch.autograd.backward:
            if self._calls and name_of(func) == "grad":
                self._calls = [call for call in self._calls if id(args[0]) not in map(id, call.filled)]
            return func(*args, **(kwargs or {}))
        options, outputs = kwargs or {}, [args[0]] if isinstance(args[0], Tensor) else list(args[0])
        seed, inputs = options.get("gradient", options.get("grad_tensors")), options.get("inputs")
        named = map(id, [inputs] if isinstance(inputs, Tensor) else inputs or self.leaves)
        is_plain = (
            seed is None and all(each.numel() == 1 for each in outputs) and set(map(id, self.leaves)) <= set(named)
        )
        self._calls.append(_Call(outputs, is_plain, self._other_leaves(outputs) if options.get("create_graph") else []))
        return func(*args, **options | {"inputs": filled}) if (filled := self._calls[-1].filled) else None

    def _other_leaves(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        nodes: list[Any] = [node for each in outputs for node in nodes_under(each)]
        ours = {None, *map(id, self.leaves)}
        return [node.variable for node in nodes if leaf_id(node) not in ours]


def _scalars_in(output: Any) -> list[Tensor] | None:
    """None unless the output is made of scalars with graphs."""
    try:
        tensors = [tensor for _, tensor in tensors_in(output, "closure")]
    except TypeError:
        return None
    return tensors if tensors and all(each.ndim == 0 and each.requires_grad for each in tensors) else None


def _may_be_loss(output: Any) -> bool:
    return any(not isinstance(each, Tensor) or each.shape in ((), (1,)) for each in leaves(output))


class LossReader:
    """The first evaluation decides whether the output is a loss, and the others follow it."""

    def __init__(
        self, name: str, leaves: Sequence[Tensor], form: LossForm, cache: ReaderCache, options: Options
    ) -> None:
        """`name` is that of the optimizer."""
        self.options = options
        self.name, self.leaves, self.form, self.cache = name, leaves, form, cache
        self.is_loss: bool | None = None
        self.takes_penalty = cache.has_penalty
        """Whether squared parameters become `decay`. Otherwise they stay residuals, which is as right but slower."""
        self.decay: Tensor | None = None
        """The weight decay of each entry of the parameters that the loss holds."""
        self.values: list[tuple[str | None, Tensor]] = []
        """The losses of the last evaluation, by name."""
        self.terms: list[Term] = []
        """Those of the last evaluation, without graphs or penalties."""
        self.expects_losses = False
        """Whether several scalars are losses whatever their graphs say, as held-out ones under no_grad() are."""
        self.is_plain = True
        """Whether the closure's own output serves as it is."""
        self._calls_backward: bool | None = None
        self._names_its_parts: bool | None = None

    def call(self, closure: Callable[[], Any]) -> Any:
        """The closure's output; or, if it calls `backward()`, what it calls that on."""
        if not (self.cache.returns_scalars if self._calls_backward is None else self._calls_backward):
            return closure()
        filled = list[Tensor]()
        with ExitStack() as stack:
            for leaf in self.leaves if self._calls_backward is None and not self.cache.kinds else ():
                stack.enter_context(leaf.register_post_accumulate_grad_hook(filled.append))
            backward = stack.enter_context(_Backward(self.leaves))
            try:
                output = closure()
            except (AttributeError, TypeError) as error:
                if not (backward.losses and "NoneType" in str(error)):
                    raise
                raise TypeError(_NO_GRADIENTS) from error
        losses = backward.losses
        if filled and losses:  # torch 2.6 shows a mode only the method.
            raise ValueError(
                "closure also computes gradients in another way, such as torch.autograd.backward(), so a part of its "
                "loss is hidden; add up the parts, and call loss.backward() once"
            )
        self._calls_backward = bool(losses or self._calls_backward)
        if not losses:
            return output
        total = sum(losses[1:], losses[0])
        total = total.reshape(()) if total.ndim else total
        if self._names_its_parts is None:
            parts = None if isinstance(output, Tensor) else _scalars_in(output)
            self._names_its_parts = parts is not None and _add_up_to(parts, total)
        return output if self._names_its_parts else total

    def missed_backward(self, output: Any) -> bool:
        """After the first call: whether it was not watched, although its output shows that it should have been."""
        watched = self._calls_backward is not None
        self.cache.returns_scalars = bool(self._calls_backward) or _may_be_loss(output)
        return self.cache.returns_scalars and not watched

    def readings(self, output: Any, subject: str) -> list[LossReading | None]:
        """Of each tensor in the output that is a scalar."""
        depends = Dependence(set(map(id, self.leaves)))
        tensors = (tensor for _, tensor in tensors_in(output, subject))
        return [read(each, depends, self.leaves) if each.ndim == 0 else None for each in tensors]

    def residuals(self, output: Any, subject: str) -> Any:
        """The output itself, unless it is a loss."""
        if self.is_loss is False or (self.is_loss is None and not _may_be_loss(output)):
            self.is_loss = self.cache.has_penalty = False
            return output
        parts, is_first = list(tensors_in(output, subject)), self.is_loss is None
        names, is_objective = [name for name, _ in parts], self.form is LossForm.SCALAR
        is_alone = isinstance(output, Tensor) and output.ndim == 0 and not output.is_complex()
        readings = [] if is_objective and (is_alone or not is_first) else self.readings(output, subject)
        if is_first:
            self.is_loss = is_alone or bool(self._calls_backward) or self._are_losses(readings, names, subject)
            if not self.is_loss:
                return self.residuals(output, subject)
            self.is_plain = is_alone and is_objective and not self._calls_backward
            self._check_options(subject)
        self.values = [(name, tensor.detach().clone()) for name, tensor in parts]
        if is_objective:
            self.cache.has_penalty = False
            return output if is_alone else torch.stack([tensor for _, tensor in parts]).sum()
        terms: list[Term] = []
        for name, reading in zip(names, readings, strict=True):
            if reading is None or reading.obstacle is not None or (is_first and reading.has_negative_weight()):
                raise self._refusal(subject, name, reading)
            terms += reading.terms
        terms = self._without_penalties(terms, is_first)
        if not terms:
            raise ValueError(
                f"{subject} returned a loss that is detached: it does not depend on the optimizer's parameters. Remove "
                "any detach(), no_grad(), item() or NumPy step, and check that the optimizer was given this model; or "
                'return the residuals, and use jacobian="central"'
            )
        self.terms = [term._replace(base=term.base.detach()) for term in terms]
        return [term.information() if self.form is LossForm.INFORMATION else term.residuals() for term in terms]

    def check_no_losses_in(self, parts: Sequence[Tensor], subject: str) -> None:
        """For residuals. Losses that are stacked, or that have kept an axis of length 1, would be squared again."""

        def is_losses(part: Tensor) -> bool:
            is_stack = part.ndim == 1 and part.grad_fn is not None and operation(part.grad_fn) == "Stack"
            return (is_stack or part.numel() == 1) and read(part.sum(), depends, self.leaves).is_evident_loss()

        depends = Dependence(set(map(id, self.leaves)))
        if sum(part.numel() for part in parts) > 1 and all(map(is_losses, parts)):
            raise ValueError(
                f"{subject} returned losses of shape {', '.join(str(tuple(part.shape)) for part in parts)}, which "
                "would be squared as residuals are; return their sum, or a tuple or dict of losses of shape (). If "
                "they are meant to be squared, return the sum of their squares"
            )

    def _check_options(self, subject: str) -> None:
        if self.options.loss != "linear" and self.form is not LossForm.SCALAR:
            raise ValueError(
                f"loss= applies to residuals, but {subject} returned a scalar; return the residuals, or leave loss= "
                "out and use huber_loss inside it"
            )
        if self.options.jacobian in ("jacrev", "jacfwd") and not self.is_plain:
            raise ValueError(
                f'jacobian="{self.options.jacobian}" cannot read a loss, since torch.func hides its graph; return the '
                'residuals, or use jacobian="auto"'
            )

    def _are_losses(self, readings: Sequence[LossReading | None], names: Sequence[str | None], subject: str) -> bool:
        if self.expects_losses and readings and None not in readings:
            return True
        try:
            return bool(readings) and are_all_losses(readings, names, subject)
        except Unreadable as error:
            if self.form is LossForm.SCALAR and all(each and each.has_loss_function for each in readings):
                return True
            raise ValueError(str(error)) from None

    def _refusal(self, subject: str, name: str | None, reading: LossReading | None) -> ValueError:
        fault = "a shape that changes" if reading is None else reading.obstacle or "a term with a negative weight"
        return ValueError(
            f"{subject} returned a scalar{f' for {name!r}' if name else ''} that {self.name} cannot read as a loss, "
            f"because it has {fault}. A loss is {READABLE}. Write it so, or return the residuals, such as "
            "model(x) - y, with shape (1,) for a single one; torchlm.Newton takes any scalar"
        )

    def _without_penalties(self, terms: list[Term], is_first: bool) -> list[Term]:
        if not is_first and self.decay is None:
            return terms
        depends = Dependence(set(map(id, self.leaves)))
        decays = [decay_of(term, depends) for term in terms]
        rest = [term for term, decay in zip(terms, decays, strict=True) if decay is None]
        if not is_first:
            return rest
        self.cache.has_penalty = 0 < len(rest) < len(terms)
        if not (self.cache.has_penalty and self.takes_penalty):
            return terms
        pieces = {id(leaf): leaf.new_zeros(leaf.shape) for leaf in self.leaves}
        for key, weights in (item for decay in decays if decay is not None for item in decay.items()):
            pieces[key] += weights  # type: ignore[index]
        self.decay = torch.cat([piece.reshape(-1) for piece in pieces.values()])
        return rest


def _add_up_to(parts: Sequence[Tensor], total: Tensor) -> bool:
    """If not, the parts are only for the user's log, and may lack their weights or include the total."""
    with torch.no_grad():
        rest = total - torch.stack([part.to(total.dtype) for part in parts]).sum()
        return bool(rest.abs() <= 4 * len(parts) * torch.finfo(total.dtype).eps * total.abs())
