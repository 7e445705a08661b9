"""The IPython extension that shows a bare table or plot as `show` would. A run's kernels load it.

Without it pandas leaves out rows and digits, and pyplot draws coarsely in its default style.
"""

import re
from typing import Any

import pandas as pd
from IPython.core.interactiveshell import ExecutionInfo, InteractiveShell

from oprisk_lib.report.display import Bundle, bundle
from oprisk_lib.report.table import Table

MOST_CELLS = 5000  # A larger frame is left to pandas, and the report says that it is abridged.


def load_ipython_extension(shell: InteractiveShell) -> None:
    """Register the formatters. IPython calls this when it loads the extension."""

    def before_cell(cell: ExecutionInfo) -> None:
        # matplotlib is slow to import, so the style waits for the first cell that might draw.
        if re.search(r"matplotlib|seaborn|plot|\bhist\b", cell.raw_cell or ""):
            _set_style()
            shell.events.unregister("pre_run_cell", before_cell)

    formatter: Any = shell.display_formatter
    for kind in (pd.DataFrame, pd.Series):
        formatter.mimebundle_formatter.for_type(kind, _in_full)
    formatter.mimebundle_formatter.for_type_by_name("matplotlib.figure", "Figure", bundle)
    shell.events.register("pre_run_cell", before_cell)


def _in_full(data: pd.DataFrame | pd.Series) -> Bundle | None:
    return bundle(data) if isinstance(data, Table) or data.size <= MOST_CELLS else None


def _set_style() -> None:
    import matplotlib
    from matplotlib.rcsetup import cycler

    from oprisk_lib.report import style

    colours = dict.fromkeys([style.NAVY, *(line["color"] for line in style.LINES)])
    matplotlib.rcParams.update(style.STYLE)
    matplotlib.rcParams["figure.figsize"] = style.WIDTH, 3
    matplotlib.rcParams["axes.prop_cycle"] = cycler(color=list(colours))
