"""One step of each method. Both have order 5, and estimate their error by a formula of order 4.

Neither branches on a value, and both see the state as one vector. A system that appends its sensitivities to that
vector therefore gets them with the same order and stability.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Protocol, TypeAlias

Number: TypeAlias = Any
"""One of NumPy's scalars, or a node of a procedure."""
Vector: TypeAlias = Any
"""A tensor, or a row of a procedure."""


class Machine(Protocol):
    def variables(self) -> Any: ...

    def keep(self, value: Number) -> Number:
        """What an expression is now. On a machine that compiles, it would otherwise follow its variables."""

    def where(self, condition: Number, yes: Number, no: Number) -> Number: ...

    def sqrt(self, value: Number) -> Number: ...

    def when(self, condition: Number) -> Iterable[None]: ...

    def repeat(self, condition: Callable[[], Number]) -> Iterable[None]: ...


class Dynamics(Protocol):
    """A vector that one of these returns holds until its next call, unless it is kept."""

    def keep(self, vector: Vector) -> Vector: ...

    def rates(self, t: Number, y: Vector) -> Vector: ...

    def factor(self, t: Number, y: Vector, shift: Number) -> None:
        """Prepare to solve with shift·I − ∂f/∂y, at this point."""

    def solve(self, right: Vector, weight: Number) -> Vector:
        """For the right side `right` + weight·∂f/∂t."""


class Step(NamedTuple):
    y: Vector
    rates: Vector
    """At its end."""
    error: Vector
    probe: Callable[[], tuple[Vector, Vector]] | None = None
    """A change of the state at its end, and the change of the rates that follows from it."""


_NODES = 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40


def dormand_prince(system: Dynamics, time: Callable[[float], Number], h: Number, y: Vector, rates: Vector) -> Step:
    """The explicit pair of Dormand and Prince (1980). time(c) is that at a share c of the step."""
    slopes, points = [rates], []
    for node, weights in zip(_NODES, _STAGES, strict=True):
        point = y + _combination(weights, slopes) * h
        points.append(system.keep(point) if node == 1 else point)
        slopes.append(system.keep(system.rates(time(node), points[-1])))
    error = _combination(_ERROR, slopes) * h
    return Step(points[-1], slopes[-1], error, lambda: (points[-1] - points[-2], slopes[-1] - slopes[-2]))


_GAMMA = 0.21193756319429014
_ALPHA = 0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1
_D = _GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (
        *(30.91273214028599, -3.1208243349937974, 77.79954646070892),
        *(34.28646028294783, -19.097331116725623, -28.087943162872662),
    ),
    (
        *(37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047),
        *(-40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
)


def rodas(system: Dynamics, time: Callable[[float], Number], h: Number, y: Vector, rates: Vector) -> Step:
    """The Rosenbrock method Rodas5P of Steinebach (2023), which is L-stable and needs one factorization.

    (I/γh − ∂f/∂y) kᵢ = f(t + αᵢh, y + Σ aᵢⱼkⱼ) + Σ cᵢⱼkⱼ/h + dᵢh ∂f/∂t. The last stages each correct the one before.
    """
    system.factor(time(0), y, 1 / (_GAMMA * h))
    stages, point = [system.keep(system.solve(rates, _D[0] * h))], y
    for i in range(1, len(_C)):
        point = y + _combination(_A[i], stages) if i < len(_A) else point + stages[-1]
        point = system.keep(point) if _ALPHA[i] == 1 else point
        right = system.rates(time(_ALPHA[i]), point) + _combination(_C[i], stages) * (1 / h)
        stages.append(system.keep(system.solve(right, _D[i] * h)))
    point = system.keep(point + stages[-1])
    rates = system.rates(time(1), point)
    return Step(point, rates, stages[-1] + rates * 0)  # The step fails if it ends where the rates are not finite.


def _combination(weights: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    return reduce(add, (vector * weight for weight, vector in zip(weights, vectors, strict=True) if weight))
