"""Which library the user's function is written with, and what else it needs of a call. A few trial calls tell.

Autograd is trusted only if no value that depends on a parameter left the graph on the way, as the derivatives would
then be silently wrong. A NumPy function is translated to torch, and gets exact derivatives too if the two agree. One
that cannot be translated is called with NumPy's arrays, as SciPy calls it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.accuracy import Listener
from torchlm.basics.arrays import agree, in_double, placed
from torchlm.basics.checks import ignoring
from torchlm.basics.tolerances import half_digits
from torchlm.basics.trees import leaves, map_arrays
from torchlm.tracing.adapter import Adapter, with_tensor_scalars
from torchlm.tracing.call_errors import likeliest_error, raise_if_out_of_memory
from torchlm.tracing.effects import call_and_detect_effects
from torchlm.tracing.trace import Trace
from torchlm.tracing.translation import Translated


class _Attempt(NamedTuple):
    """One trial call: its output or its error, and the `model` with all that the call showed it to need."""

    model: Adapter
    output: Tensor | None = None
    error: Exception | None = None
    uses_other_library: bool = False
    """Whether the function used the library whose arrays it was not given."""
    has_graph: bool = False
    has_effects: bool = False


def _in_torch(model: Adapter, x: Any, parameters: Sequence[Tensor], track: bool) -> _Attempt:
    trace = Trace()
    try:
        with ignoring(), torch.inference_mode(False), torch.enable_grad():
            given = map_arrays(lambda tensor: tensor.detach().clone(), x)
            values = [value.detach().clone().requires_grad_(track).clone() for value in parameters]
            with trace:
                output = model(given, *values)
    except Exception as error:  # Whatever it is, it is raised again if no other way of calling works.
        raise_if_out_of_memory(error, model.subject)
        return _Attempt(model, error=error, uses_other_library=trace.uses_numpy)
    predictors = leaves(given, Tensor)
    structure = trace.structure(predictors, values, output)
    structure = structure._replace(differentiable=track and structure.differentiable)
    mutates = model.mutates_arguments or trace.writes_to([*predictors, *values])
    needs_tracing = structure.branches and structure.differentiable
    model = replace(model, structure=structure, mutates_arguments=mutates, traces_every_call=needs_tracing)
    return _Attempt(model, output.detach(), None, trace.uses_numpy, output.requires_grad)


def _in_numpy(model: Adapter, x: Any, parameters: Sequence[Tensor]) -> _Attempt:
    """The arguments are read-only at first, which catches a write in the act: `x -= 0` leaves no other sign."""
    calls = []

    def guarded(*arguments: Any) -> Any:
        arrays = leaves(arguments, np.ndarray)
        own = [array for array in arrays if not any(array is each for each in leaves(x, np.ndarray))]
        for array in () if model.mutates_arguments else own:
            array.flags.writeable = False
        calls.append(call_and_detect_effects(model.function, *arguments, scratch=own))
        return calls[-1][0]

    try:
        with ignoring():
            output = replace(model, function=guarded)(map_arrays(torch.clone, x), *parameters)
    except Exception as error:
        raise_if_out_of_memory(error, model.subject)
        if isinstance(error, ValueError) and not model.mutates_arguments:
            return _in_numpy(replace(model, mutates_arguments=True), x, parameters)
        return _Attempt(model, error=error)
    returned, has_effects = calls[0]
    return _Attempt(model, output.detach(), uses_other_library=isinstance(returned, Tensor), has_effects=has_effects)


def _translated(plain: _Attempt, x: Any, parameters: Sequence[Tensor]) -> tuple[Adapter, Tensor] | None:
    """A function that ran in NumPy as a torch function, if it has no side effects and the two give the same values."""
    if plain.output is None or plain.uses_other_library or plain.has_effects:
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
    output = placed(plain.output, replayed.output.device, replayed.output.dtype)
    return replace(replayed.model, has_numpy_fallback=True), output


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
    with Listener() as heard:
        model, output = _first_that_works(function, x, parameters, prefers_numpy, subject, jacobian)
    return replace(model, noise=heard.noise) if heard.noise else model, output


def _first_that_works(
    function: Callable[..., Any], x: Any, parameters: Sequence[Tensor], prefers_numpy: bool, subject: str, jacobian: str
) -> tuple[Adapter, Tensor]:
    with_torch, with_numpy = Adapter(function, subject), Adapter(function, subject, is_numpy=True)
    plain = _in_numpy(with_numpy, x, parameters) if prefers_numpy else None
    if plain is not None and plain.output is not None:
        if jacobian == "central" or (jacobian == "auto" and plain.has_effects and not plain.uses_other_library):
            return plain.model, plain.output
        if found := _translated(plain, x, parameters):
            return found
    first = _in_torch(with_torch, x, parameters, track=True)
    is_torch = first.output is not None and not first.uses_other_library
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
        return replace(first.model, structure=structure, traces_every_call=False), first.output
    if plain is not None and plain.uses_other_library and isinstance(first.error, RuntimeError):
        # NumPy's arrays mix with the function's own float32 tensors only by accident, and with a warning.
        narrow = _in_torch(replace(with_torch, required_dtype=torch.float32), x, parameters, track=True)
        if narrow.output is not None and narrow.model.differentiable and not narrow.uses_other_library:
            return narrow.model, narrow.output
    if plain is not None and plain.output is not None and not (plain.uses_other_library and is_torch):
        is_exact = is_torch and first.model.differentiable
        if is_exact and first.output is not None and agree(first.output, plain.output):
            return replace(first.model, has_numpy_fallback=True), first.output
        return plain.model, plain.output
    attempts = [first] if plain is None else [first, plain]
    if first.output is None:
        attempts.append(_in_torch(with_torch, x, parameters, track=False))
        if attempts[-1].output is None and isinstance(first.error, RuntimeError):  # A float32 network, say.
            attempts.append(_in_torch(replace(with_torch, required_dtype=torch.float32), x, parameters, track=True))
        if attempts[-1].output is None and with_tensor_scalars(x, parameters[0]) is not x:
            attempts.append(_in_torch(replace(with_torch, needs_tensor_scalars=True), x, parameters, track=True))
    for attempt in attempts:
        if attempt.output is not None:
            return attempt.model, attempt.output
    assert first.error is not None and plain is not None and plain.error is not None
    raise likeliest_error(first.error, plain.error, subject, first.uses_other_library, prefers_numpy)
