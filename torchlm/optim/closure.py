"""A closure that reads `nn.Parameter`s, as a function of their values."""

import weakref
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.basics.tolerances import near_zero
from torchlm.basics.trees import map_arrays
from torchlm.jacobians.check import probe
from torchlm.jacobians.evaluator import Evaluator
from torchlm.jacobians.graph import Graph
from torchlm.jacobians.layout import tensors_in
from torchlm.optim.broadcasting import Broadcasts
from torchlm.optim.loss.check import check_loss
from torchlm.optim.loss.reader import LossReader
from torchlm.optim.replay import Replay
from torchlm.problem.space import Space
from torchlm.residuals import are_of_labels

_REMEMBERED = 256  # shapes
_RECENT = 8  # evaluations

Losses = list[tuple[str | None, Tensor]]


class Parameters:
    """The user's tensors, written from a vector of the space."""

    def __init__(self, tensors: Sequence[Tensor], space: Space) -> None:
        self.tensors, self.split, self.bounds = tensors, space.split, space.bounds
        self._loaded: Tensor | None = None
        self.start = self.refresh()

    def load(self, x: Tensor) -> None:
        """Writes go through `data`, so a graph made at some x is valid again once that x is loaded again."""
        if x is not self._loaded:
            self._loaded = None
            for tensor, piece in zip(self.tensors, self.split(x), strict=True):
                tensor.data.copy_(piece)
            self._loaded = x

    def refresh(self) -> Tensor:
        """The values that the tensors have now, which others may have written."""
        self._loaded = now = torch.cat([tensor.detach().reshape(-1) for tensor in self.tensors])
        return now

    def nearby(self, x: Tensor, eps: float) -> Tensor:
        """A point inside the bounds at which every entry differs a little."""
        point = x + near_zero(eps) * probe(len(x), x.dtype, x.device) * torch.where(x == 0, 1, x)
        return point if self.bounds is None else self.bounds.project(point)


class _Substitute(TorchFunctionMode):
    """Hands torch a stand-in wherever it is given one of some tensors."""

    def __init__(self, stand_ins: dict[int, Tensor]) -> None:
        super().__init__()
        self.stand_ins = stand_ins

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_arrays(lambda tensor: self.stand_ins.get(id(tensor), tensor), (args, kwargs or {}))
        return func(*args, **kwargs)


