"""When to compile a batch: once its work in Python, with that of the earlier ones like it, equals a kernel's price.

Work is counted in operations on one number, from the model's tape, and never by the clock.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from torchlm.basics.tolerances import is_double
from torchlm.batch.compilation import Compiler
from torchlm.native.kernel import CannotCompile
from torchlm.tracing.tape import Constant, Statement

_PRICE, _EACH_PAIR = 280e6, 6e6  # of a kernel; the second for each pair of parameters
_CALLS = 1.4e6  # for each pair of parameters: what the calls of torch cost, however few the fits
_PASSES, _PASSES_IN_SINGLE = 6.5, 2.5  # for a fit; those in float32 count for less
_TYPICAL, _DEAREST = 10, 80  # operations on a point, for each parameter of a model that is elementwise
_SOLVING = 3e4  # in a pass, for a model that integrates an ODE
_CONSTRAINED = 2  # How much sooner a kernel repays under constraints, which take more and dearer passes.
# Estimates for a GPU: how much more work it takes to repay, and how many fits keep enough of its threads busy.
_GPU_FACTOR, _GPU_FITS = 10, 1024


@dataclass
class _Account:
    work: float = 0.0
    """Since the last kernel was made."""
    shared: list[Constant] | None = None
    """What the fits shared when the first kernel was made."""


@lru_cache(256)
def account_of(key: Hashable) -> _Account:
    """The key need not tell all models apart, since a kernel is found by its tape."""
    return _Account()


def paid_for(compiler: Compiler, size: int, insists: bool) -> Compiler | None:
    """One whose kernel exists, or should be made now for so many fits. Raises CannotCompile."""
    objective, x = compiler.objective, compiler.sample.x
    batch, count = objective.batch, len(x)
    if not (insists or x.is_cpu or size >= _GPU_FITS):
        return None
    account = account_of(
        (getattr(batch.function, "__code__", type(batch.function).__name__), batch.rows, count, x.dtype, x.device)
    )
    price = (_PRICE + _EACH_PAIR * count**2) * (1 if x.is_cpu else _GPU_FACTOR)

    def work(of_model: float) -> float:
        one_pass = of_model + batch.rows * (count + 1) * (count + 2) + 300 + 16 * count**2
        one_pass += _SOLVING * bool(compiler.sample.curve.model.noise)
        one_pass *= 1 if batch.limits is None else _CONSTRAINED
        return _CALLS * count**2 + size * one_pass * (_PASSES if is_double(objective.model.eps) else _PASSES_IN_SINGLE)

    is_far = objective.model.is_pointwise and account.work + work(_DEAREST * count * batch.rows) < price
    if is_far and not insists and account.shared is None:  # Its tape would take a tenth of a small batch's time.
        account.work += work(_TYPICAL * count * batch.rows)
        return None
    if compiler.is_cached:
        return compiler
    own = work(sum(map(_operations, compiler.tape.statements)))
    shared = list(map(Constant.of, compiler.shared.values()))
    # If what the fits share has changed, it will again. A large batch repays a kernel that has it built in.
    general = compiler.general() if account.shared not in (None, shared) and own < price else None
    with suppress(CannotCompile):
        if general is not None and general.is_cached and general.whole_fits() is not None:
            return general
    account.work += own
    if not insists and account.work < price:
        return None
    account.work, account.shared = 0.0, shared if account.shared is None else account.shared
    with suppress(CannotCompile):  # The model may need the values of its x.
        if general is not None and general.whole_fits() is not None:
            return general
    return compiler


def _operations(statement: Statement) -> float:
    """torch convolves many short signals slowly."""
    arguments, count = dict(statement.arguments), math.prod(statement.results[0].shape)
    if statement.name == "convolution":
        return 7 * count * math.prod(arguments["weight"].shape[1:])
    return count * (8 if statement.name == "pow" else 1.3)
