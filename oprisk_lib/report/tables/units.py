"""Tables with a row for each unit of measure."""

import pandas as pd

from oprisk_lib.formats import Money
from oprisk_lib.report.table import Table


def validation(by_unit: pd.DataFrame, money: Money) -> Table:
    """`by_unit` is the result of `outcomes.units_against_empirical`."""
    titles = ["Capital", "Empirical capital", "Expected loss", "Empirical expected loss"]
    frame = by_unit.set_axis(titles, axis=1).rename_axis("Unit").reset_index()
    write, scale = money.estimates(frame["Capital"].median())
    note = f"Amounts in {scale}, before any blend, scores or scenarios on top."
    return Table(frame, dict.fromkeys(titles, write), note)
