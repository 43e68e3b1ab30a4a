"""Results as plain columns, and those as CSV."""

from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from harmoscope.io_drivers.outputs import csv_text

Columns = dict[str, Sequence[Any] | np.ndarray]
"""A table by its column names, as `pandas.DataFrame` takes it."""


def write_columns(file: TextIO, columns: Columns, *, header: bool = True) -> None:
    if header:
        file.write(",".join(columns) + "\n")
    file.writelines(",".join(cells) + "\n" for cells in zip(*map(_cells, columns.values()), strict=True))


def _cells(column: Sequence[Any] | np.ndarray) -> list[str]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return ["" if value != value else f"{value + 0.0:.12g}" for value in column.tolist()]
    return [csv_text(str(value)) for value in column]
