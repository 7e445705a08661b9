"""Tables about the losses."""

import pandas as pd

from oprisk_lib.data import LossHistory
from oprisk_lib.report.table import Table

MOST_ROWS = 80


def reading(history: LossHistory) -> Table:
    return Table(pd.DataFrame(history.reading, columns=["Item", "As read"]))


def year_labels(years: pd.DataFrame) -> list[str]:
    return [f"{year}{'' if whole else ' (part)'}" for year, whole in years["complete"].items()]
