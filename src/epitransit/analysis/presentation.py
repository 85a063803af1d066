"""What results have to say, as paragraphs and tables: for a notebook here, and for the terminal elsewhere."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

SHOWN = 10  # rows of a table that could have thousands


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1  # columns of text, before those of numbers


class Presentable(ABC):
    @abstractmethod
    def sections(self) -> list[str | Table]:
        """Return the paragraphs and tables to show, as plain text."""

    def _repr_html_(self) -> str:
        parts = (_table(part) if isinstance(part, Table) else f"<p>{html.escape(part)}</p>" for part in self.sections())
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def figure(value: complex, digits: int = 6) -> str:
    if math.isnan(value.real):
        return "-"
    if value.imag:
        return f"{value.real:.{digits}g} ± {abs(value.imag):.{digits}g}i"
    return f"{value.real:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value.real + 0.0:.{digits}g}"


def stability(stable: bool | None) -> str:
    return {True: "stable", False: "unstable", None: "undecided"}[stable]


def _table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("left" if at < table.left else "right" for at in range(len(cells)))
        return "".join(
            f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    body = "".join(f"<tr>{row(cells, 'td')}</tr>" for cells in table.rows)
    return f"<table><thead><tr>{row(table.headers, 'th')}</tr></thead><tbody>{body}</tbody></table>"
