"""Physics-informed networks

A 2-32-32-1 tanh network in float64, on 800 inner and 200 boundary points of the unit square. Each optimizer has 20
seconds from the same start, on the same cost, for two seeds. torchlm has its defaults. L-BFGS has the strong Wolfe line
search, no tolerances and a history of 100. The figure is the relative L2 error on a 100 × 100 grid.

Poisson's solution is sin πx sin πy, and Helmholtz's (Δu + u = f) is sin πx sin 4πy. Burgers' equation has ν = 0.02 and
starts from sin 2πx; its solution is Cole and Hopf's integral.
"""

import copy
import math
import time

import numpy as np
import torch

import torchlm
from benchmarks.measure import DEVICE, table
from tests.support.networks import derivative, mlp

SECONDS, SEEDS, VISCOSITY = 20.0, 2, 0.02


def waves(count):
    return lambda points: torch.sin(math.pi * points[:, 0]) * torch.sin(count * math.pi * points[:, 1])


def laplacian(u, points):
    slope = derivative(u, points)
    return derivative(slope[:, 0], points)[:, 0] + derivative(slope[:, 1], points)[:, 1]


def poisson(u, points):
    return laplacian(u, points) + 2 * math.pi**2 * waves(1)(points.detach())


def helmholtz(u, points):
    return (laplacian(u, points) + u + (17 * math.pi**2 - 1) * waves(4)(points.detach())) / 10


def burgers(u, points):
    slope = derivative(u, points)
    return slope[:, 1] + u * slope[:, 0] - VISCOSITY * derivative(slope[:, 0], points)[:, 0]


def cole_hopf(points):
    nodes, weights = (points.new_tensor(each) for each in np.polynomial.hermite.hermgauss(150))
    angles = 2 * math.pi * (points[:, :1] - (4 * VISCOSITY * points[:, 1:]).sqrt() * nodes)
    kernel = weights * torch.exp(angles.cos() / (4 * math.pi * VISCOSITY))
    return (kernel * angles.sin()).sum(1) / kernel.sum(1)


PROBLEMS = {"Poisson": (poisson, waves(1)), "Helmholtz": (helmholtz, waves(4)), "Burgers": (burgers, cole_hopf)}


def errors(name, seed):
    equation, exact = PROBLEMS[name]
    torch.manual_seed(seed)
    start, kind = mlp(2, 32, 32, 1).to(DEVICE, torch.float64), {"dtype": torch.float64, "device": DEVICE}
    inside, along = torch.rand(800, 2, **kind).requires_grad_(), torch.linspace(0, 1, 50, **kind)
    sides = [torch.stack([torch.full_like(along, side), along], 1) for side in (0, 1)]
    last = sides[0].flip(1) + along.new_tensor([0.01, 0]) if name == "Burgers" else sides[1].flip(1)  # No future edge.
    edge = torch.cat([*sides, sides[0].flip(1), last])
    grid, known = torch.cartesian_prod(*[torch.linspace(0, 1, 100, **kind)] * 2), exact(edge)

    def run(is_ours):
        model = copy.deepcopy(start)
        parameters = list(model.parameters())
        wolfe = {"max_eval": 100, "tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
        optimizer = torchlm.LevenbergMarquardt(parameters) if is_ours else torch.optim.LBFGS(parameters, **wolfe)

        def residuals():
            return equation(model(inside)[:, 0], inside), 10 * (model(edge)[:, 0] - known)

        def loss():
            optimizer.zero_grad()
            value = sum(part.square().sum() for part in residuals()) / 2
            value.backward(inputs=parameters)
            return value

        began = time.perf_counter()
        while time.perf_counter() - began < SECONDS:
            optimizer.step(residuals if is_ours else loss)
        return ((model(grid)[:, 0] - exact(grid)).norm() / exact(grid).norm()).item()

    return run(True), run(False)


def report():
    rows = []
    for name in PROBLEMS:
        ours, theirs = np.transpose([errors(name, seed) for seed in range(SEEDS)])
        cells = (", ".join(f"{each:.1e}" for each in found) for found in (ours, theirs))
        rows.append([name, *cells, ", ".join(f"**{each:,.0f}×**" for each in theirs / ours)])
    return table(["Equation", "torchlm", "L-BFGS", "Lower by"], rows)


if __name__ == "__main__":
    print(report())
