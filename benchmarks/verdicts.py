"""Whether a claim of success or failure is true.

2,000 seeded curve fits from ten families go through every entry point. They have units from 1e-22 to 1e22, offsets in x
and y, starts up to eleven times off, and in part bounds, weights and robust losses with outliers. Half are float32, and
half are written with NumPy (the optimizer gets those in torch, and SciPy gets all in NumPy, at its defaults). `solve`
gets each without its noise, in float64. The compiled rows have `compile=True`, and the others `compile=False`. A
batch's kernel is made anew for each problem, so it gets one in twenty.

SciPy polishes every answer in float64, with exact derivatives. A success is false if that lowers the cost by more than
1e-6 of itself (1e-3 in float32) beyond rounding, if a parameter has no effect or has run off by 1e8, or, for `solve`,
if the point is no root. A failure is false at a well determined minimum. Our runs have a budget of 100 iterations.

The second table has 2,000 fits of 24 textbook models in their own units, a quarter of them with `bounds=(0, inf)`. They
start from ones or up to four times off. `fit` and SciPy's `least_squares` both run at their defaults. "Minimum" is the
cost that SciPy reaches from the true parameters, and a success is false if SciPy lowers it by more than 1e-6 of itself.
"""

import argparse
import multiprocessing
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

from benchmarks.measure import DEVICE, table
from tests.support.everyday_problems import compare
from tests.support.random_problems import draw
from tests.support.verdicts import ENTRIES, SCIPYS, verdicts_on

PROBLEMS = 2000
EVERYDAY = range(20_000, 22_000)
ENDS = "minimum", "other minimum", "failure", "false success"
OUTCOMES = {
    "success": "True success",
    "false success": "False success",
    "failure": "True failure",
    "false failure": "False failure",
    "budget": "Budget spent",
    "exception": "Exception",
}


def each_of(work, seeds, processes=None):
    if (processes := processes or min(os.cpu_count(), 8)) == 1:
        return list(map(work, seeds))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return list(pool.map(work, seeds, chunksize=10))


def audit(entries, seed):
    return verdicts_on(seed, [each for each in entries if each != "fit_batch, compiled" or seed % 20 == 0], DEVICE)


def run(seeds, entries=tuple(ENTRIES), processes=None):
    return [verdict for verdicts in each_of(partial(audit, entries), seeds, processes) for verdict in verdicts]


def beside_scipy(seeds, processes=None):
    counts = Counter((each.ours, each.scipys) for each in each_of(compare, seeds, processes))
    rows = [[f"fit: {ours}", *(counts[ours, scipys] for scipys in ENDS)] for ours in ENDS]
    return table(["", *(f"SciPy: {end}" for end in ENDS)], rows)


def tabulate(verdicts):
    counts, totals = Counter((each.entry, each.outcome) for each in verdicts), Counter(each.entry for each in verdicts)

    def cell(entry, outcome):
        count = counts[entry, outcome]
        return f"{count:,} ({count / totals[entry]:.1%})" if count else 0

    return table(["", *OUTCOMES.values()], [[entry, *(cell(entry, each) for each in OUTCOMES)] for entry in totals])


def report():
    return f"{tabulate(run(range(PROBLEMS)))}\n\n{beside_scipy(EVERYDAY)}"


def main():
    parser = argparse.ArgumentParser(description="With no arguments, print the tables of README_bench.md.")
    parser.add_argument("--seed", type=int, nargs="+", help="show these problems, and every answer to them")
    parser.add_argument("--range", type=int, nargs=2, default=(0, PROBLEMS), metavar=("FIRST", "STOP"))
    parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--list", action="store_true", help="list our false claims and exceptions, with their seeds")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--everyday", action="store_true", help="print the second table alone")
    given = parser.parse_args()
    if len(sys.argv) == 1:
        print(report())
        return
    if given.everyday:
        print(beside_scipy(EVERYDAY, given.processes))
        return
    for seed in given.seed or ():
        print(draw(seed))
        for each in verdicts_on(seed, given.entries, DEVICE):
            print(f"  {each.entry}: {each.outcome.upper()} {each.detail}")
    if not given.seed:
        verdicts = run(range(*given.range), given.entries, given.processes)
        for each in verdicts:
            if given.list and each.entry not in SCIPYS and each.outcome.startswith(("false", "exception")):
                print(f"seed {each.seed}, {each.entry}: {each.outcome.upper()} {each.detail}")
        print(tabulate(verdicts))


if __name__ == "__main__":
    main()
