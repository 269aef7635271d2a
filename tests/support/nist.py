"""NIST's 27 nonlinear regression problems, with models for torch or for NumPy."""

import re
from dataclasses import dataclass
from math import pi

import numpy as np
import torch

from tests.support import data


def models(lib):
    """Each model as f(x, b1, b2, …), written with `lib`: torch or numpy."""
    exp, sin, cos = lib.exp, lib.sin, lib.cos

    def rise(x, b1, b2):
        return b1 * (1 - exp(-b2 * x))

    def chwirut(x, b1, b2, b3):
        return exp(-b1 * x) / (b2 + b3 * x)

    def enso(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
        year, first, second = 2 * pi * x / 12, 2 * pi * x / b4, 2 * pi * x / b7
        cycles = b5 * cos(first) + b6 * sin(first) + b8 * cos(second) + b9 * sin(second)
        return b1 + b2 * cos(year) + b3 * sin(year) + cycles

    def gauss(x, b1, b2, b3, b4, b5, b6, b7, b8):
        return b1 * exp(-b2 * x) + b3 * exp(-((x - b4) ** 2) / b5**2) + b6 * exp(-((x - b7) ** 2) / b8**2)

    def cubics(x, b1, b2, b3, b4, b5, b6, b7):
        return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)

    def lanczos(x, b1, b2, b3, b4, b5, b6):
        return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)

    return {
        "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
        "BoxBOD": rise,
        "Chwirut1": chwirut,
        "Chwirut2": chwirut,
        "DanWood": lambda x, b1, b2: b1 * x**b2,
        "ENSO": enso,
        "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * exp(-0.5 * ((x - b3) / b2) ** 2),
        "Gauss1": gauss,
        "Gauss2": gauss,
        "Gauss3": gauss,
        "Hahn1": cubics,
        "Kirby2": lambda x, b1, b2, b3, b4, b5: (b1 + b2 * x + b3 * x**2) / (1 + b4 * x + b5 * x**2),
        "Lanczos1": lanczos,
        "Lanczos2": lanczos,
        "Lanczos3": lanczos,
        "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
        "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
        "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
        "Misra1a": rise,
        "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
        "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
        "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
        "Nelson": lambda x, b1, b2, b3: b1 - b2 * x[0] * exp(-b3 * x[1]),
        "Rat42": lambda x, b1, b2, b3: b1 / (1 + exp(b2 - b3 * x)),
        "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4),
        "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - lib.arctan(b3 / (x - b4)) / pi,
        "Thurber": cubics,
    }


TORCH_MODELS, NUMPY_MODELS = models(torch), models(np)
NAMES = list(TORCH_MODELS)


@dataclass
class Problem:
    name: str
    x: np.ndarray  # (points,), or (2, points) for Nelson
    y: np.ndarray
    starts: np.ndarray  # (2, parameters)
    certified: np.ndarray
    deviations: np.ndarray
    sum_of_squares: float


def load(name):
    lines = data.path(f"nist/{name}.dat").read_text().splitlines()
    values = np.array([line.split()[2:] for line in lines[:60] if re.match(r"\s*b\d+ +=", line)], dtype=float)
    total = next(float(line.split()[-1]) for line in lines if line.startswith("Residual Sum of Squares"))
    y, *x = np.loadtxt(lines[60:]).T.copy()
    x, y = (np.array(x), np.log(y)) if name == "Nelson" else (x[0], y)
    return Problem(name, x, y, values[:, :2].T.copy(), values[:, 2], values[:, 3], total)


def digits(found, certified):
    """Correct significant digits of the worst entry, between 0 and the 11 that are certified."""
    found = np.asarray(found.detach().cpu() if isinstance(found, torch.Tensor) else found, dtype=float)
    error = np.nan_to_num(np.max(np.abs(found - certified) / np.abs(certified)), nan=1)
    return float(-np.log10(np.clip(error, 1e-11, 1)))
