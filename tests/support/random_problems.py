"""Seeded curve fits of every kind that misleads a solver, and a judge of their answers that uses nothing of torchlm.

`draw(seed)` always gives the same problem: a family, units and offsets, noise, a poor start, and perhaps bounds,
weights and a robust loss with outliers.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

LOSSES = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (np.sqrt(1 + z) + 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


class Family(NamedTuple):
    formula: Callable  # (library, x, *parameters)
    kinds: str  # A letter a parameter: amplitude, background, center, width, rate, or a pure number.
    truth: tuple  # For x and y of about 1.


FAMILIES = {
    "decay": Family(lambda xp, x, a, k, b: a * xp.exp(-k * x) + b, "arb", (1, 4, 0.3)),
    "growth": Family(lambda xp, x, a, k: a * xp.exp(k * x), "ar", (0.1, 2.5)),
    "two decays": Family(lambda xp, x, a, k, b, m: a * xp.exp(-k * x) + b * xp.exp(-m * x), "arar", (1, 14, 0.6, 1.5)),
    "peak": Family(lambda xp, x, a, c, s, b: a * xp.exp(-0.5 * ((x - c) / s) ** 2) + b, "acwb", (1, 0.5, 0.1, 0.2)),
    "lorentzian": Family(lambda xp, x, a, c, w: a / (1 + ((x - c) / w) ** 2), "acw", (1, 0.5, 0.1)),
    "sigmoid": Family(lambda xp, x, a, c, k, b: a * xp.tanh(k * (x - c)) + b, "acrb", (0.5, 0.5, 7, 0.6)),
    "saturation": Family(lambda xp, x, a, k: a * (x / (k + x)), "aw", (1, 0.2)),
    "hill": Family(lambda xp, x, a, k, n: a / (1 + (k / x) ** n), "awn", (1, 0.35, 2.5)),
    "stretched": Family(lambda xp, x, a, w, n: a * xp.exp(-((x / w) ** n)), "awn", (1, 0.3, 0.8)),
    "ringing": Family(lambda xp, x, a, k, w, p: a * xp.exp(-k * x) * xp.cos(w * x + p), "arrn", (1, 2, 12, 1)),
}


@dataclass(frozen=True)
class Problem:
    seed: int
    family: str
    library: str
    dtype: str
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    truth: np.ndarray
    sizes: np.ndarray
    """A change of each parameter that alters the true curve markedly."""
    start: np.ndarray
    bounds: tuple
    loss: str
    f_scale: float

    def predict(self, theta):
        return FAMILIES[self.family].formula(np, self.x, *theta)

    def residuals(self, theta):
        return (self.predict(theta) - self.y) / (1 if self.sigma is None else self.sigma)

    def cost(self, theta):
        return 0.5 * self.f_scale**2 * LOSSES[self.loss]((self.residuals(theta) / self.f_scale) ** 2).sum()

    def jacobian(self, theta):
        """By the complex step, which is exact."""
        steps = 1e-30 * self.sizes
        return np.array([self.residuals(theta + 1j * move).imag for move in np.diag(steps)]).T / steps

    def as_equations(self):
        """Without noise, so that the truth is a root."""
        return replace(self, y=self.predict(self.truth), dtype="float64", loss="linear", f_scale=1.0)

    def __str__(self):
        bounds = f"in {np.transpose(self.bounds).tolist()}" if np.isfinite(self.bounds).any() else "unbounded"
        return (
            f"seed {self.seed}: {self.family}, {self.library}, {self.dtype}, {len(self.x)} points, {self.loss} loss, "
            f"{'un' * (self.sigma is None)}weighted\n  truth {self.truth}\n  start {self.start} {bounds}"
        )


def draw(seed):
    rng = np.random.default_rng([seed, 11])
    name, library, dtype = (
        str(rng.choice(list(each))) for each in (FAMILIES, ("torch", "numpy"), ("float32", "float64"))
    )
    family, single = FAMILIES[name], dtype == "float32"
    kinds = np.array(list(family.kinds))

    def stored(values):
        return np.asarray(values).astype(dtype).astype(float)

    def sometimes(share, most_digits):
        return 10 ** rng.uniform(0, most_digits) if rng.random() < share else 0.0

    x_unit, y_unit = 10 ** rng.uniform(-4, 4), 10 ** (rng.uniform(-1, 1) * (22 if rng.random() < 0.15 else 6))
    x_offset = x_unit * sometimes(0.4 * ("c" in kinds), 2 if single else 8)
    y_offset = y_unit * sometimes(0.4 * ("b" in kinds), 2 if single else 6)
    units = np.array([{"a": y_unit, "b": y_unit, "r": 1 / x_unit, "n": 1}.get(kind, x_unit) for kind in kinds])
    offsets = np.where(kinds == "c", x_offset, np.where(kinds == "b", y_offset, 0))
    pure = np.array(family.truth) * np.exp(rng.uniform(-0.4, 0.4, len(kinds)))
    truth, sizes = offsets + units * pure, units * pure

    count = int(rng.integers(12, 60))
    x = stored(x_offset + x_unit * (np.arange(count) + rng.uniform(0.3, 1, count)) / count)
    noise, shape = y_unit * 10 ** rng.uniform(-3, -1), np.exp(rng.uniform(-1, 1, count))
    sigma = stored(noise * shape) if rng.random() < 0.25 else None
    errors = rng.standard_normal(count) * (noise if sigma is None else sigma)
    loss = "linear" if rng.random() < 0.6 else str(rng.choice(list(LOSSES)[1:]))
    if loss != "linear":
        errors += (rng.random(count) < 0.08) * rng.normal(0, 20 * noise, count)
    f_scale = 1.0 if loss == "linear" else float(stored(rng.uniform(1, 4) * (noise if sigma is None else 1)))
    y = stored(family.formula(np, x, *truth) + errors)

    away = rng.choice([0.15, 0.5, 1.2]) * rng.standard_normal(len(kinds)).clip(-2, 2)
    start = offsets + sizes * np.where(kinds == "c", 1 + 0.4 * away, np.exp(away))
    start = stored(np.where(np.isin(kinds, ["a", "b"]) & (rng.random(len(kinds)) < 0.06), offsets, start))
    low, high = np.minimum(start, truth), np.maximum(start, truth)
    low, high = np.where(offsets == 0, low / 3, low - sizes), high + 2 * sizes
    if rng.random() < 0.35:
        j, kind = rng.integers(len(kinds)), rng.random()
        if kind < 0.4:  # The truth is outside.
            (high if start[j] < truth[j] else low)[j] = start[j] + 0.8 * (truth[j] - start[j])
        elif kind < 0.6:  # The start is on a bound.
            (low if start[j] < truth[j] else high)[j] = start[j]
    else:
        low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
    bounds = stored(low), stored(high)
    return Problem(seed, name, library, dtype, x, y, sigma, truth, sizes, start, bounds, loss, f_scale)


class Point(NamedTuple):
    """What the judge finds at an answer. It may be neither clearly right nor clearly wrong."""

    fault: str
    """Why it is clearly no answer; or empty."""
    is_right: bool
    """It is a minimum to the working precision, at which the data determine every parameter."""
    evidence: str


def judge_minimum(problem, theta):
    """Polish the answer by SciPy in float64, with exact derivatives, and look at the Jacobian."""
    eps, (low, high), single = np.finfo(problem.dtype).eps, problem.bounds, problem.dtype == "float32"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cost, jacobian = problem.cost(theta), problem.jacobian(theta)
        if not (np.isfinite(cost) and np.isfinite(jacobian).all() and (low <= theta).all() and (theta <= high).all()):
            return Point("invalid", False, "not finite, or outside the bounds")
        lowest = _polished(problem, theta, cost)
        # What the rounding of the prediction and of the parameters does to the residuals, and so to the cost.
        blur = 4 * eps * (np.linalg.norm(problem.residuals(theta) + _data(problem)) + _norms(jacobian) @ abs(theta))
        floor = blur * (blur + np.sqrt(2 * cost / len(problem.y)))
        free = (low < theta) & (theta < high)
        effects = _norms(jacobian) * np.maximum(problem.sizes, abs(theta - problem.truth))
        effect = effects[free].min(initial=np.inf) / np.linalg.norm(problem.residuals(theta))
        distance = (abs(theta - problem.truth) / problem.sizes).max()
    gain = (cost - lowest - floor) / cost
    evidence = f"cost {cost:.9g}, polished {lowest:.9g}, least effect {effect:.1e}, {distance:.1e} sizes from the truth"
    if gain > (1e-3 if single else 1e-6):
        return Point("not a minimum", False, evidence)
    if effect < 1e-9 or distance > 1e8:
        return Point("plateau", False, evidence)
    columns = (jacobian / _norms(jacobian).clip(1e-300))[:, free]
    nearby = (_norms(jacobian) * np.minimum(problem.sizes, abs(theta)))[free].min(initial=np.inf)
    is_determined = (
        nearby > 0.1 * np.linalg.norm(problem.residuals(theta))
        and distance < 1e2
        and (not free.any() or np.linalg.cond(columns) < 1e3)
    )
    return Point("", bool(is_determined and cost - lowest < (1e-5 if single else 1e-9) * cost), evidence)


def judge_root(problem, theta):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        misfit = np.abs(problem.residuals(theta)).max()
        blur = np.finfo(float).eps * (
            np.abs(_data(problem)).max() + abs(problem.jacobian(problem.truth)).max(0) @ abs(problem.truth)
        )
    evidence = f"largest residual {misfit:.1e}, rounding {blur:.1e}"
    return Point("" if misfit < 1e5 * blur else "not a root", bool(misfit < 4 * blur), evidence)


def _data(problem):
    return problem.y / (1 if problem.sigma is None else problem.sigma)


def _norms(jacobian):
    return np.linalg.norm(jacobian, axis=0)


def _polished(problem, theta, cost):
    """In coordinates about the answer and in units of its cost, so that no offset or unit stops SciPy early."""
    unit, sizes = np.sqrt(2 * cost), problem.sizes
    found = least_squares(
        lambda move: problem.residuals(theta + move * sizes) / unit,
        np.zeros_like(theta),
        lambda move: np.nan_to_num(problem.jacobian(theta + move * sizes) * sizes / unit, posinf=0, neginf=0),
        [(side - theta) / sizes for side in problem.bounds],
        "dogbox" if np.isfinite(problem.bounds).any() else "trf",  # With bounds, trf first steps off them, and stalls.
        ftol=1e-13,
        xtol=1e-13,
        gtol=1e-13,
        x_scale=0.01,
        loss=problem.loss,
        f_scale=problem.f_scale / unit,
        max_nfev=60,
    )
    return min(cost, problem.cost(theta + found.x * sizes))
