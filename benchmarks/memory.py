"""Memory

Each row is a new process that takes three steps on a tanh network with `memory_limit=2e9`. *Peak* is the process's
highest resident memory, by the operating system; *for the steps* is that less its resident memory once torch, the model
and the data were loaded. It includes the closure's own forward passes, which the limit does not govern.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path

import torch

import torchlm
from benchmarks.measure import seconds, table
from tests.support.networks import regression

# layer sizes, residuals, closures
CASES = [
    ((2, 20, 20, 1), 1_000_000, 1),
    ((2, 20, 20, 1), 1_000_000, 20),
    ((512, 3360, 3360, 1), 256, 1),
    ((8, 218, 218, 1), 50_000, 1),
]
LIMIT, STEPS = 2_000_000_000, 3


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def measure(sizes, count, parts, dtype):
    model, x, y = regression(*sizes, count=count, dtype=getattr(torch, dtype))
    optimizer = torchlm.LevenbergMarquardt(model.parameters(), memory_limit=LIMIT)
    closures = [lambda a=a, b=b: model(a) - b for a, b in zip(x.chunk(parts), y.chunk(parts), strict=True)]
    before, costs = resident(), []
    elapsed = seconds(
        lambda: costs.extend(optimizer.step(closures if parts > 1 else closures[0]) for _ in range(STEPS))
    )
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return [
        f"{count:,}" + (f" in {parts} closures" if parts > 1 else ""),
        f"{sum(parameter.numel() for parameter in model.parameters()):,}",
        dtype,
        optimizer.last.solver,
        f"{costs[0]:.3g} → {optimizer.last.cost:.3g}",
        f"{elapsed / STEPS:.1f}",
        f"{peak / 1e9:.2f}",
        f"{(peak - before) / 1e9:.2f}",
    ]


def report():
    def row(*case):
        return json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.memory", json.dumps(case)]))

    header = ["Residuals", "Parameters", "dtype", "Solver", "Cost", "Step, s", "Peak, GB", "For the steps, GB"]
    return table(header, [row(*case, dtype) for case in CASES for dtype in ("float32", "float64")])


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))) if sys.argv[1:] else report())
