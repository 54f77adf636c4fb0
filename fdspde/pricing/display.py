"""Tables as text and as HTML, and axes to draw on."""

from collections.abc import Mapping, Sequence
from typing import Any

_FORMATS = {"price": ".7g", "stderr": ".2g", "error": ".2g", "implied_vol": ".3%", "atm_vol": ".2%"}


def _cell(name: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    return format(value, _FORMATS.get(name, ".5g")) if value == value else "n/a"


def _cells(columns: Mapping[str, Sequence[Any]]) -> list[list[str]]:
    """Each column as strings, its name first."""
    return [[name, *(_cell(name, value) for value in values)] for name, values in columns.items()]


def text(caption: str, columns: Mapping[str, Sequence[Any]]) -> str:
    """Right-aligned columns under a caption."""
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in _cells(columns)]
    return "\n".join([caption, *("  ".join(row) for row in zip(*padded, strict=True))])


def html(caption: str, columns: Mapping[str, Sequence[Any]]) -> str:
    """The same for a notebook."""
    head, *body = zip(*_cells(columns), strict=True)
    rows = ["".join(f"<th>{cell}</th>" for cell in head)]
    rows += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
    return (
        f"<table><caption>{caption}</caption>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
    )


def axes(ax: Any, x: str, y: str) -> Any:
    """The given axes or new ones, with these labels. Only this imports Matplotlib."""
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
