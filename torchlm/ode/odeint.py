"""`odeint`: machine code if `func` can be recorded, and Python otherwise."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torchlm.ode import eager, recorded
from torchlm.ode.arguments import ATOL, Call
from torchlm.tracing.tape import Untraceable

_log = logging.getLogger("torchlm")


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    *,
    args: Sequence[Any] = (),
    t0: Any = None,
    jumps: Iterable[tuple[Any, Any]] = (),
    rtol: float = 1e-8,
    atol: Any = ATOL,
    method: str = "auto",
) -> Any:
    """Solve the ordinary differential equation y′ = func(t, y, *args), in adaptive steps.

    It works alone, in any model or closure, and under `backward()`. The solution has derivatives by `y0`, `t`, `t0`,
    `args`, the jumps, and whatever `func` closes over, such as the weights of a module.

    Args:
        func: Written with NumPy or torch. It returns y′ in the shape of y, or a list of its entries.
        y0: The state at `t0`: a number, a list, an array or a tensor.
        t: The times at which y is wanted. They may repeat, need not be sorted, and may lie before `t0`.
        args: Further arguments of `func`.
        t0: The time of `y0`; by default `t[0]`.
        jumps: Pairs of a time and what is added to the state then, or a function (t, y, *args) of the new state.
            An output at that time sees the new state. A jump of 0 marks a break in `func`, such as the end of an
            infusion. No jump may lie before `t0`.
        rtol: The error allowed to each step, relative to the state. A fit takes it as the precision of the model.
        atol: The absolute error allowed besides: one number, or one for each entry of the state. The default is meant
            for states of size 1, and is scaled down for any that stays below 1e-4.
        method: "nonstiff" (Dormand-Prince), "stiff" (Rodas5P), or "auto", which goes from the first to the second if
            the equations prove stiff.

    Returns:
        y, of shape (len(t), *y0.shape): a tensor if any tensor takes part, and otherwise a NumPy array. If the solution
        blows up, or would need more than about a million steps, it is NaN from there on.

    Raises:
        ValueError: For arguments of the wrong shape, or a result of `func` that has not the shape of y.

    >>> import torchlm
    >>> def rates(t, y, ka, ke):
    ...     return [-ka * y[0], ka * y[0] - ke * y[1]]
    >>> doses = [(0, [100, 0]), (12, [100, 0])]
    >>> amounts = torchlm.odeint(rates, [0, 0], [2, 12, 14], args=(1.0, 0.2), t0=0, jumps=doses)
    >>> print(amounts[:, 1].round(3))
    [66.873 11.339 74.474]
    """
    call = Call.of(func, y0, t, args, t0, jumps, rtol, atol, method)
    try:
        return recorded.solve(call)
    except Untraceable as reason:
        _log.info("odeint runs %s in Python, because %s", getattr(func, "__name__", "func"), reason)
    return eager.solve(call)
