"""The output of `explain`."""

from __future__ import annotations

import dataclasses
from typing import Any

from .._explain import Explanation
from ..runtime.errors import Place, printable
from .arguments import Request

#: A longer tape is shown only by source line.
LONGEST_TAPE, MOST_LINES = 60, 30
_ADJOINTS = ("dcv/dcv", "dcv/dcc", "dcc/dcv", "dcc/dcc")


def _table(header: list[str], rows: list[list[str]], left: set[int]) -> None:
    """Plain aligned text: it is never wrapped or cut, and users' text is never read as markup."""
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    for row in (header, ["-" * width for width in widths], *rows):
        cells = [
            cell.ljust(w) if k in left else cell.rjust(w)
            for k, (cell, w) in enumerate(zip(row, widths))
        ]
        print("  ".join(cells).rstrip())


def _short(text: str, length: int) -> str:
    text = printable(" ".join(text.split()))
    return text if len(text) <= length else text[: length - 3] + "..."


def show(explanation: Explanation) -> None:
    lower, upper, cv, cc = explanation.result[:4].tolist()
    rows, lines = explanation.rows, explanation.lines
    if len(rows) <= LONGEST_TAPE:
        several = len({line.place.file for line in lines}) > 1
        cells = [
            [
                "" if row.place is None else str(row.place) if several else str(row.place.line),
                _short(f"{row.name} = {row.operation}", 40),
                *(
                    f"{number + 0.0:.4g}"
                    for number in (row.lower, row.upper, row.cv, row.cc, *row.adjoints)
                ),
            ]
            for row in rows
        ]
        _table(["line", "operation", "lower", "upper", "cv", "cc", *_ADJOINTS], cells, {1})
    else:
        print(f"The tape has {len(rows)} rows, so it is summarised by line. --json gives them all.")
    print(f"\nrange [{lower:.6g}, {upper:.6g}], cv {cv:.6g}, cc {cc:.6g}, gap {cc - cv:.6g}\n")
    cells = [
        [
            f"{line.gap / (cc - cv):.1%}" if 0.0 < cc - cv < float("inf") else "-",
            f"{line.gap:.4g}",
            str(line.operations),
            str(line.place),
            _short(line.place.text, 70),
        ]
        for line in lines[:MOST_LINES]
    ]
    _table(["share", "gap", "operations", "where", "source"], cells, {3, 4})
    if len(lines) > MOST_LINES:
        print(f"and {len(lines) - MOST_LINES} more lines")


def _located(fields: dict[str, Any]) -> dict[str, Any]:
    place: Place | None = fields.pop("place")
    where = (place.file, place.line, place.text.strip()) if place else (None, None, None)
    return dict(zip(("file", "line", "source"), where)) | fields


def as_json(explanation: Explanation, given: Request) -> dict[str, Any]:
    result, size = explanation.result, len(given.box.point)
    return {
        **dict(zip(("lower", "upper", "cv", "cc"), result[:4].tolist())),
        "cv_subgradient": given.shaped(result[4 : 4 + size]),
        "cc_subgradient": given.shaped(result[4 + size :]),
        "gap": float(result[3] - result[2]),
        "operations": [_located(dataclasses.asdict(row)) for row in explanation.rows],
        "lines": [_located(dataclasses.asdict(line)) for line in explanation.lines],
    }
