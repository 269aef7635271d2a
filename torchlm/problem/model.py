"""The user's function, written with torch or with NumPy, as a function from tensors to a tensor.

One traced call tells which. Autograd is trusted only if no value that depends on a parameter left the graph on the way,
as the derivatives would then be silently wrong. A NumPy function is translated to torch, and gets exact derivatives too
if the two agree. One that cannot be translated is called with NumPy's arrays, as SciPy calls it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.checks import ignoring, with_note
from torchlm.basics.tolerances import half_digits
from torchlm.problem.arrays import agree, as_tensor, in_double, leaves, map_arrays, placed, to_numpy
from torchlm.problem.effects import observed
from torchlm.problem.trace import Structure, Trace
from torchlm.problem.translation import Translated


@dataclass(frozen=True)
class Adapter:
    """Call it as model(x, *parameters), with tensors. `x` may be any nest of tensors and other things."""

    function: Callable[..., Any]
    """As the user wrote it."""
    subject: str = "the model"
    is_numpy: bool = False
    """Whether the function gets NumPy's arrays."""
    structure: Structure = Structure()  # noqa: RUF009
    bilingual: bool = False
    """Whether it also runs in NumPy, which then serves any branch that torch cannot take."""
    copies: bool = False
    """Whether it writes to its arguments, and so needs fresh ones each time."""
    precision: torch.dtype | None = None
    """The dtype that its arguments must have, if it cannot take the working precision."""
    boxes: bool = False
    """Whether it needs the plain numbers in x as tensors, as torch.log(x[2]) does."""
    retraced: bool = False
    """Whether every call that autograd follows is traced, because the function branches."""
    translated: Translated | None = None
    """The torch function that is called in place of a NumPy one."""

    @property
    def plain(self) -> "Adapter":
        """A translated or bilingual function as NumPy runs it; any other as it is."""
        return Adapter(self.function, self.subject, is_numpy=True, copies=self.copies) if self.bilingual else self

    @property
    def differentiable(self) -> bool:
        return self.structure.differentiable

    def __call__(self, x: Any, *parameters: Tensor) -> Tensor:
        """The output has no graph if a parameter left autograd on the branch that this call took."""
        if self.is_numpy:
            values = [to_numpy(value).copy()[()] for value in parameters]
            return placed(self.in_numpy(map_arrays(to_numpy, x), *values), parameters[0].device)
        try:
            if not (self.retraced and torch.is_grad_enabled() and any(each.requires_grad for each in parameters)):
                return self._in_torch(x, parameters)
            with Trace() as trace:
                output = self._in_torch(x, parameters)
            return output if trace.structure((), parameters, output).differentiable else output.detach()
        except (TypeError, RuntimeError, AttributeError, DeprecationWarning):
            if not self.bilingual or parameters[0].ndim > 1 or (len(parameters) > 1 and parameters[0].ndim):
                raise
            return self.plain(x, *parameters)

    def _in_torch(self, x: Any, parameters: Sequence[Tensor]) -> Tensor:
        if self.translated is not None:
            return self.translated(x, *parameters)
        if self.boxes:
            x = _with_numbers_as_tensors(x, parameters[0])
        if self.precision is not None:
            x, parameters = map_arrays(lambda a: a.to(self.precision) if a.is_floating_point() else a, (x, parameters))
        if self.copies:
            x, parameters = map_arrays(torch.clone, (x, parameters))
        output = self.function(x, *parameters)
        if isinstance(output, Tensor) and (output.is_floating_point() or output.is_complex()):
            return output
        return placed(self.tensor(output), parameters[0].device)

    def in_numpy(self, x: Any, *parameters: Any) -> Tensor:
        """The call of a NumPy function, for callers that hold NumPy's arrays already."""
        if self.copies:
            x, parameters = map_arrays(np.copy, (x, parameters), np.ndarray)
        with np.errstate(all="ignore"):  # A trial outside the domain is rejected; it is nothing to warn of.
            output = self.function(x, *parameters)
        if type(output) is np.ndarray and output.dtype == np.float64:
            return torch.from_numpy(output.copy())  # The function may use the same buffer again.
        return self.tensor(output).clone()

    def tensor(self, output: Any) -> Tensor:
        if output is None:
            raise TypeError(f"{self.subject} returned None (is its `return` missing?)")
        if isinstance(output, dict):
            output = tuple(output.values())
        if isinstance(output, tuple | list) and output and all(isinstance(part, Tensor) for part in output):
            if len({part.shape for part in output}) > 1:
                return torch.cat([part.reshape(-1) for part in output])
            return torch.stack(tuple(output))
        return as_tensor(output, f"the output of {self.subject}")


