"""SciPy's `workers`: the points of a difference, evaluated in other processes."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import as_tensor, real_vector, to_numpy
from torchlm.jacobians.differences import Evaluate, Moves


def check_workers(workers: Any) -> Any:
    if workers is None or callable(workers) or (isinstance(workers, Integral) and (int(workers) > 0 or workers == -1)):
        return None if workers == 1 else workers
    raise ValueError(f"workers must be a number of processes, -1 for all, or a function like map, not {workers!r}")


@contextmanager
def in_workers(function: Callable[[Any], Any], workers: Any) -> Iterator[Evaluate | None]:
    """`function` takes a NumPy vector, and must pickle."""

    def around(x: Tensor, moves: Moves) -> Tensor:
        points = [to_numpy(x).copy() for _ in moves]
        for point, (j, value) in zip(points, moves, strict=True):
            point[j] = value
        return torch.stack([real_vector(as_tensor(each, "the output of fun")) for each in mapper(function, points)]).to(
            x
        )

    if workers is None or callable(mapper := workers):
        yield workers and around
        return
    with multiprocessing.Pool(None if workers == -1 else workers) as pool:
        mapper = pool.map
        yield around
