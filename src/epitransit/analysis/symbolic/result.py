"""A scenario's formulae, as SymPy expressions, text and LaTeX."""

import html
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import sympy as sp
from sympy.printing.latex import greek_letters_set
from sympy.printing.pretty.pretty_symbology import greek_unicode

Counts = Mapping[str, sp.Expr]

_LAST = chr(0x10FFFF)
_MARK = re.compile(_LAST + r"\d{4}")
_GREEK = {sign: name.replace("amda", "ambda") for name, sign in greek_unicode.items()}
_HEADINGS = {
    "in_place": "In each place",
    "departures": "Departures on each route",
    "on_board": "On board, among the travellers",
    "arrivals": "Arrivals by each route, from the state of its origin when they set out",
}


@dataclass(frozen=True, repr=False)
class Formulae:
    """What `symbolic` found. A field is None where there is no formula, and `notes` then says why.

    `equations` has, by compartment, `in_place` (the rates of change apart from travel) and, where they apply,
    `departures`, `on_board` and `arrivals` for one route. The rows and columns of `F` and `V` are `infected`.

    `endemic` may use the symbol R0, and `where` defines any symbols M1, M2... that shorten the others.
    `values` has the number that each symbol stands for, if it is the same everywhere: `r0.subs(values)` is R0.
    """

    equations: Mapping[str, Counts]
    infected: tuple[str, ...]
    values: Mapping[sp.Symbol, float]
    notes: tuple[str, ...]
    disease_free: Counts | None = None
    F: sp.ImmutableMatrix | None = None
    V: sp.ImmutableMatrix | None = None
    r0: sp.Expr | None = None
    r0_isolated: sp.Expr | None = None
    endemic: tuple[Counts, ...] | None = None
    where: Counts = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields for JSON, with each formula as `{"text": ..., "latex": ...}`."""
        return {each.name: self._written(getattr(self, each.name)) for each in fields(self)}

    def __str__(self) -> str:
        blocks = [
            "\n".join([heading, *(f"  {label} = {self._text(expr)}{more}" for label, _, expr, more in lines)])
            for heading, lines in self._sections()
        ]
        return "\n\n".join([*blocks, "\n".join(self.notes)]).strip()

    __repr__ = __str__

    def _repr_markdown_(self) -> str:
        blocks = []
        for heading, lines in self._sections():
            rows = (
                f"{label} &= {self._latex(expr)}" + re.sub("[a-z]+", r"\\text{\g<0>}", more)
                for _, label, expr, more in lines
            )
            blocks += [f"**{_escaped(heading)}**", r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"]
        return "\n\n".join([*blocks, *map(_escaped, self.notes)])

    def _sections(self) -> Iterator[tuple[str, list[tuple[str, str, Any, str]]]]:
        """Yield each heading and its lines: the left side as text and as LaTeX, the right side, and words after it."""
        for part in (part for part in _HEADINGS if part in self.equations):
            is_rate = part in ("in_place", "on_board")
            text, latex = ("d{}/dt", r"\frac{{d{}}}{{dt}}") if is_rate else ("{}", "{}")
            more = " - departures + arrivals" if part == "in_place" and "departures" in self.equations else ""
            yield _HEADINGS[part], _lines(self.equations[part], text, latex, more)
        if self.disease_free:
            yield "Disease-free state", _lines(self.disease_free, "{}", "{}")
        if self.F is not None:
            matrices = [("F", "F", self.F, ""), ("V", "V", self.V, "")]
            yield f"New infections F and transitions V, over {', '.join(self.infected)}", matrices
        if self.r0 is not None:
            yield "Reproduction number", [("R0", "R_0", self.r0, "")]
        if self.r0_isolated is not None and self.r0_isolated != self.r0:
            yield "Reproduction number of a place alone", [("R0", "R_0", self.r0_isolated, "")]
        if self.where:
            yield "Where", _lines(self.where, "{}", "{}")
        for state in self.endemic or ():
            yield "Endemic state", _lines(state, "{}*", "{{{}}}^*")

    def _written(self, value: Any) -> Any:
        if isinstance(value, sp.Basic):
            return {"text": self._text(value), "latex": self._latex(value)}
        if isinstance(value, Mapping):
            return {str(key): self._written(item) for key, item in value.items()}
        return [self._written(item) for item in value] if isinstance(value, tuple) else value

    def _text(self, expr: Any) -> str:
        """Write an expression as a scenario file would."""
        expr = self._people_last(expr)
        written = _MARK.sub("", str(expr.tolist() if isinstance(expr, sp.MatrixBase) else expr))
        return re.sub(r"\b(Max|Min)\(", lambda match: match[0].lower(), written).replace("**", "^")

    def _latex(self, expr: Any) -> str:
        expr = self._people_last(expr)
        return sp.latex(expr, symbol_names={each: _latex_name(_MARK.sub("", each.name)) for each in expr.free_symbols})

    def _people_last(self, expr: Any) -> Any:
        """SymPy orders by name. A mark before each compartment's gives beta*S*I, not I*S*beta."""
        people = enumerate([*self.equations.get("in_place", ()), "N"])
        return expr.xreplace({sp.Symbol(name): sp.Symbol(f"{_LAST}{at:04}{name}") for at, name in people})


def _lines(counts: Counts, text: str, latex: str, more: str = "") -> list[tuple[str, str, Any, str]]:
    return [(text.format(c), latex.format(_latex_name(c)), expr, more) for c, expr in counts.items()]


def _latex_name(name: str) -> str:
    """Set a letter with a subscript as mathematics, and a word as a word."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_([^\W_]))?", name)
    if match and (len(match[1]) == 1 or match[1] in greek_letters_set):
        letter, subscript = sp.latex(sp.Symbol(_GREEK.get(match[1], match[1]))), match[2] or match[3]
        return f"{letter}_{{{subscript}}}" if subscript else letter
    return r"\,\mathrm{" + name.replace("_", r"\_") + r"}\,"


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*_\[\]$!]", lambda match: f"&#{ord(match[0])};", html.escape(text))
