"""Jacobians by `torch.func`, in chunks that fit in memory."""

import warnings

import torch
from torch import Tensor

from torchlm.core.jacobian import Dense
from torchlm.derivatives import autograd, check
from torchlm.derivatives.evaluator import Evaluator, Trace


def by_transform(name: str, evaluator: Evaluator, x: Tensor, trace: Trace, eps: float, memory_limit: int) -> Dense:
    """`name` is "jacrev" or "jacfwd". The result is checked against the plain `trace`."""
    chunk = autograd.passes_at_once(trace, memory_limit)
    reference = trace.pull_back(check.probe(trace.shape[0], x.dtype, x.device))
    try:
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", "There is a performance drop")
            warnings.filterwarnings("ignore", ".*torch.jit.script")  # Forward mode loads TorchScript rules.
            if name == "jacrev":
                evaluator.rewind()
                matrix = torch.func.jacrev(evaluator.pure, chunk_size=chunk if chunk < trace.shape[0] else None)(x)
            else:
                matrix = torch.cat([_forward(evaluator, x, start, chunk) for start in range(0, len(x), chunk)], 1)
    except RuntimeError as error:
        raise RuntimeError(
            f'jacobian="{name}" cannot transform {evaluator.subject}, perhaps because it calls autograd.grad itself; '
            f'use jacobian="auto". torch.func said: {error}'
        ) from error
    return autograd.checked(name, matrix.detach(), reference, eps, memory_limit)


def _forward(evaluator: Evaluator, x: Tensor, start: int, count: int) -> Tensor:
    def of_some(some: Tensor) -> Tensor:
        return evaluator.pure(torch.cat([x[:start], some, x[start + count :]]))

    evaluator.rewind()
    return torch.func.jacfwd(of_some, randomness="same")(x[start : start + count])
