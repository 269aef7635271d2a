"""Small problems for the optimizers."""

import numpy as np
import torch

import torchlm

OPTIMIZERS = [torchlm.LevenbergMarquardt, torchlm.GaussNewton, torchlm.Newton, torchlm.SteepestDescent]

# A drug's concentration in the blood; a·exp(−bt) fits it with the parameters below, by SciPy.
TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8])
CONCENTRATIONS = np.array([19.21, 18.15, 15.36, 14.10, 12.89, 9.32, 7.45, 5.24, 3.01])
DECAY_MINIMUM = [20.241326, 0.2419701]


def leaf(*values, dtype=torch.float64, device="cpu"):
    return torch.tensor(values, dtype=dtype, device=device, requires_grad=True)


def decay(start=(10.0, 0.5), dtype=torch.float64, device="cpu"):
    """(parameters, closure)."""
    p = leaf(*start, dtype=dtype, device=device)
    t, c = (torch.tensor(each, dtype=dtype, device=device) for each in (TIMES, CONCENTRATIONS))
    return p, lambda: p[0] * torch.exp(-p[1] * t) - c


def decay_residuals(p):
    return p[0] * np.exp(-p[1] * TIMES) - CONCENTRATIONS


def decay_jacobian(p):
    return np.stack([np.exp(-p[1] * TIMES), -p[0] * TIMES * np.exp(-p[1] * TIMES)], 1)


def rosenbrock(start=(-0.5, 1.75), steepness=100):
    p = leaf(*start)
    return p, lambda: torch.stack([steepness * (p[1] - p[0] ** 2), 1 - p[0]])
