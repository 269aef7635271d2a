"""A Jacobian that the user gives only as products, such as SciPy's `LinearOperator`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.linear.operator import Jacobian

_EXACT = 200  # Up to so many columns, each is worth a product of its own.
_PROBES = 16


class Products(Jacobian):
    factored = True

    def __init__(
        self, name: str, operator: Any, like: Tensor, memory_limit: int, weights: Tensor | float = 1.0
    ) -> None:
        """`operator` has `shape`, `matvec` and `rmatvec`, on NumPy arrays."""
        super().__init__(name, operator.shape, like.new_empty(0), memory_limit)
        self.operator, self.weights = operator, weights

    def _apply(self, product: Any, vector: Tensor) -> Tensor:
        result = product(np.array(vector.cpu().numpy(), np.float64))  # Copies, since the user's code may keep them.
        return torch.as_tensor(np.array(result, np.float64).ravel()).to(self.like)

    def times(self, v: Tensor) -> Tensor:
        return self.weights * self._apply(self.operator.matvec, v)

    def transposed_times(self, u: Tensor) -> Tensor:
        return self._apply(self.operator.rmatvec, self.weights * u)

    def weighted(self, weights: Tensor) -> "Products":
        return Products(self.name, self.operator, self.like, self.memory_limit, self.weights * weights)

    def as_operator(self) -> Any:
        """The user's own, with its rows weighted."""
        from scipy.sparse import diags
        from scipy.sparse.linalg import aslinearoperator

        if not isinstance(self.weights, Tensor):
            return self.operator
        return aslinearoperator(diags(self.weights.cpu().numpy())) @ aslinearoperator(self.operator)

    def solvers(self) -> tuple[str, ...]:
        return ("cholesky", "cg") if self.shape[1] <= _EXACT else ("cg",)

    def work_per_row(self) -> float:
        return min(self.shape[1], _EXACT)  # Unknown, but an operator is given because it is cheap.

    def _units(self, length: int, count: range) -> Iterator[Tensor]:
        return (self.like.new_zeros(length).index_fill_(0, torch.tensor(j).to(self.like.device), 1) for j in count)

    @cached_property
    def _matrix(self) -> Tensor:
        return torch.stack([self.times(unit) for unit in self._units(self.shape[1], range(self.shape[1]))], 1)

    def row_blocks(self) -> Iterator[Tensor]:
        rows, chunk = self.shape[0], self.chunk(self.shape[1])
        if self.shape[1] < rows and rows * self.shape[1] * self.like.element_size() <= self.memory_limit / 4:
            yield from self._matrix.split(chunk)
            return
        for start in range(0, rows, chunk):
            units = self._units(rows, range(start, min(start + chunk, rows)))
            yield torch.stack([self.transposed_times(unit) for unit in units])

    def diagonal(self) -> Tensor:
        """For many columns an estimate, from E (Jᵀu)ⱼ² = ‖Jⱼ‖² for normal u. It only scales and preconditions."""
        if self.shape[1] <= _EXACT:
            return super().diagonal()
        generator = torch.Generator("cpu").manual_seed(0)
        probes = (torch.randn(self.shape[0], generator=generator, device="cpu").to(self.like) for _ in range(_PROBES))
        return torch.stack([self.transposed_times(probe).square() for probe in probes]).mean(0)
