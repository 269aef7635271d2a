"""Columns that share no row can be had from one product, or one difference (Curtis, Powell and Reid, 1974)."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torchlm.linear.sparse.pattern import Compressed, distinct, labels


def colour_columns(pattern: Any) -> np.ndarray:
    """For each column of a CSR pattern, a colour that no other column of its rows has; −1 if it is empty."""
    lengths = np.diff(pattern.indptr)
    if pattern.nnz:  # In a full band the colours simply take turns.
        firsts = pattern.indptr[:-1][lengths > 0]
        spans = np.maximum.reduceat(pattern.indices, firsts) - np.minimum.reduceat(pattern.indices, firsts)
        if spans.max() < lengths.max():
            present = np.bincount(pattern.indices, minlength=pattern.shape[1]) > 0
            return np.where(present, np.arange(pattern.shape[1]) % lengths.max(), -1)
    sums = np.concatenate([[0], np.cumsum(labels(pattern.shape[1])[pattern.indices])])
    columns = pattern[np.sort(distinct(np.diff(sums[pattern.indptr]))[0])].tocsc()  # Equal rows say nothing new.
    starts, rows = columns.indptr.tolist(), columns.indices.tolist()
    taken, colours = [0] * columns.shape[0], []  # A bit for each colour.
    for start, stop in pairwise(starts):
        used = 0
        for row in (members := rows[start:stop]):
            used |= taken[row]
        free = ~used & (used + 1)
        for row in members:
            taken[row] |= free
        colours.append(free.bit_length() - 1 if members else -1)
    return np.array(colours, np.int64)


class ColouredPattern:
    """A pattern with its colours, and where each of its entries is found among their products and the rows apart."""

    def __init__(self, pattern: Any, device: torch.device, apart: np.ndarray) -> None:
        """`pattern` is a canonical CSR matrix. The rows `apart` are not coloured: they will be given whole."""
        (rows, columns), self.compressed = pattern.shape, Compressed(pattern, device)
        colours = colour_columns(pattern[np.setdiff1d(np.arange(rows), apart)] if len(apart) else pattern)
        self.count = int(colours.max(initial=-1)) + 1
        row, column = np.repeat(np.arange(rows), np.diff(pattern.indptr)), self.compressed.indices
        number = np.full(rows, -1)
        number[apart] = np.arange(len(apart))
        places = np.where(
            number[row] < 0, colours[column] * rows + row, self.count * rows + number[row] * columns + column
        )
        self.colours, self.places = (torch.as_tensor(each, device=device) for each in (colours, places))
        self.apart = apart
