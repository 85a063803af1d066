"""What every figure shares: its axes, text drawn as typed, and saving. Nothing here changes `rcParams`."""

from functools import cache
from pathlib import Path
from typing import Any

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import Formatter, FuncFormatter

from epitransit.display.palette import GREY, INK
from epitransit.model.errors import InputError, warn

FORMATS = ("png", "svg", "pdf")
SIZE = (7.0, 4.0)  # inches: the width of a page's text
_UNDATED: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def new_figure(size: tuple[float, float] = SIZE) -> Figure:
    """Return a figure that pyplot knows nothing of, so that it needs no screen and no closing."""
    return Figure(figsize=size, layout="constrained")


def axes(ax: Axes | None = None, size: tuple[float, float] = SIZE, *, pyplot: bool = False) -> Axes:
    """Return `ax` in our style, or the axes of a new figure: one of pyplot's if asked, for a notebook or script."""
    if ax is None and pyplot:
        from matplotlib import pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").subplots()
    ax = ax or new_figure(size).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY, labelcolor=INK, labelsize="small")
    return ax


def short_number(value: float, _: Any = None) -> str:
    """Write 2,500,000 as 2.5M."""
    for size, letter in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e4 * size:
            return f"{value / size:.6g}{letter}"
    return f"{value + 0.0:.6g}"


def people_ticks() -> FuncFormatter:
    return FuncFormatter(short_number)


def share_ticks() -> FuncFormatter:
    return FuncFormatter(lambda share, _: f"{100 * share + 0.0:.6g}%")


def colour_bar(ax: Axes, coloured: Any, label: str, ticks: Formatter, **placing: Any) -> None:
    placing = {"pad": 0.02, "aspect": 30} | placing
    bar = ax.figure.colorbar(coloured, ax=ax, format=ticks, **placing)
    bar.set_label(label, fontsize="small")
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(which="both", color=GREY, labelsize="small")
    as_typed(bar.ax)


def as_typed(drawing: Artist) -> None:
    """Make the text in a figure or axes appear as typed: never as mathtext, and in whichever fonts have its script.

    Call it last. A character that no font has becomes a box, with one warning in place of one for each glyph.
    """
    for text in drawing.findobj(Text):
        words = text.get_text()
        if not words or "\\mathdefault" in words:  # matplotlib's own tick labels
            continue
        text.set(parse_math=False, usetex=False)
        fonts = {character: _font_with(character) for character in words if not " " <= character <= "~"}
        fonts.pop("\n", None)
        families = [*text.get_fontfamily(), *filter(None, fonts.values())]
        text.set_fontfamily(list(dict.fromkeys(families)))
        if absent := {ord(character): "□" for character, font in fonts.items() if font is None}:
            text.set_text(words.translate(absent))
            warn("No installed font has all the characters of some names, so figures show boxes. Install Noto Sans.")


def is_drawable(words: str) -> bool:
    return words.isascii() or all(map(_font_with, words))


def save(figure: Figure, path: Path, dpi: int = 200) -> None:
    """Write a figure as PNG, SVG or PDF, by the ending of `path`, with its text as typed."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"{path.name}: a figure's name must end in .png, .svg or .pdf.")
    as_typed(figure)
    figure.savefig(path, dpi=dpi, facecolor="white", metadata=_UNDATED[kind])


@cache
def _font_with(character: str) -> str | None:
    """Return the family of the first font that can draw the character."""
    return next((family for family, file in _fonts().items() if _has(file, character)), None)


@cache
def _fonts() -> dict[str, str]:
    """The upright, regular file of each installed family, with matplotlib's own and then sans-serif ones first."""
    regular = sorted(
        (entry for entry in font_manager.fontManager.ttflist if entry.style == "normal" and entry.weight == 400),
        key=lambda entry: (entry.name != "DejaVu Sans", "Sans" not in entry.name, "Mono" in entry.name, entry.name),
    )
    # Last Resort has a placeholder for every character, and emoji fonts are bitmaps.
    return {
        entry.name: entry.fname for entry in regular if "Last Resort" not in entry.name and "Emoji" not in entry.name
    }


def _has(file: str, character: str) -> bool:
    try:
        return FT2Font(file).get_char_index(ord(character)) != 0
    except (OSError, RuntimeError):  # removed since matplotlib listed it, or damaged
        return False
