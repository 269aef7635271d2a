"""The body of an LLVM function, written line by line: instructions, branches and counted loops."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple


class Turn(NamedTuple):
    """The body of a loop replaces the `values` by those of the next turn, which are also the loop's result."""

    counter: str
    values: list[str]


class Text:
    def __init__(self) -> None:
        self.lines = ["entry:"]
        self.block = "entry"
        self.declarations: dict[str, None] = {}
        self._numbers = count()

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """The name of its result."""
        self.do(f"%{(name := self.name())} = {instruction}")
        return f"%{name}"

    def call(self, returned: str, function: str, *arguments: tuple[str, str | int]) -> str:
        """Each argument is a type and a value."""
        self.declarations[f"declare {returned} @{function}({', '.join(type for type, _ in arguments)})"] = None
        return self.let(f"call {returned} @{function}({', '.join(f'{type} {value}' for type, value in arguments)})")

    def offset(self, pointer: str, index: str | int, size: str | int = 1) -> str:
        """pointer + index · size, in bytes."""
        distance = index if size == 1 else self.let(f"mul nsw i64 {index}, {size}")
        return self.let(f"getelementptr inbounds i8, ptr {pointer}, i64 {distance}")

    def begin(self, block: str) -> None:
        self.do(f"{block}:")
        self.block = block

    def go_on(self, block: str) -> None:
        self.do(f"br label %{block}")
        self.begin(block)

    @contextmanager
    def only_if(self, condition: str, rarely: bool = False) -> Iterator[None]:
        inside, after = self.name(), self.name()
        weights = ', !prof !{!"branch_weights", i32 1, i32 10000}' if rarely else ""
        self.do(f"br i1 {condition}, label %{inside}, label %{after}{weights}")
        self.begin(inside)
        yield
        self.go_on(after)

    @contextmanager
    def loop(
        self, start: str | int, stop: str | int, carried: Sequence[tuple[str, str]] = (), step: int = 1
    ) -> Iterator[Turn]:
        """At least one turn. Each of `carried` is a type and a first value."""
        before, head, after = self.block, self.name(), self.name()
        self.go_on(head)
        place, names = len(self.lines), [f"%{self.name()}" for _ in range(1 + len(carried))]
        yield (turn := Turn(names[0], names[1:]))
        following = self.let(f"add nsw i64 {turn.counter}, {step}")
        self.lines[place:place] = [
            f"{name} = phi {type} [{first}, %{before}], [{later}, %{self.block}]"
            for name, (type, first), later in zip(
                names, [("i64", start), *carried], [following, *turn.values], strict=True
            )
        ]
        self.do(f"br i1 {self.let(f'icmp slt i64 {following}, {stop}')}, label %{head}, label %{after}")
        self.begin(after)
