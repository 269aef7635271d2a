"""The iteration of a single fit as routines that know nothing of its model, and so serve all models of one size.

They are made from the batch's pass, which evaluates the model in its middle. So the step is called twice in each turn:
once to learn the trial point, and again, when the normal equations there are known, to judge it.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.records import Iteration, Status
from torchlm.basics.tolerances import column_tolerance, near_zero, weak_pivot
from torchlm.inference.plateau import FAINT, PlateauTest
from torchlm.jacobians.check import probe
from torchlm.linear.normal import Normal, normal_equations
from torchlm.linear.unrolled import UnrolledFactor
from torchlm.native.kernel import KEPT
from torchlm.native.routine import Place, Region, Routine
from torchlm.problem.bounds import Bounds
from torchlm.problem.losses import LOSSES, misfit
from torchlm.problem.prior import Prior
from torchlm.solver import stopping
from torchlm.solver.batch import BatchProblem, BatchState, Trial, is_level, is_out_of_range, take_trial
from torchlm.solver.descent import VALLEY
from torchlm.solver.options import Options
from torchlm.solver.single import Termination
from torchlm.solver.stopping import Change, Point, Tolerances

EPS = torch.finfo(torch.float64).eps
TURNS = 200
"""The most evaluations in a kernel. A longer run needs the geodesic steps and the restarts of the Python loop."""
_LEVEL = 1e-10  # The share of the cost that a step may promise without the review's looking along the valley.
_NEARBY = 1e-2  # of ‖r‖: what each parameter changes on the way to the second point of the check
_RECORD = 7  # cost, μ, ρ, ‖g‖, ‖h‖, whether the trial was accepted, and the iterations so far
_STATE = ("running", *BatchState._fields[:-1], "detours")
_STATUS = {float(each): each for each in Status}
_GIVEN = ("count", "gtol", "xtol", "ftol", "max_iter", "f_scale")


class BuiltIn(NamedTuple):
    """All that an iteration's routines depend on: the number of parameters, some of the options, and a precision."""

    size: int
    damping: str
    scaling: str
    tau: float | None
    max_trials: int
    eps: float
    """The precision of the model, which may be that of an integrator."""


