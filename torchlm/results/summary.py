"""The report of a fit, as text for a terminal and as HTML for a notebook."""

import math
import sys
import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_WIDTH = 100
_MOST_DIGITS = 14
_SPELLINGS = {"χ²": "chi^2", "χ": "chi", "Δ": "d ", "μ": "mu", "ρ": "rho", "σ": "sigma", "λ": "lambda", "θ": "theta"}
_SPELLINGS |= {"ε": "eps", "²": "^2", "±": "+/-", "×": "x", "−": "-", "…": "...", "√": "sqrt ", "‖": "||", "½": "1/2"}


def encodable(text: str) -> str:
    """With the symbols spelled out that standard output cannot encode, such as Greek in a pipe on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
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


def to_its_error(value: float, error: float, beside: float = 0.0) -> str:
    """A number down to the second digit of its error, or with six digits if there is no such thing.

    A small one takes an exponent, unless it stands `beside` one that does not.

    >>> to_its_error(20.24131, 0.2905), to_its_error(56789.1, 1234), to_its_error(3.14159e-9, 2.5e-12)
    ('20.24', '56800', '3.1416e-09')
    """
    if not (0 < error < math.inf and abs(value) < math.inf):
        return f"{value:.6g}"
    first, last = _exponent(max(abs(value), error), _MOST_DIGITS), _exponent(error, 2) - 1
    if first - last >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}"
    value = round(value, -last) + 0.0  # Never "-0.00".
    if (first >= -4 or (abs(beside) >= 1e-4 and last >= -8)) and last <= 4:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{_exponent(value, _MOST_DIGITS) - last}e}" if value else "0"


def _exponent(value: float, digits: int) -> int:
    """The place of the first digit, after rounding to so many."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])
