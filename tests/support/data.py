"""Reference data. It lives outside the repository: in $TORCHLM_DATA, or in ../shared/data."""

import csv
import os
from pathlib import Path

import numpy as np

ROOT = Path(os.environ.get("TORCHLM_DATA") or Path(__file__).resolve().parents[3] / "shared" / "data")


def path(relative):
    """The file, or a skipped test where it is missing. CI never skips."""
    file = ROOT / relative
    if not file.exists():
        reason = f"{relative} is not in {ROOT}; set TORCHLM_DATA to a folder with the reference data"
        if os.environ.get("CI") or "PYTEST_CURRENT_TEST" not in os.environ:
            raise FileNotFoundError(reason)
        import pytest

        pytest.skip(reason)
    return file


def table(name):
    """real/<name>.csv as a dict of columns."""
    with path(f"real/{name}.csv").open() as file:
        header, *rows = csv.reader(file)
    columns = {}
    for key, column in zip(header, zip(*rows, strict=True), strict=True):
        try:
            columns[key] = np.array(column, dtype=float)
        except ValueError:
            columns[key] = np.array(column)
    return columns