class Layout:
    """Where each quantity lies among the numbers of a `Memory`. Its rows are r, and then the columns of J."""

    def __init__(self, count: int) -> None:
        state = {name: each.shape[:-1] for name, each in BatchState.at(_zeros(count, 1))._asdict().items()}
        state["detours"] = torch.Size()
        self.shapes: dict[str, Sequence[int]] = {name: state[name] for name in _STATE}
        self.shapes |= dict.fromkeys(("low", "high", "precision", "mean"), (count,)) | dict.fromkeys(_GIVEN, ())
        self.shapes |= {f"next {name}": state[name] for name in _STATE} | {"next record": (_RECORD,)}
        self.shapes |= {f"trial {name}": state[name] for name in ("x", *Normal._fields)} | {"trial squares": ()}
        self.shapes |= {"verdict": (6,), "ending": (len(Point._fields) + len(Change._fields) + 2,)}
        self.shapes |= {
            "nearby": (count,),
            "trapezoid": (2, 1 + count),
            "inverse": (count, count),
            "log": (TURNS, _RECORD),
        }
        self.at, self.size = dict[str, slice](), 0
        for name, shape in self.shapes.items():
            self.at[name], self.size = slice(self.size, end := self.size + math.prod(shape)), end
        self.given = slice(self.at[_GIVEN[0]].start, self.at[_GIVEN[-1]].stop)
        self.first = np.zeros(self.given.start)
        """The numbers before a run that has no bounds and no prior."""
        for name, value in {"running": 1, "iterations": -1, "low": -math.inf, "high": math.inf}.items():
            self.first[self.at[name]] = value

    def place(self, name: str, region: Region = Region.NUMBERS) -> Place:
        return Place(region, self.at[name].start)

    def routine(self, function: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Routine:
        """The function gets its inputs in a dict, as a batch of one."""
        given = [(self.place(name), _zeros(*self.shapes[name], 1)) for name in inputs]
        places = [self.place(name, Region.LOG if name == "log" else Region.NUMBERS) for name in outputs]
        return Routine(lambda *tensors: function(dict(zip(inputs, tensors, strict=True))), given, places)


layout_of = cache(Layout)


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


@lru_cache(KEPT)
def sums_routine(count: int, name: str) -> Routine:
    """From the rows to the normal equations, under the loss of this name."""
    layout, shape = layout_of(count), LOSSES[name]

    def sums(rows: Tensor, scale: Tensor) -> list[Tensor]:
        loss = shape and shape._replace(scale=scale)  # type: ignore[arg-type]
        residuals, *columns = rows if loss is None else rows * loss.weights(rows[0])
        return [*normal_equations(misfit(rows[0], loss), residuals, columns), rows[0].square()]

    inputs = [(Place(Region.ROWS, 0), _zeros(1 + count, 1)), (layout.place("f_scale"), _zeros())]
    return Routine(
        sums, inputs, [layout.place(f"trial {each}", Region.TOTALS) for each in (*Normal._fields, "squares")]
    )


def _limits(given: dict[str, Tensor]) -> tuple[Bounds, Prior, Normal]:
    normal = Normal(*(given[f"trial {name}"] for name in Normal._fields))
    return Bounds(given["low"], given["high"]), Prior(given["precision"], given["mean"]), normal


@lru_cache(KEPT)
def iteration_routines(built_in: BuiltIn) -> tuple[Routine, Routine, Routine]:
    """The step, what makes its result the state, and the conclusion. The tolerances are inputs."""
    count, damping, scaling, tau, max_trials, eps = built_in
    layout, options = layout_of(count), Options(damping=damping, scaling=scaling, tau=tau, max_trials=max_trials)
    problem = ["low", "high", "precision", "mean", *_GIVEN, *(f"trial {name}" for name in Normal._fields)]
    following = [*(f"next {name}" for name in _STATE), "next record"]

    conclude = partial(_conclude, eps, probe(count, torch.float64, torch.device("cpu")))

    def step(given: dict[str, Tensor]) -> list[Tensor]:
        (bounds, prior, normal), state = _limits(given), BatchState(*(given[name] for name in BatchState._fields))
        tolerances = Tolerances(given["gtol"], given["xtol"], given["ftol"], eps)  # type: ignore[arg-type]
        functions = lambda x, _: normal.with_prior(prior, x), lambda _: (bounds, given["count"])
        trial = take_trial(BatchProblem(*functions, options, tolerances, given["max_iter"]), state, {})  # type: ignore[arg-type]
        new, slope = trial.state, state.gradient * (bounds.room(state.x, state.gradient) > 0)
        is_lost = stopping.is_lost_in(trial.noise, trial.change) & (trial.change.actual.abs() <= 2 * trial.noise)
        lengths = [each.square().sum(0).sqrt() for each in (slope, new.x - state.x)]
        record = new.cost, trial.mu, new.rho.masked_fill(is_lost, 1), *lengths, trial.taken.double(), new.iterations
        ending = *trial.point, *trial.change, trial.noise, trial.test.double()
        after = new._asdict() | {"detours": given["detours"] + _is_detour(state, trial, normal, bounds)}
        return [trial.x, *(after[name] for name in _STATE), torch.stack(record), torch.stack(ending)]

    return (
        layout.routine(step, [*_STATE, *problem], ["trial x", *following, "ending"]),
        layout.routine(lambda given: list(given.values()), following, [*_STATE, "log"]),
        layout.routine(
            conclude,
            ["x", "cost", "status", "detours", *problem, "trial squares"],
            ["verdict", "nearby", "trapezoid", "inverse"],
        ),
    )


def _is_detour(state: BatchState, trial: Trial, ahead: Normal, bounds: Bounds) -> Tensor:
    """Whether the Python loop would have done otherwise: changed to QR or to differences, or shortened the step."""
    is_weak = ~(UnrolledFactor(state.gram, None, bounds.low < bounds.high).pivot > weak_pivot(EPS))
    is_on_bound = ((trial.x <= bounds.low) | (trial.x >= bounds.high)).any(0)
    return is_weak | (~trial.is_usable & ((ahead.cost < state.cost) | is_on_bound))


def _conclude(eps: float, direction: Tensor, given: dict[str, Tensor]) -> list[Tensor]:
    """At the answer: the verdict, a point nearby, the trapezoid between the two, and (JᵀJ + Λ)⁻¹.

    The verdict is the cost, the status, the detours, whether the review would find nothing to look at, ‖Cθ‖ + ‖r‖, and
    what one parameter changes on the way.
    The trapezoid's weights, times the rows at both points, give r − r₊ + ½(J + J₊)h.
    A parameter whose bounds are equal is held, as in a profile, and is left out.
    """
    (bounds, prior, normal), x, length = _limits(given), given["x"], given["trial squares"].sqrt()
    norms, is_free, count = normal.diagonal.sqrt(), bounds.low < bounds.high, len(x)
    test = PlateauTest(x, normal.diagonal, given["trial squares"], given["count"], None, eps)
    normal, identity = normal.with_prior(prior, x), torch.eye(count, dtype=x.dtype, device=x.device)
    inverse = UnrolledFactor(normal.gram, None, is_free).solve(identity)
    is_pressed = (bounds.room(x, normal.gradient) == 0) & (normal.gradient.abs() > FAINT * norms * length)
    is_pressed &= test.is_felt | (x == 0)  # Such a parameter is at a minimum, with nothing for the review to find.
    is_unusual = is_free & ~is_pressed & (test.suspects | (x <= bounds.low) | (x >= bounds.high))
    share = torch.maximum(given["ftol"], given["gtol"]).clamp(min=_LEVEL)
    inflation = inverse.diagonal()[:, None] * normal.diagonal
    clear = ((inflation >= 0) & (inflation < 1 / max(column_tolerance(EPS), count * eps))).all(0) & is_level(
        normal, x, bounds, share
    )
    clear &= ~is_unusual.any(0) & ~is_out_of_range(x, normal.cost, normal.diagonal)

    size = (norms * x).square().sum(0).sqrt() + length
    step, longest = torch.maximum(near_zero(eps) * size, length) / norms, x.abs().clamp(min=1)
    step = _NEARBY * direction[:, None] * step.where(step < longest, longest)
    nearby = bounds.project(torch.where(bounds.project(x + step) == x + step, x + step, x - step))
    half, one = (nearby - x) / 2, torch.ones_like(x[:1])
    verdict = (
        given["cost"],
        given["status"],
        given["detours"],
        clear.double(),
        size,
        (norms * 2 * half).square().mean(0).sqrt(),
    )
    return [torch.stack(verdict), nearby, torch.cat([one, half, -one, half]), (inverse + inverse.T) / 2]


class End:
    """Where a kernel's run ended."""

    def __init__(self, numbers: np.ndarray, layout: Layout, rows: np.ndarray, turns: int) -> None:
        """`rows` has r and the columns of J at the answer, and again at the point nearby."""
        self.numbers, self.layout, self.rows, self.turns = numbers, layout, rows, turns
        self.cost, status, self.detours, self.is_clear, self.size, self.change = self["verdict"].tolist()
        self.status, self.x = _STATUS[status], self["x"].copy()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.numbers[self.layout.at[name]]

    @property
    def log(self) -> np.ndarray:
        return self["log"][: self.turns * _RECORD].reshape(self.turns, -1).copy()

    @property
    def went_astray(self) -> bool:
        """Whether it may have come to another minimum than the Python loop would, which is slower and more careful.

        In a long run that loop takes geodesic steps. They matter unless all but a hundredth of the cost was settled.
        """
        if self.detours or self.turns <= VALLEY:
            return bool(self.detours)
        return any(cost > 1.01 * self.cost for cost, *_, iterations in self.log.tolist() if iterations >= VALLEY)

    def message(self, tolerances: Tolerances) -> str:
        """Of a run that has converged."""
        *values, noise, test = self["ending"].tolist()
        point, change = Point(*values[: len(Point._fields)]), Change(*values[len(Point._fields) :])
        return (
            stopping.describe(self.status, point, change, tolerances)
            if test
            else stopping.describe_rounding(point, noise)
        )


class History(Sequence[Iteration]):
    """The iterations in a kernel's log, which are read when they are first asked for."""

    def __init__(self, log: np.ndarray, stop: Termination) -> None:
        self.log, self.stop = log, stop

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        return self._records[index]

    @cached_property
    def _records(self) -> list[Iteration]:
        records, trials, log = list[Iteration](), 0, self.log[1:].tolist()
        for turn, (*numbers, accepted, iterations) in enumerate(log, 1):
            trials += 1
            if iterations > len(records):
                stop = self.stop if turn == len(log) else (Status.UNFINISHED, "")
                fields: Any = *numbers, bool(accepted), trials, *stop, "autograd", "cholesky"
                records.append(Iteration(len(records), *fields))
                trials = 0
        return records
