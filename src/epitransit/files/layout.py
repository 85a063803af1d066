"""Finding the table in a grid of cells, among titles, blank rows and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epitransit.model import limits
from epitransit.model.cells import Cells, as_number, quoted
from epitransit.model.errors import InputError
from epitransit.model.headers import USUAL_HEADERS, folded
from epitransit.model.table import Table, TableOptions

SAMPLE_ROWS = 200
MOST_CELLS = 4 * limits.ROUTES
MOST_COLUMNS = 20_000
_FOOTNOTE = re.compile(r"[#*©(]|.*: |(?:\S+ +){3}")

Rows = Sequence[Sequence[str]]


def check_size(rows: int, columns: int, source: str) -> None:
    if columns > MOST_COLUMNS or (rows - 1) * columns > MOST_CELLS:
        raise InputError(
            f"{source} has {rows:,} rows of {columns:,} columns; the limits are {MOST_CELLS:,} cells and "
            f"{MOST_COLUMNS:,} columns. Keep only the rows and columns that are needed."
        )


def count_known(row: Sequence[str], options: TableOptions) -> int:
    """Return how many of a row's cells are headers that we know or that the user has named."""
    keys = {folded(cell) for cell in row}
    return len(keys & (USUAL_HEADERS | set(map(folded, (*options.columns.values(), *options.where)))))


def find_header(sample: Rows, options: TableOptions) -> int | None:
    """Return the position of the header among the first rows, or None if there is nothing there."""
    extents = [_extent(row) for row in sample]
    if options.header_row is not None:
        return options.header_row - 1 if any(extents[options.header_row - 1 : options.header_row]) else None
    if not any(extents):
        return None
    counts = Counter(extent for extent in extents if extent)
    # Titles and notes fill one cell, and may outnumber the rows of a small table.
    usual = max(counts, key=lambda extent: (extent > 1, counts[extent], extent))

    def merit(position: int) -> tuple[int, ...]:
        row, known = sample[position], count_known(sample[position], options)
        comment = row[0].startswith("#") and not known
        wide = extents[position] >= usual and not comment
        labelled = known > 0 and not any(map(is_number, row))
        return known if known > 1 else 0, labelled and extents[position] > 1, wide, known, -position

    return max((position for position, extent in enumerate(extents) if extent), key=merit)


def is_number(text: str) -> bool:
    return any(letter.isdigit() for letter in text[:3]) and any(as_number(text, m) is not None for m in ".,")


def table_below(
    headers: Sequence[str], cells: Sequence[Cells], above: Rows, source: str, options: TableOptions
) -> Table:
    """Return the table of the `cells` under a header, less what is blank, comments and footnotes."""
    filled = [column.filled() for column in cells]
    used = [n for n, header in enumerate(headers) if header or filled[n].any()]
    rows = np.arange(len(filled[0])) + len(above) + 2
    table = Table(
        source, tuple(headers[n] for n in used), tuple(cells[n] for n in used), rows, options=options
    )
    first, others = filled[used[0]], np.zeros(len(rows), dtype=bool)
    for n in used[1:]:
        others |= filled[n]
    keep = first | others
    notes = []
    if title := next((cell for row in above for cell in row if cell), None):
        notes.append(f"{source}: the header is row {len(above) + 1}; {quoted(title)} above it is a title.")
    if others.any():
        last = np.flatnonzero(others)[-1]
        alone = [(row, table.cells[0].text_at(row)) for row in np.flatnonzero(first & ~others).tolist()]
        remarks = [
            (row, text) for row, text in alone if text[0] == "#" or (row > last and _FOOTNOTE.match(text))
        ]
        keep[[row for row, _ in remarks]] = False
        notes += [
            f"{source}, row {rows[row]}: {quoted(text)} was left out as a remark."
            for row, text in remarks[:3]
        ]
    return replace(table if keep.all() else table.take(keep), notes=tuple(notes))


def no_header(source: str, options: TableOptions) -> InputError:
    if options.header_row is not None:
        return InputError(f"{source}: header_row is {options.header_row}, but that row is empty. Correct it.")
    return InputError(f"{source} is empty. It needs a row of headers, then a row for each entry.")


def _extent(row: Sequence[str]) -> int:
    return next((len(row) - n for n, cell in enumerate(reversed(row)) if cell), 0)
