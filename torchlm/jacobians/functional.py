"""Jacobians by `torch.func`, in chunks that fit in memory. Each is checked against a plain backward pass."""

import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.jacobians import autograd, check
from torchlm.jacobians.evaluator import Evaluation, Evaluator, Gradient
from torchlm.jacobians.interface import Expansion
from torchlm.jacobians.route import Route, Total
from torchlm.linear.operator import Dense


class Jacrev(Route):
    name = "jacrev"

    def transform(self, evaluator: Evaluator, x: Tensor, rows: int, chunk: int) -> Tensor:
        evaluator.rewind()
        return torch.func.jacrev(evaluator.pure, chunk_size=chunk if chunk < rows else None)(x)

    def jacobian(self, at: Evaluation) -> Dense | None:
        if not (graph := at.graph).residuals.requires_grad:
            return None
        at.require_dense(self.name)
        chunk = autograd.passes_at_once(graph, at.memory_limit)
        reference = graph.pull_back(check.probe(graph.shape[0], at.x.dtype, at.x.device))
        try:
            with ignoring("There is a performance drop|.*torch.jit.script"), torch.enable_grad():
                matrix = self.transform(at.evaluator, at.x, graph.shape[0], chunk)
        except RuntimeError as error:
            raise RuntimeError(
                f'jacobian="{self.name}" cannot transform {at.evaluator.subject}, perhaps because it calls '
                f'autograd.grad itself; use jacobian="auto". torch.func said: {error}'
            ) from error
        return autograd.checked(self.name, matrix.detach(), reference, at.evaluator.eps, at.memory_limit)

    def expand(self, at: Evaluation, total: Total) -> Expansion | None:
        second = Evaluation(gradient := Gradient(at.evaluator, total), at.x, at.bounds, at.memory_limit)
        second.graph = gradient.of(at.graph)
        if (hessian := self.jacobian(second)) is None:
            return None
        if hessian.check_error is not None and hessian.check_error > 1:
            self.distrust()
        return Expansion(at.residuals, second.residuals, hessian)

    def distrust(self) -> None:
        raise RuntimeError(
            f'jacobian="{self.name}" disagrees with autograd: torch.func cannot see parameters that are used through a '
            "view made outside the closure, through a custom autograd.Function or under autograd.grad; use "
            'jacobian="auto"'
        )


class Jacfwd(Jacrev):
    name = "jacfwd"

    def transform(self, evaluator: Evaluator, x: Tensor, rows: int, chunk: int) -> Tensor:
        def some_columns(start: int) -> Tensor:
            def of_some(some: Tensor) -> Tensor:
                return evaluator.pure(torch.cat([x[:start], some, x[start + chunk :]]))

            evaluator.rewind()
            return torch.func.jacfwd(of_some, randomness="same")(x[start : start + chunk])

        return torch.cat([some_columns(start) for start in range(0, len(x), chunk)], 1)
