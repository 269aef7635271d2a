"""Many small fits: `fit_batch` beside a SciPy loop and Optimistix

The curves are 200,000 Gaussian spots with five parameters (height, centre, width, background) in float32, with heights
of 300 to 700 and noise of standard deviation 10. Each starts from its largest and smallest pixel, the middle of the
frame and a width of a quarter of it. Every solver runs to convergence, and they take turns of at least a second; a
figure is the median of five. `fit_batch` has its default settings, and its time includes the checks and the standard
errors.

SciPy's `curve_fit` is called in a loop on 1,000 of the spots, once with the model alone and once with a Jacobian
written by hand. Optimistix's `LevenbergMarquardt` runs under `jit(vmap(...))` on 10,000 of them, with whichever is
faster of its QR and Cholesky solvers, loose tolerances and at most 8 steps, as all members wait for the slowest;
it gives no standard errors. The share at SciPy's cost counts the spots of the
1,000 whose cost, evaluated in float64, is at most 1 + 10⁻⁴ times SciPy's. Compiling starts from an empty cache.

The second table repeats the 5 × 5 spots. Working memory is the rise of the process's peak resident size during the
call, less the size of the results; it needs Linux.
"""

import ctypes
import math
import os
import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import curve_fit

import torchlm
from benchmarks.measure import interleaved, seconds, table

FITS, SAMPLE, PEER_FITS = 200_000, 1_000, 10_000
LOOP = "SciPy `curve_fit` loop"


def spot(xy, height, x0, y0, width, background, *, exp=torch.exp):
    x, y = xy
    return height * exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2)) + background


def numpy_spot(xy, *parameters):
    return spot(xy, *parameters, exp=np.exp)


def spot_jacobian(xy, height, x0, y0, width, background):
    dx, dy = xy[0] - x0, xy[1] - y0
    squared = dx * dx + dy * dy
    shape = np.exp(squared * (-0.5 / width**2))
    slope = shape * (height / width**2)
    return np.array([shape, slope * dx, slope * dy, slope * squared / width, np.ones_like(shape)]).T


def spots(side):
    random, middle = np.random.default_rng(0), (side - 1) / 2
    xy = tuple(axis.ravel() for axis in np.meshgrid(*[np.arange(side, dtype=np.float32)] * 2))
    ranges = [(300, 700), *[(middle - 0.5, middle + 0.5)] * 2, (0.18 * side, 0.24 * side), (5, 15)]
    pixels = numpy_spot(xy, *(random.uniform(*each, (FITS, 1)).astype(np.float32) for each in ranges))
    pixels += 10 * random.standard_normal(pixels.shape, dtype=np.float32)
    start = np.broadcast_arrays(np.ptp(pixels, axis=1), middle, middle, side / 4, pixels.min(1))
    return xy, pixels, np.stack(start, 1).astype(np.float32)


def optimistix_solvers(xy, pixels, start):
    import jax
    import lineax
    import optimistix

    def solve(linear_solver, pixels, start):
        def residuals(parameters, pixels):
            return spot(xy, *parameters, exp=jax.numpy.exp) - pixels

        solver = optimistix.LevenbergMarquardt(rtol=0.03, atol=0.3, linear_solver=linear_solver)
        return optimistix.least_squares(residuals, solver, start, pixels, max_steps=8, throw=False).value

    arguments = jax.numpy.asarray(pixels[:PEER_FITS]), jax.numpy.asarray(start[:PEER_FITS])
    for linear_solver in (lineax.QR(), lineax.Normal(lineax.Cholesky())):
        mapped = jax.jit(jax.vmap(partial(solve, linear_solver)))
        yield lambda mapped=mapped: np.asarray(mapped(*arguments))


def repeat(work, count):
    for _ in range(count):
        work()


def compare(side):
    xy, pixels, start = spots(side)
    grid, sample = np.array(xy, float), pixels[:SAMPLE].astype(float)

    def loop(jacobian=None):
        pairs = zip(sample, start.astype(float), strict=False)
        return np.array([curve_fit(numpy_spot, grid, y, p0, jac=jacobian)[0] for y, p0 in pairs])

    def ours(compile):
        return list(torchlm.fit_batch(spot, xy, pixels, start, compile=compile).params.values())

    def costs(parameters):
        parameters = np.transpose(parameters) if isinstance(parameters, list) else parameters
        return ((numpy_spot(grid, *parameters[:SAMPLE].T[..., None].astype(float)) - sample) ** 2).sum(1)

    peers = {solve: seconds(solve) for solve in optimistix_solvers(xy, pixels, start)}
    peer = min(peers, key=seconds)
    contenders = {
        LOOP: (loop, SAMPLE, None),
        "the same, Jacobian by hand": (partial(loop, spot_jacobian), SAMPLE, None),
        "Optimistix": (peer, PEER_FITS, peers[peer]),
        "`fit_batch`, not compiled": (partial(ours, False), FITS, None),
        "`fit_batch`, compiled": (partial(ours, True), FITS, seconds(partial(ours, True))),
    }
    calls = {name: math.ceil(1 / seconds(work)) for name, (work, _, _) in contenders.items()}
    turns = {name: partial(repeat, work, calls[name]) for name, (work, _, _) in contenders.items()}
    times = {name: time / calls[name] for name, time in interleaved(turns, rounds=5).items()}
    reference = costs(loop())
    for name, (work, count, first) in contenders.items():
        rate = count / times[name]
        yield [
            f"{side} × {side}",
            name,
            f"{rate:,.0f}",
            f"{rate * times[LOOP] / SAMPLE:.1f}",
            f"{np.mean(costs(work()) <= reference * (1 + 1e-4)):.1%}",
            "" if first is None else f"{first - times[name]:.0f} s",
        ]


def working_memory(work):
    def kilobytes(name):
        return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, fits = kilobytes("VmRSS"), work()
    results = [*fits.params.values(), *fits.stderr.values(), fits.cost, fits.status, fits.iterations]
    return 1024 * (kilobytes("VmHWM") - before) - sum(each.nbytes for each in results)


def scale():
    xy, pixels, start = spots(5)
    work = {
        copies: partial(torchlm.fit_batch, spot, xy, np.tile(pixels, (copies, 1)), np.tile(start, (copies, 1)))
        for copies in (1, 10)
    }
    times = interleaved(work, rounds=3)
    for copies, each in work.items():
        yield [f"{copies * FITS:,}", f"{times[copies]:.2f} s", f"{working_memory(each) / 1e6:.0f} MB"]


def report():
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        header = ["pixels", "solver", "fits per second", "× SciPy loop", "at SciPy's cost", "compiling"]
        speeds = table(header, [*compare(5), *compare(11)])
        return speeds + "\n\n" + table(["fits, compiled", "time", "working memory"], list(scale()))


if __name__ == "__main__":
    print(report())
