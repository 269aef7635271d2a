"""Trees: nests of tuples, lists and dicts, in which users hand over their arrays and torch its operands."""

from collections.abc import Callable, Iterable, Mapping
from operator import is_
from typing import Any

from torch import Tensor


def leaves(tree: Any, kind: Any = None, skip: Callable[[Any], bool] | None = None) -> list[Any]:
    """Everything inside a tree, in order, or all that is of a kind. Sequences that `skip` picks are not entered."""
    if kind is not None and isinstance(tree, kind):
        return [tree]
    if isinstance(tree, (tuple, list)):
        branches: Iterable[Any] = () if skip is not None and skip(tree) else tree
    elif isinstance(tree, Mapping):
        branches = tree.values()
    else:
        return [tree] if kind is None else []
    return [leaf for branch in branches for leaf in leaves(branch, kind, skip)]


def map_arrays(change: Callable[[Any], Any], tree: Any, kind: Any = Tensor) -> Any:
    """The same tree with each array of a kind changed. A branch without any is kept as it is.

    A subclass of a container, such as a named tuple, is kept too: there is no general way to build one again.
    """
    if isinstance(tree, kind):
        return change(tree)
    if type(tree) not in (tuple, list, dict):
        return tree
    before = tree.values() if type(tree) is dict else tree
    after = [map_arrays(change, branch, kind) for branch in before]
    if all(map(is_, after, before)):
        return tree
    return dict(zip(tree, after, strict=True)) if type(tree) is dict else type(tree)(after)


def flatten(tree: Any) -> tuple[list[Tensor], list[Any]]:
    """The tensors that `map_arrays` meets, in its order, and a list of everything else about the tree."""
    tensors, rest = list[Tensor](), list[Any]()
    _flatten(tree, tensors, rest)
    return tensors, rest


def _flatten(tree: Any, tensors: list[Tensor], rest: list[Any]) -> None:
    if isinstance(tree, Tensor):
        tensors.append(tree)
        rest.append(Tensor)
    elif type(tree) in (tuple, list, dict):
        rest.extend(tree if type(tree) is dict else (len(tree),))
        for branch in tree.values() if type(tree) is dict else tree:
            _flatten(branch, tensors, rest)
    else:
        rest.append(tree)
