"""The page in which a person checks suggested rows, to make gold."""

from pathlib import Path

import numpy as np

from keras_selfish import files
from keras_selfish.data.dataset import Dataset
from keras_selfish.report.content import GoldTable, Report
from keras_selfish.report.page import render_page
from keras_selfish.report.plain import plain_entry, storage_key

_MOST_ROWS = 2000
_MARK = b'<meta name="generator" content="keras-selfish: rows to check">'


def is_checking_page(path: Path) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    with path.open("rb") as file:
        return _MARK in file.read(1000)


def write_checking_page(path: Path, data: Dataset, source: str, rows: np.ndarray, table: GoldTable) -> None:
    """The first of `rows`, however many, must be a fair sample too."""
    report = Report(
        key=storage_key(table.name, data),
        headline=[
            f"Check {len(rows):,} rows drawn at random.",
            "They become gold: the rows that teach the repair and measure it. Go in order, and do not skip the hard "
            "ones. You may stop at any point, and only what you have checked is saved.",
            *[f"This page holds the first {_MOST_ROWS:,}."] * (len(rows) > _MOST_ROWS),
        ],
        about={"Data": f"{Path(source).name}, {len(data):,} rows"},
        kind=data.labels.kind,
        classes=getattr(data.labels, "names", ()),
        entries=[plain_entry(data, row, "check") for row in rows[:_MOST_ROWS].tolist()],
        gold_table=table,
    )
    files.write_text(path, render_page(report))
