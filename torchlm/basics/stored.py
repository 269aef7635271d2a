"""Pickles of the public classes: each is filed under its public name, as a dict of plain data with a format number.

A layout holds public objects, builtins and arrays, and never a private class. The user's functions are pickles of their
own (`kept.py`), which are opened only when they are needed. A change of a layout that has been released needs a new
format, a migration in `legacy`, and pickles of that format in tests/stored.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from torchlm.legacy import upgrade

FORMAT = 4

_Class = TypeVar("_Class", bound=type)


def public(module: str = "torchlm") -> Callable[[_Class], _Class]:
    """Name a class by the module that exports it, so that its file may move."""

    def name(cls: _Class) -> _Class:
        cls.__module__ = module
        return cls

    return name


def current_layout(name: str, state: dict[str, Any]) -> dict[str, Any]:
    if (version := state.get("format", 1)) > FORMAT:
        raise ValueError(f"this {name} has format {version}, but this torchlm reads up to {FORMAT}; upgrade torchlm")
    for earlier in range(version, FORMAT):
        state = upgrade(name, state, earlier)
    return {key: value for key, value in state.items() if key != "format"}


class Stored:
    """For a class whose layout is its attributes."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(current_layout(type(self).__name__, state))
