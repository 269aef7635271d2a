"""Sparse problems

Everything runs on one thread, in float64, and a time is that of the whole solve with the analysis of the structure.
torchlm gets the plain closures of `tests/support/sparse.py` and `ftol=1e-6`, which is Ceres's default; its time is the
median of five (three for a generated one), taken in turns with Ceres after two steps that import SciPy and compile the
block kernels. Ceres has its defaults and automatic derivatives (`benchmarks/ceres_peer.cc`), with `DENSE_SCHUR` for the
bundle adjustment and `SPARSE_NORMAL_CHOLESKY` for the pose graphs. It is built against the conda environment that
`CERES_PREFIX` names, which needs `ceres-solver` and `eigen` from conda-forge. SciPy's `least_squares` gets the same
residuals, the exact `jac_sparsity` and `x_scale="jac"`, and is stopped after five seconds.

The generated problems are those of `tests/support/sparse_shapes.py`, with seeds that no setting was tuned on: pose
graphs in space (`garage`, `torus`, `grid`) and in the plane (`corridor`, `city`), and a bundle adjustment (`plaza`). A
trial is an evaluation of a step or of its correction. Ceres's iterations include its start and its rejected steps.

The large scenes are generated too, with four views of each point. Each is solved in a new process, whose highest
resident memory is the peak. The banded problem is Broyden's tridiagonal system, and every solver runs until the cost is
below 1e-20.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

import torchlm
from benchmarks.measure import DEVICE, interleaved, seconds, table
from tests.support import sparse
from tests.support.sparse_shapes import SHAPES

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
ROUNDS, SCIPY_SECONDS, UNKNOWNS = 5, 5, 100_000
SEEDS = 101, 102


def build_ceres(folder):
    """The path of the peer, or None without Ceres. `CERES_PEER` names one that is built already."""
    if "CERES_PEER" in os.environ or "CERES_PREFIX" not in os.environ:
        return os.environ.get("CERES_PEER")
    prefix, peer = os.environ["CERES_PREFIX"], f"{folder}/ceres_peer"
    flags = ["-O3", "-DNDEBUG", "-std=c++17", "-DGLOG_USE_GLOG_EXPORT", f"-I{prefix}/include/eigen3"]
    links = [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lceres", "-lglog"]
    subprocess.check_call(["c++", *flags, Path(__file__).with_name("ceres_peer.cc"), *links, "-o", peer])
    return peer


def ceres(peer, problem):
    """Seconds, first cost, final cost and iterations."""
    if isinstance(problem, sparse.Scene):
        arguments, blocks, ends, data = ["bundle", "DENSE_SCHUR"], problem[:2], problem[2:4], problem.observed
    else:
        arguments = ["plane" if problem.poses.shape[1] == 3 else "space", "SPARSE_NORMAL_CHOLESKY"]
        blocks, ends = [problem.poses, torch.zeros(0)], problem[1:3]
        data = torch.cat([problem.measured, problem.roots.flatten(1)], 1)
    numbers = [len(blocks[0]), len(blocks[1]), len(data)]
    for each in (*blocks, torch.stack(ends, 1), data):
        numbers += each.ravel().tolist()
    output = subprocess.check_output([peer, *arguments], input=" ".join(map(repr, numbers)), text=True)
    return [float(each) for each in output.split()]


def ours(problem, steps=200, callback=None):
    """Seconds, and the records."""
    parameters, closure = type(problem)(*(each.to(DEVICE) for each in problem)).problem()
    history = []

    def solve():
        optimizer = torchlm.LevenbergMarquardt(parameters, ftol=1e-6)
        history.extend(optimizer.minimize(closure, steps, callback=callback).history)

    return seconds(solve), history


def scipys(problem):
    """Seconds, and the cost."""
    parameters, closure = problem.problem()
    pattern = torchlm.LevenbergMarquardt(parameters).jacobian(closure)
    pattern = scipy.sparse.csr_matrix((np.ones(len(pattern.values())), tuple(pattern.indices().numpy())), pattern.shape)

    @torch.no_grad()
    def residuals(x):
        torch.nn.utils.vector_to_parameters(torch.tensor(x), parameters)
        return closure().ravel().numpy()

    def watch(_):
        if time.perf_counter() - start > SCIPY_SECONDS:
            raise StopIteration

    x0, start = torch.nn.utils.parameters_to_vector(parameters).detach().numpy(), time.perf_counter()
    result = scipy.optimize.least_squares(residuals, x0, jac_sparsity=pattern, x_scale="jac", ftol=1e-6, callback=watch)
    return time.perf_counter() - start, result.cost


def beside_ceres(problem, peer, count):
    ours(problem, 2)
    rounds = [(ours(problem), peer and ceres(peer, problem)) for _ in range(count)]
    (_, history), theirs = rounds[-1]
    elapsed, trials = statistics.median(each[0] for each, _ in rounds), sum(each.trials for each in history)
    assert history[-1].status > 0
    row = [f"{elapsed:.2f} s, {len(history)}, {trials}, {history[-1].cost:.7g}", "not installed", ""]
    if peer:
        other = statistics.median(each[0] for _, each in rounds)
        row[1:] = f"{other:.2f} s, {theirs[3]:.0f}, {theirs[2]:.7g}", f"{elapsed / other:.2f}"
    return row


def reference(name, peer):
    problem = sparse.load(name)
    return [name, *beside_ceres(problem, peer, ROUNDS), "{:.1f} s, {:.7g}".format(*scipys(problem))]


def generated(peer):
    problems = ((f"{name}, {seed}", make(seed=seed)) for name, make in SHAPES.items() for seed in SEEDS)
    return [[name, f"{len(problem[2]):,}", *beside_ceres(problem, peer, 3)] for name, problem in problems]


def scene(observations):
    ours(sparse.street(10, 2500), 2)
    problem, times = sparse.street(observations // 1000, observations // 4), []
    elapsed, history = ours(problem, callback=lambda *_: times.append(time.perf_counter()))
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    unknowns, last = problem.cameras.numel() + problem.points.numel(), history[-1]
    figures = f"{np.median(np.diff(times)):.2f}", f"{elapsed:.1f}", f"{peak / 1e9:.2f}"
    return [f"{observations:,}", f"{unknowns:,}", last.solver, f"{len(history)}, {last.status.name}", *figures]


def broyden(x, pad):
    around = pad(x, (1, 1))
    return (3 - 2 * x) * x - around[:-2] - 2 * around[2:] + 1


def banded():
    x0, pattern = -np.ones(UNKNOWNS), scipy.sparse.diags([1.0] * 3, [-1, 0, 1], (UNKNOWNS, UNKNOWNS))
    start, pad = torch.tensor(x0, device=DEVICE), torch.nn.functional.pad

    def plain(x):
        return broyden(np.asarray(x), np.pad)

    def solved(solve, *arguments, **options):
        def work():
            assert solve(*arguments, **options).cost < 1e-20

        return work

    contenders = {
        "SciPy, `jac_sparsity`": solved(scipy.optimize.least_squares, plain, x0, jac_sparsity=pattern, gtol=1e-11),
        "torchlm, the same call": solved(torchlm.least_squares, plain, x0, jac_sparsity=pattern),
        "torchlm, a torch function and no pattern": solved(torchlm.least_squares, lambda x: broyden(x, pad), start),
    }
    times = interleaved(contenders, ROUNDS)
    return [[name, f"{each:.2f}", f"{each / next(iter(times.values())):.2f}"] for name, each in times.items()]


def report():
    def run(*call):
        command = [sys.executable, "-m", "benchmarks.sparse", json.dumps(call)]
        return json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))

    with tempfile.TemporaryDirectory() as folder:
        peer = build_ceres(folder)
        rows = [run("reference", name, peer) for name in sparse.CERES]
        shapes = run("generated", peer)
    columns = "torchlm: time, steps, trials, cost", "Ceres: time, iterations, cost", "Time over Ceres's"
    sizes = "Observations", "Unknowns", "Solver", "Iterations", "Step, s", "Solve, s", "Peak, GB"
    tables = [
        table(["Problem", *columns, "SciPy: time, cost"], rows),
        table(["Generated, seed", "Edges or observations", *columns], shapes),
        table(sizes, [run("scene", count) for count in (100_000, 1_000_000)]),
        table([f"Banded, {UNKNOWNS:,} unknowns", "Seconds", "Over SciPy's"], run("banded")),
    ]
    return "\n\n".join(tables)


if __name__ == "__main__":
    if sys.argv[1:]:
        name, *arguments = json.loads(sys.argv[1])
        print(json.dumps(globals()[name](*arguments)))
    else:
        print(report())
