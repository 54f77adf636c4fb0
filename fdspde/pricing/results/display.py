"""A table of results as text and as HTML."""

from collections.abc import Mapping, Sequence

_FORMATS = {"price": ".7g", "stderr": ".2g", "error": ".2g", "implied_vol": ".3%"}


def _cells(columns: Mapping[str, Sequence[float]]) -> list[list[str]]:
    """Each column as strings, its name first."""
    return [
        [
            name,
            *(
                format(value, _FORMATS.get(name, ".5g")) if value == value else "n/a"
                for value in values
            ),
        ]
        for name, values in columns.items()
    ]


def text(caption: str, columns: Mapping[str, Sequence[float]]) -> str:
    """Right-aligned columns under a caption."""
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in _cells(columns)]
    return "\n".join([caption, *("  ".join(row) for row in zip(*padded, strict=True))])


def html(caption: str, columns: Mapping[str, Sequence[float]]) -> str:
    """The same for a notebook."""
    head, *body = zip(*_cells(columns), strict=True)
    rows = ["".join(f"<th>{cell}</th>" for cell in head)]
    rows += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
    return (
        f"<table><caption>{caption}</caption>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
    )
