"""How results show themselves: as a table in text or in HTML, or on Matplotlib's axes.

Matplotlib is optional, so it is imported here alone, and only when a plot is asked for.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The columns of a table, by name.
Columns = Mapping[str, Sequence[float | str]]

# A price shows the digits that a tight tolerance gives it, and an error only its size.
_FORMATS = {"price": ".7g", "implied_vol": ".3%", "atm_vol": ".2%"}
_FORMATS |= dict.fromkeys(("stderr", "error", "payment_error", "end_probability_error"), ".2g")

# The format of any other column.
_DEFAULT_FORMAT = ".5g"


def _cell(name: str, value: float | str) -> str:
    if isinstance(value, str):
        return value
    return "n/a" if math.isnan(value) else format(value, _FORMATS.get(name, _DEFAULT_FORMAT))


def _cells(columns: Columns) -> list[list[str]]:
    """Each column as strings, with its name first."""
    return [[name, *(_cell(name, value) for value in values)] for name, values in columns.items()]


def text(caption: str, columns: Columns) -> str:
    """A table as right-aligned columns under a caption."""
    aligned = []
    for column in _cells(columns):
        width = max(map(len, column))
        aligned.append([cell.rjust(width) for cell in column])
    return "\n".join([caption, *("  ".join(row) for row in zip(*aligned, strict=True))])


def html(caption: str, columns: Columns) -> str:
    """A table as HTML, for a notebook."""
    head, *body = zip(*_cells(columns), strict=True)
    rows = [_html_row(head, "th"), *(_html_row(row, "td") for row in body)]
    return f"<table><caption>{caption}</caption>{''.join(rows)}</table>"


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"


def axes(ax: "Axes | None", x: str, y: str) -> Any:
    """The given axes or new ones, with the labels ``x`` and ``y``."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "plotting needs Matplotlib: install fdspde with its plot extra, 'fdspde[plot]'"
            ) from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    return ax
