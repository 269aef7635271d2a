"""The columns of the Jacobian that belong to one parameter tensor, held as factors."""

from typing import NamedTuple

import torch
from torch import Tensor


def contract(left: Tensor, right: Tensor | None) -> Tensor:
    """Σₜ left[:, t] ⊗ right[:, t], flattened."""
    if right is None:
        return left[:, 0] if left.shape[1] == 1 else left.sum(1)
    return (left.mT * right if left.shape[1] == 1 else torch.bmm(left.mT, right)).flatten(1)


class Columns(NamedTuple):
    """Row i is Σₜ left[i, t] ⊗ right[i, t]. If `right` is None it is left[i, 0] itself."""

    left: Tensor
    right: Tensor | None

    @staticmethod
    def worth_factoring(depth: int, outputs: int, inputs: int) -> bool:
        return depth == 1 or depth * (outputs + inputs) < outputs * inputs

    @classmethod
    def of(cls, left: Tensor, right: Tensor | None) -> "Columns":
        """In whichever form is smaller."""
        if left.shape[1] == 1 or (
            right is not None and cls.worth_factoring(left.shape[1], left.shape[2], right.shape[2])
        ):
            return cls(left, right)
        return cls(contract(left, right).unsqueeze(1), None)

    @property
    def size(self) -> int:
        return self.left.shape[2] * (1 if self.right is None else self.right.shape[2])

    def is_bias_of(self, gradients: Tensor) -> bool:
        """Whether these columns are the very output gradients of a layer."""
        left = self.left
        same = left.shape == gradients.shape and left.stride()[::2] == gradients.stride()[::2]
        return self.right is None and same and left.data_ptr() == gradients.data_ptr()

    def add_times(self, v: Tensor, out: Tensor) -> None:
        left, right = self
        if right is None:
            out.addmv_(left[:, 0], v)
            return
        matrix = v.view(left.shape[2], right.shape[2])
        wide, narrow, matrix = (right, left, matrix.T) if right.shape[2] >= left.shape[2] else (left, right, matrix)
        out += (wide @ matrix).mul_(narrow).sum((1, 2))

    def transposed_times(self, u: Tensor, out: Tensor) -> None:
        if self.right is None:
            torch.mv(self.left[:, 0].T, u, out=out)
            return
        left, right = self.weighted(u)
        assert right is not None
        torch.mm(left.flatten(0, 1).T, right.flatten(0, 1), out=out.view(left.shape[2], -1))

    def weighted(self, weights: Tensor) -> "Columns":
        if self.right is None or self.left.shape[2] <= self.right.shape[2]:
            return Columns(self.left * weights[:, None, None], self.right)
        return Columns(self.left, self.right * weights[:, None, None])

    def add_diagonal(self, out: Tensor) -> None:
        if self.right is None:
            out += self.left[:, 0].square().sum(0)
            return
        for t in range(self.left.shape[1]):
            left, right = (factor[:, t : t + 1] * factor for factor in (self.left, self.right))
            out.view(left.shape[2], -1).addmm_(left.flatten(0, 1).T, right.flatten(0, 1))
        if self.left.shape[1] > 1:
            out.clamp_(min=0)

    def some(self, rows: slice) -> "Columns":
        return Columns(self.left[rows], None if self.right is None else self.right[rows])

    def write_transposed(self, out: Tensor) -> None:
        """Fill a (size, rows) matrix. With the rows innermost, the products vectorise however thin the layer."""
        if self.right is None or self.left.shape[1] > 1:
            out.copy_(contract(*self).T)
        else:
            left, right = self.left[:, 0].T.contiguous(), self.right[:, 0].T.contiguous()
            torch.mul(left[:, None], right, out=out.view(len(left), len(right), -1))