class Closure(Evaluator):
    subject = "closure"

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: Parameters,
        replay: Replay,
        reader: LossReader | None = None,
        may_be_empty: bool = True,
    ) -> None:
        """Without a `reader` the output is no cost, but any function of the parameters."""
        self.closure, self.parameters, self.replay, self.reader = closure, parameters, replay, reader
        self.may_be_empty, self.key = may_be_empty, object()
        self.detached_terms: list[str | int] = []
        """The names or places of those that the audit found to have no graph."""
        self.has_labels = False
        """Whether its residuals are all those of `torchlm.residuals.cross_entropy`."""
        self._kept: tuple[Tensor, Any] | None = None
        self._losses = deque[tuple[weakref.ref[Tensor], Losses]](maxlen=_RECENT)
        self._first_losses: list[tuple[weakref.ref[Tensor], Losses]] = []

    @property
    def is_loss(self) -> bool:
        return self.reader is not None and bool(self.reader.is_loss)

    def flat(self, output: Any, x: Tensor) -> Tensor:
        residuals = super().flat(output, x)
        if residuals.numel() == 0 and not self.may_be_empty:
            raise ValueError(f"{self.subject} returned no residuals; is the batch empty?")
        return residuals

    def _call(self, x: Tensor) -> Any:
        self.parameters.load(x)
        return self.replay.run(self.key, partial(self.reader.call, self.closure) if self.reader else self.closure)

    def output(self, x: Tensor) -> Any:
        """The residuals, in any nesting. Grad mode is on, because a closure may differentiate its own model."""
        reader, kept, self._kept = self.reader, self._kept, None
        if kept is not None and kept[0] is x:
            self.parameters.load(x)
            return kept[1]
        with torch.enable_grad():
            if reader is None:
                return self._call(x)
            is_first = reader.is_loss is None
            output = self._meet(reader, x) if is_first else reader.residuals(self._call(x), self.subject)
        if reader.is_loss:
            (self._first_losses if is_first else self._losses).append((weakref.ref(x), reader.values))
        return output

    def _meet(self, reader: LossReader, x: Tensor) -> Any:
        """The first evaluation of a step. Only residuals of a new shape, or a new kind of loss, take more."""
        cache, subject = reader.cache, self.subject
        is_watched = not cache.shapes
        output = self._watched(reader, x) if is_watched else self._call(x)
        if reader.missed_backward(output):
            output = self._call(x)
        output = reader.residuals(output, subject)
        parts = [part for _, part in tensors_in(output, subject)]
        shapes, kinds = tuple(part.shape for part in parts), tuple(map(type, reader.terms))
        self.has_labels = all(map(are_of_labels, parts))
        if shapes not in cache.shapes:
            if not is_watched:
                self._watched(reader, x)
            if not reader.is_loss:
                reader.check_no_losses_in(parts, subject)
            cache.shapes = {shapes, *(cache.shapes if len(cache.shapes) < _REMEMBERED else ())}
        if kinds and kinds not in cache.kinds:
            eps = max(torch.finfo(term.base.dtype).eps for term in reader.terms)
            check_loss(reader, self._call, x, self.parameters.nearby(x, eps), subject)
            cache.kinds.add(kinds)
            self.parameters.load(x)
        return output

    def _watched(self, reader: LossReader, x: Tensor) -> Any:
        with Broadcasts(self.subject) as broadcasts:
            output = self._call(x)
        broadcasts.check(part for _, part in tensors_in(output, self.subject))
        if broadcasts.found_any:
            readings = filter(None, reader.readings(output, self.subject))
            broadcasts.check(term.base for each in readings for term in each.terms)
        return output

    def penalty(self, x: Tensor, keep: bool) -> Tensor | None:
        """The weight decay that a loss holds. If that takes an evaluation, `keep` saves it for the next to ask."""
        if self.reader is None or not self.reader.takes_penalty:
            return None
        if self.reader.is_loss is None:
            output = self.output(x)
            self._kept = (x, output) if keep else None
        return self.reader.decay

    def losses(self, x: Tensor) -> Losses:
        """As the closure computed them at x."""
        for point, values in (*self._first_losses, *self._losses):
            if point() is x:
                return values
        self.output(x)
        return self._losses[-1][1]

    def values(self, x: Tensor) -> Tensor:
        residuals = self.flat(self.output(x), x).detach()
        return residuals.clone()  # The closure may have returned a parameter itself, or a buffer that it reuses.

    def graph(self, x: Tensor) -> Graph:
        with torch.enable_grad():
            return Graph(self.flat(self.output(x), x).clone(), self.parameters.tensors)

    def pure(self, x: Tensor) -> Tensor:
        """`torch.func` sees only tensors that come from its argument: on its own it would find a Jacobian of zeros."""
        if self.reader is not None and not self.reader.is_plain:
            raise NotImplementedError("a loss is read from its autograd graph, which torch.func hides")
        stand_ins = dict(zip(map(id, self.parameters.tensors), self.parameters.split(x), strict=True))
        for buffer in self.replay.buffers(self.key):  # A transformed function may only change tensors that it made.
            stand_ins[id(buffer)] = torch.empty_like(buffer).copy_(buffer)
        with _Substitute(stand_ins):
            output = self.closure()
        return self.flat(output, x)

    def settle(self, x: Tensor) -> None:
        self.parameters.load(x)

    def rewind(self) -> None:
        self.replay.rewind(self.key)