def _with_numbers_as_tensors(x: Any, like: Tensor) -> Any:
    return map_arrays(
        lambda each: like.new_tensor(each, requires_grad=False), x, int | float | np.floating | np.integer
    )


class _Attempt(NamedTuple):
    model: Adapter
    output: Tensor | None = None
    error: Exception | None = None
    crosses: bool = False
    """Whether the function used the library whose arrays it was not given."""
    has_graph: bool = False
    has_effects: bool = False


def _raise_if_memory(error: Exception, subject: str) -> None:
    """No other way of calling would need less."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        raise MemoryError(
            f"{subject} ran out of memory: {error}. Look for a column of shape (N, 1) that meets a vector of shape "
            "(N,) and makes N × N numbers, and flatten it"
        ) from error


def _in_torch(model: Adapter, x: Any, parameters: Sequence[Tensor], track: bool) -> _Attempt:
    trace = Trace()
    try:
        with ignoring(), torch.inference_mode(False), torch.enable_grad():
            given = map_arrays(lambda tensor: tensor.detach().clone(), x)
            values = [value.detach().clone().requires_grad_(track).clone() for value in parameters]
            with trace:
                output = model(given, *values)
    except Exception as error:  # Whatever it is, it is raised again if no other way of calling works.
        _raise_if_memory(error, model.subject)
        return _Attempt(model, error=error, crosses=trace.uses_numpy)
    predictors = [each for each in leaves(given) if isinstance(each, Tensor)]
    structure = trace.structure(predictors, values, output)
    structure = structure._replace(differentiable=track and structure.differentiable)
    copies = model.copies or trace.writes_to([*predictors, *values])
    retraced = structure.branches and structure.differentiable
    model = replace(model, structure=structure, copies=copies, retraced=retraced)
    return _Attempt(model, output.detach(), None, trace.uses_numpy, output.requires_grad)


def _in_numpy(model: Adapter, x: Any, parameters: Sequence[Tensor]) -> _Attempt:
    """The arguments are read-only at first, which catches a write in the act: `x -= 0` leaves no other sign."""
    calls = []

    def guarded(*arguments: Any) -> Any:
        arrays = [each for each in leaves(arguments) if isinstance(each, np.ndarray)]
        own = [array for array in arrays if not any(array is each for each in leaves(x))]
        for array in () if model.copies else own:
            array.flags.writeable = False
        calls.append(observed(model.function, *arguments, scratch=own))
        return calls[-1][0]

    try:
        with ignoring():
            output = replace(model, function=guarded)(map_arrays(torch.clone, x), *parameters)
    except Exception as error:
        _raise_if_memory(error, model.subject)
        if isinstance(error, ValueError) and not model.copies:
            return _in_numpy(replace(model, copies=True), x, parameters)
        return _Attempt(model, error=error)
    returned, has_effects = calls[0]
    return _Attempt(model, output.detach(), crosses=isinstance(returned, Tensor), has_effects=has_effects)


def _translated(plain: _Attempt, x: Any, parameters: Sequence[Tensor]) -> tuple[Adapter, Tensor] | None:
    """A function that ran in NumPy as a torch function, if it has no side effects and the two give the same values."""
    if plain.output is None or plain.crosses or plain.has_effects:
        return None
    translated, expected = Translated(plain.model.function), plain.output
    with ignoring():
        if not translated.learn(x, *parameters):
            return None
    # A zero would hide a term from the check. In float32 the check also finds what only float64 has the range for.
    point = [each if each.all() else torch.where(each == 0, 0.3 + 0.01 * k, each) for k, each in enumerate(parameters)]
    if parameters[0].dtype != torch.float64 or any(a is not b for a, b in zip(point, parameters, strict=True)):
        elsewhere = _in_numpy(plain.model, *in_double((x, point))).output
        point, expected = (list(parameters), expected) if elsewhere is None else (point, elsewhere)
    model = replace(plain.model, is_numpy=False, translated=translated)
    replayed = _in_torch(model, x, point, track=True)
    if replayed.output is None or not replayed.model.differentiable:
        return None
    if not agree(expected.cpu(), replayed.output.cpu(), half_digits):
        return None
    return replace(replayed.model, bilingual=True), placed(plain.output, replayed.output.device, replayed.output.dtype)


def adapt(
    function: Callable[..., Any],
    x: Any,
    parameters: Sequence[Tensor],
    *,
    prefers_numpy: bool = False,
    subject: str = "the model",
    jacobian: str = "auto",
) -> tuple[Adapter, Tensor]:
    """Find out how to call function(x, *parameters). Returns the model and its output; no argument is changed.

    `prefers_numpy` says that the caller's data are NumPy's, which decides where the libraries disagree (`x.std()`).
    `jacobian` is the user's choice of a route: "central" needs no autograd, and the others but "auto" insist on it.
    """
    with_torch, with_numpy = Adapter(function, subject), Adapter(function, subject, is_numpy=True)
    plain = _in_numpy(with_numpy, x, parameters) if prefers_numpy else None
    if plain is not None and plain.output is not None:
        if jacobian == "central" or (jacobian == "auto" and plain.has_effects and not plain.crosses):
            return plain.model, plain.output
        if found := _translated(plain, x, parameters):
            return found
    first = _in_torch(with_torch, x, parameters, track=True)
    is_torch = first.output is not None and not first.crosses
    if plain is None and not (is_torch and first.model.differentiable):
        plain = _in_numpy(with_numpy, x, parameters)
        if jacobian != "central" and (found := _translated(plain, x, parameters)):
            return found
    if jacobian not in ("auto", "central"):
        if first.output is None or not first.has_graph:
            raise ValueError(
                f'jacobian="{jacobian}" needs {subject} to be written with torch, but autograd cannot follow it; '
                'use jacobian="auto"'
            ) from first.error
        structure = first.model.structure._replace(differentiable=True)
        return replace(first.model, structure=structure, retraced=False), first.output
    if plain is not None and plain.output is not None and not (plain.crosses and is_torch):
        is_exact = is_torch and first.model.differentiable
        if is_exact and first.output is not None and agree(first.output, plain.output):
            return replace(first.model, bilingual=True), first.output
        return plain.model, plain.output
    attempts = [first] if plain is None else [first, plain]
    if first.output is None:
        attempts.append(_in_torch(with_torch, x, parameters, track=False))
        if attempts[-1].output is None and isinstance(first.error, RuntimeError):  # A float32 network, say.
            attempts.append(_in_torch(replace(with_torch, precision=torch.float32), x, parameters, track=True))
        if attempts[-1].output is None and _with_numbers_as_tensors(x, parameters[0]) is not x:
            attempts.append(_in_torch(replace(with_torch, boxes=True), x, parameters, track=True))
    for attempt in attempts:
        if attempt.output is not None:
            return attempt.model, attempt.output
    raise _likeliest(attempts[0], attempts[1], prefers_numpy)


def _wants_number(error: Exception) -> bool:
    return any(words in str(error) for words in ("converted to Python scalars", "cannot be converted to Scalar"))


def _likeliest(in_torch: _Attempt, in_numpy: _Attempt, prefers_numpy: bool) -> Exception:
    """The error from the library that the function seems to be written with. torch refuses arrays by TypeError."""
    refuses_arrays = isinstance(in_numpy.error, TypeError | AttributeError) and not _wants_number(in_numpy.error)
    is_numpy = in_torch.crosses or (prefers_numpy and not refuses_arrays)
    chosen, other = (in_numpy.error, in_torch.error) if is_numpy else (in_torch.error, in_numpy.error)
    assert chosen is not None
    subject, library = in_torch.model.subject, "np" if is_numpy else "torch"
    if any(words in str(chosen) for words in ("truth value of an array", "Boolean value of Tensor")):
        cure = f"write {library}.where(condition, a, b) for `if`, & for `and`, and {library}.maximum for `max`"
    elif _wants_number(chosen):
        cure = f"write {library}.sin for math.sin and so on, and leave out float()"
    elif isinstance(chosen, AttributeError) and "'dict' object" in str(chosen):
        return with_note(chosen, f'torchlm gives {subject} a table as a dict of arrays, so write x["name"] for x.name.')
    elif repr(chosen) != repr(other):
        used, unused = ("NumPy", "torch") if is_numpy else ("torch", "NumPy")
        return with_note(
            chosen,
            f"torchlm called {subject} with {used} arrays. With {unused} arrays it raised {other!r}. Write it with one "
            "library throughout.",
        )
    else:
        return chosen
    return with_note(
        chosen, f"torchlm gives {subject} whole arrays, not one number at a time: {cure}; or wrap it in np.vectorize."
    )
