"""Small pieces of English."""

from collections.abc import Sequence


def listed(words: Sequence[str]) -> str:
    """a, b and c."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def named(labels: Sequence[str], indices: Sequence[int], most: int = 8) -> str:
    """Some of the labels: a, b and 3 more."""
    rest = [f"{len(indices) - most} more"] if len(indices) > most else []
    return listed([*(labels[j] for j in indices[:most]), *rest])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
