"""Timing and tables."""

import os
import statistics
import time

import torch

DEVICE = torch.device(os.environ.get("TORCHLM_DEVICE", "cpu"))  # `--device` sets it for each benchmark's process.


def seconds(work):
    start = time.perf_counter()
    work()
    if DEVICE.type != "cpu":
        torch.accelerator.synchronize(DEVICE)
    return time.perf_counter() - start


def interleaved(contenders, rounds, rewarm=False):
    """The median seconds of each named callable. They take turns, so that a drift in the machine's speed hits all.

    With `rewarm` each runs twice in a turn and the second counts, since the others have emptied the processor's caches.
    """
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            times[name].append([seconds(work) for _ in range(1 + rewarm)][-1])
    return {name: statistics.median(values) for name, values in times.items()}


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
