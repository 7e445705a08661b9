"""How the income table was read."""

import pandas as pd

from oprisk_lib.data.income import Income
from oprisk_lib.report.table import Table


def reading(income: Income) -> Table:
    return Table(pd.DataFrame(income.reading, columns=["Aspect", "As read"]))
