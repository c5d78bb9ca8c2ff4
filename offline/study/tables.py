"""Tables of results, as CSV files."""

import csv
import io
import os
from collections.abc import Iterable, Sequence

from rtencoder.common.atomic import replacing


def save_table(path: str | os.PathLike[str], heads: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file atomically, with the column names `heads`.

    None and NaN become empty cells. Text is quoted, so that an orbit's name keeps its leading zeros.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([heads, *([None if cell != cell else cell for cell in row] for row in rows)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
