"""The report of a fit, as text for a terminal and as HTML for a notebook."""

import math
import sys
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

_WIDTH = 100
_SPELLINGS = {"χ²": "chi^2", "χ": "chi", "Δ": "d ", "μ": "mu", "ρ": "rho", "σ": "sigma", "λ": "lambda", "θ": "theta"}
_SPELLINGS |= {"ε": "eps", "²": "^2", "±": "+/-", "×": "x", "−": "-", "…": "...", "√": "sqrt ", "‖": "||", "½": "1/2"}


def encodable(text: str, stream: Any = None) -> str:
    """With the symbols spelled out that a stream cannot encode, as a redirected one on Windows cannot Greek."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelling in _SPELLINGS.items():
        if symbol in text and "?" in symbol.encode(encoding, "replace").decode(encoding):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    """A "<" or ">" for each column."""

    def text(self) -> str:
        lines = [[encodable(cell) for cell in line] for line in (self.header, *self.rows)]
        widths = [max(len(line[column]) for line in lines) for column in range(len(self.header))]
        cells = (zip(line, self.align, widths, strict=True) for line in lines)
        return "\n".join("  ".join(f"{cell:{side}{width}}" for cell, side, width in line).rstrip() for line in cells)

    def html(self) -> str:
        def row(line: Sequence[str], tag: str) -> str:
            sides = ("left" if side == "<" else "right" for side in self.align)
            cells = zip(line, sides, strict=True)
            return "".join(f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for cell, side in cells)

        body = "".join(f"<tr>{row(line, 'td')}</tr>" for line in self.rows)
        return f"<table><thead><tr>{row(self.header, 'th')}</tr></thead><tbody>{body}</tbody></table>"


class Report(NamedTuple):
    title: str
    outcome: str
    facts: Sequence[str]
    tables: Sequence[Table]
    notes: Sequence[str]

    def text(self) -> str:
        head = [encodable(self.title), *(_wrapped(line) for line in (self.outcome, *self.facts))]
        notes = "\n".join(_wrapped(f"Note: {note}.") for note in self.notes)
        return "\n\n".join(filter(None, ["\n".join(head), *(table.text() for table in self.tables), notes]))

    def html(self) -> str:
        facts = "".join(f"<br/>{escape(line)}" for line in (self.outcome, *self.facts))
        notes = "".join(f"<li>{escape(note)}.</li>" for note in self.notes)
        tables = "".join(table.html() for table in self.tables)
        return f"<div><p><b>{escape(self.title)}</b>{facts}</p>{tables}{f'<ul>{notes}</ul>' if notes else ''}</div>"


def _wrapped(line: str) -> str:
    return textwrap.fill(
        encodable(line), _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def to_its_error(value: float, error: float, least: int = 6) -> str:
    """A number with the digits that reach the second digit of its error, and at least `least`."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.{least}g}"
    needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(needed, least), 12)}g}"
