"""The 35 problems of Moré, Garbow and Hillstrom, "Testing unconstrained optimization software" (1981).

Each is written from its formula, for torch or for NumPy. `minima` are the published sums of squares: the global one
first, then any local one that the paper lists.
"""

from collections.abc import Callable
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
import torch


def _numbers(text):
    return np.array(text.split(), dtype=float)


BARD = _numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
GAUSSIAN = _numbers(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989 .3521 .2420 .1295 .0540 .0175 .0044 .0009")
MEYER = _numbers("34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872")
KOWALIK_Y = _numbers(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
KOWALIK_U = _numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
OSBORNE_1 = _numbers("""
    .844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580 .558 .538 .522 .506 .490
    .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406""")
OSBORNE_2 = _numbers("""
    1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 .602 .626 .651 .724 .649 .649
    .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375 .372 .391 .396 .405 .428 .429 .523 .562 .607 .653
    .672 .708 .633 .668 .645 .632 .591 .559 .597 .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054""")


class Problem(NamedTuple):
    residuals: Callable
    start: np.ndarray
    minima: tuple[float, ...]

    def is_solved(self, sum_of_squares):
        """The paper gives six digits."""
        return any(abs(sum_of_squares - least) <= 1e-5 * least + 1e-18 for least in self.minima)


def problems(lib):
    """By name, with residuals written in `lib`: torch or numpy."""
    exp, sin, cos = lib.exp, lib.sin, lib.cos
    array = np.asarray if lib is np else torch.from_numpy

    def count(m):
        return array(np.arange(1.0, m + 1))

    def join(*parts):
        return lib.concatenate([part.reshape(-1) for part in parts])

    def rosenbrock(x):
        return join(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])

    def freudenstein_roth(x):
        return join(x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1])

    def powell_badly_scaled(x):
        return join(1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001)

    def brown_badly_scaled(x):
        return join(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)

    def beale(x):
        return array(np.array([1.5, 2.25, 2.625])) - x[0] * (1 - x[1] ** count(3))

    def jennrich_sampson(x):
        i = count(10)
        return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])

    def helical_valley(x):
        turns = lib.arctan(x[1] / x[0]) / (2 * pi) + (0.5 if x[0] < 0 else 0)
        return join(10 * (x[2] - 10 * turns), 10 * (lib.hypot(x[0], x[1]) - 1), x[2])

    def bard(x):
        u = count(15)
        return array(BARD) - x[0] - u / ((16 - u) * x[1] + lib.minimum(u, 16 - u) * x[2])

    def gaussian(x):
        return x[0] * exp(-x[1] * ((8 - count(15)) / 2 - x[2]) ** 2 / 2) - array(GAUSSIAN)

    def meyer(x):
        return x[0] * exp(x[1] / (45 + 5 * count(16) + x[2])) - array(MEYER)

    def gulf(x):
        t = count(10) / 100
        return exp(-(abs(25 + (-50 * lib.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t

    def box(x):
        t = count(10) / 10
        return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))

    def powell_singular(x):
        a, b, c, d = (x[k::4] for k in range(4))
        return join(a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2)

    def wood(x):
        a, b, c, d = x
        return join(10 * (b - a * a), 1 - a, sqrt(90) * (d - c * c), 1 - c, sqrt(10) * (b + d - 2), (b - d) / sqrt(10))

    def kowalik_osborne(x):
        u = array(KOWALIK_U)
        return array(KOWALIK_Y) - x[0] * (u * u + u * x[1]) / (u * u + u * x[2] + x[3])

    def brown_dennis(x):
        t = count(20) / 5
        return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2

    def osborne_1(x):
        t = 10 * (count(33) - 1)
        return array(OSBORNE_1) - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])

    def biggs(x):
        t = count(13) / 10
        y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
        return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y

    def osborne_2(x):
        t = (count(65) - 1) / 10
        peaks = sum(x[k] * exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
        return array(OSBORNE_2) - x[0] * exp(-t * x[4]) - peaks

    def watson(x):
        j = count(len(x)) - 1
        powers = (count(29)[:, None] / 29) ** j
        return join(powers[:, :-1] @ (j[1:] * x[1:]) - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)

    def penalty_1(x):
        return join(sqrt(1e-5) * (x - 1), x @ x - 0.25)

    def penalty_2(x):
        i, e = count(len(x)), exp(x / 10)
        pairs = e[1:] + e[:-1] - exp(i[1:] / 10) - exp(i[:-1] / 10)
        return join(x[0] - 0.2, sqrt(1e-5) * pairs, sqrt(1e-5) * (e[1:] - np.exp(-0.1)), (len(x) + 1 - i) @ x**2 - 1)

    def variably_dimensioned(x):
        total = count(len(x)) @ (x - 1)
        return join(x - 1, total, total**2)

    def trigonometric(x):
        return len(x) - cos(x).sum() + count(len(x)) * (1 - cos(x)) - sin(x)

    def brown_almost_linear(x):
        return join(x[:-1] + x.sum() - (len(x) + 1), x.prod() - 1)

    def neighbours(x):
        return join(0 * x[0], x[:-1]), join(x[1:], 0 * x[0])

    def boundary_value(x):
        h = 1 / (len(x) + 1)
        return 2 * x - sum(neighbours(x)) + h * h * (x + h * count(len(x)) + 1) ** 3 / 2

    def integral_equation(x):
        h = 1 / (len(x) + 1)
        t = h * count(len(x))
        return x + h / 2 * (lib.minimum(t, t[:, None]) * (1 - lib.maximum(t, t[:, None]))) @ (x + t + 1) ** 3

    def broyden_tridiagonal(x):
        before, after = neighbours(x)
        return (3 - 2 * x) * x - before - 2 * after + 1

    def broyden_banded(x):
        band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
        return x * (2 + 5 * x * x) + 1 - array(band) @ (x * (1 + x))

    def linear_full_rank(x):
        return array(np.eye(20, len(x))) @ x - 2 / 20 * x.sum() - 1

    def linear_rank_1(x):
        return count(20) * (count(len(x)) @ x) - 1

    def linear_rank_1_with_zeros(x):
        return array(np.array([*range(19), 0.0])) * (count(len(x))[1:-1] @ x[1:-1]) - 1

    def chebyquad(x):
        previous, current, rows = 1, 2 * x - 1, []
        for i in range(1, len(x) + 1):
            rows.append(current.mean() + (0 if i % 2 else 1 / (i * i - 1)))
            previous, current = current, 2 * (2 * x - 1) * current - previous
        return join(*rows)

    j, ones = np.arange(1, 11), np.ones(10)
    table = {
        "Rosenbrock": (rosenbrock, [-1.2, 1], 0),
        "Freudenstein and Roth": (freudenstein_roth, [0.5, -2], 0, 48.9842),
        "Powell badly scaled": (powell_badly_scaled, [0, 1], 0),
        "Brown badly scaled": (brown_badly_scaled, [1, 1], 0),
        "Beale": (beale, [1, 1], 0),
        "Jennrich and Sampson": (jennrich_sampson, [0.3, 0.4], 124.362),
        "Helical valley": (helical_valley, [-1, 0, 0], 0),
        "Bard": (bard, [1, 1, 1], 8.21487e-3),
        "Gaussian": (gaussian, [0.4, 1, 0], 1.12793e-8),
        "Meyer": (meyer, [0.02, 4000, 250], 87.9458),
        "Gulf": (gulf, [5, 2.5, 0.15], 0),
        "Box": (box, [0, 10, 20], 0),
        "Powell singular": (powell_singular, [3, -1, 0, 1], 0),
        "Wood": (wood, [-3, -1, -3, -1], 0),
        "Kowalik and Osborne": (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
        "Brown and Dennis": (brown_dennis, [25, 5, -5, -1], 85822.2),
        "Osborne 1": (osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
        "Biggs EXP6": (biggs, [1, 2, 1, 1, 1, 1], 0, 5.65565e-3),
        "Osborne 2": (osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
        "Watson": (watson, np.zeros(9), 1.39976e-6),
        "Extended Rosenbrock": (rosenbrock, [-1.2, 1] * 5, 0),
        "Extended Powell singular": (powell_singular, [3, -1, 0, 1] * 3, 0),
        "Penalty I": (penalty_1, j, 7.08765e-5),
        "Penalty II": (penalty_2, ones / 2, 2.93660e-4),
        "Variably dimensioned": (variably_dimensioned, 1 - j / 10, 0),
        "Trigonometric": (trigonometric, ones / 10, 0),
        "Brown almost linear": (brown_almost_linear, ones / 2, 0, 1),
        "Discrete boundary value": (boundary_value, j / 11 * (j / 11 - 1), 0),
        "Discrete integral equation": (integral_equation, j / 11 * (j / 11 - 1), 0),
        "Broyden tridiagonal": (broyden_tridiagonal, -ones, 0),
        "Broyden banded": (broyden_banded, -ones, 0),
        "Linear, full rank": (linear_full_rank, ones, 20 - 10),
        "Linear, rank 1": (linear_rank_1, ones, 20 * 19 / (2 * 41)),
        "Linear, rank 1 with zeros": (linear_rank_1_with_zeros, ones, (400 + 60 - 6) / (2 * 37)),
        "Chebyquad": (chebyquad, np.arange(1, 9) / 9, 3.51687e-3),
    }
    return {name: Problem(f, np.array(x, dtype=float), tuple(minima)) for name, (f, x, *minima) in table.items()}


TORCH_PROBLEMS, NUMPY_PROBLEMS = problems(torch), problems(np)
NAMES = list(TORCH_PROBLEMS)
