"""The parts of a model: a sum of ready terms, the user's own functions, and products of two such sums."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchlm.models.terms import label_of, restored, stored
from torchlm.models.terms.term import Term
from torchlm.problem.names import Signature, read_signature


@dataclass(frozen=True)
class OwnTerm:
    """A plain function, f(x, *parameters)."""

    function: Callable[..., Any]
    label: str

    @cached_property
    def signature(self) -> Signature:
        return read_signature(self.function, None, None)

    @property
    def names(self) -> tuple[str, ...]:
        return self.signature.names


@dataclass(frozen=True)
class Product:
    left: tuple["Part", ...]
    right: tuple["Part", ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.left + self.right for name in part.names)


Part = Term | OwnTerm | Product
Leaf = Term | OwnTerm


def leaves_of(parts: Iterable[Part]) -> list[Leaf]:
    """In the order of their parameters."""
    return [leaf for part in parts for leaf in (_factors(part) if isinstance(part, Product) else [part])]


def _factors(product: Product) -> list[Leaf]:
    return leaves_of(product.left + product.right)


def by_part(parts: Sequence[Part], values: Iterable[Any]) -> list[list[Any]]:
    """Deal out one value for each parameter."""
    rest = iter(values)
    return [[next(rest) for _ in part.names] for part in parts]


def added(parts: Sequence[Part]) -> tuple[Part, ...]:
    """Backgrounds are polynomials, and the one of highest degree contains the others."""
    backgrounds = [place for place, part in enumerate(parts) if isinstance(part, Term) and not part.propose]
    widest = max(backgrounds, key=lambda place: len(parts[place].names), default=None)
    return tuple(part for place, part in enumerate(parts) if place == widest or place not in backgrounds)


def curves_of(parts: Sequence[Part], leaf_curves: Iterator[Any]) -> list[Any]:
    """The curve of each part, from those of the leaves."""
    return [
        total_of(part.left, leaf_curves) * total_of(part.right, leaf_curves)
        if isinstance(part, Product)
        else next(leaf_curves)
        for part in parts
    ]


def total_of(parts: Sequence[Part], leaf_curves: Iterator[Any]) -> Any:
    first, *others = curves_of(parts, leaf_curves)
    return sum(others, first)


def suffixes(leaves: Sequence[Leaf]) -> list[str]:
    """Terms that would share the name of a parameter are numbered from 1."""
    uses = Counter(name for leaf in leaves for name in leaf.names)
    clashes = [any(uses[name] > 1 for name in leaf.names) for leaf in leaves]
    return [f"_{sum(clashes[: place + 1])}" if clash else "" for place, clash in enumerate(clashes)]


def name_of(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", None) or getattr(getattr(function, "func", None), "__name__", None)
    return "function" if name == "<lambda>" else name or type(function).__name__


def component_names(parts: Sequence[Part]) -> list[str]:
    """Terms of one name have the number that their parameters have, or else their rank."""
    leaves = leaves_of(parts)
    labels = [label_of(leaf) if isinstance(leaf, Term) else leaf.label for leaf in leaves]
    numbers = suffixes(leaves)
    names = []
    for place, label in enumerate(labels):
        like = [other for other, each in enumerate(labels) if each == label]
        suffix = numbers[place] if all(numbers[other] for other in like) else f"_{like.index(place) + 1}"
        names.append(label + suffix if len(like) > 1 else label)
    rest = iter(names)

    def spelled(part: Part) -> str:
        if not isinstance(part, Product):
            return next(rest)
        return " * ".join(as_factor(" + ".join(map(spelled, side)), side) for side in (part.left, part.right))

    return [spelled(part) for part in parts]


def as_factor(label: str, parts: Sequence[Part]) -> str:
    return f"({label})" if len(parts) > 1 and " + " in label else label


def stored_parts(parts: Sequence[Part]) -> list[tuple[str, Any]]:
    """For a pickle, which holds no private class."""

    def layout(part: Part) -> tuple[str, Any]:
        if isinstance(part, Product):
            return "product", (stored_parts(part.left), stored_parts(part.right))
        return ("function", (part.function, part.label)) if isinstance(part, OwnTerm) else stored(part)

    return [layout(part) for part in parts]


def restored_parts(layouts: Sequence[tuple[str, Any]]) -> tuple[Part, ...]:
    def part(kind: str, content: Any) -> Part:
        if kind == "product":
            return Product(*map(restored_parts, content))
        return OwnTerm(*content) if kind == "function" else restored(kind, content)

    return tuple(part(*layout) for layout in layouts)
