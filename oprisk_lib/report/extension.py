"""The IPython extension that shows a bare table or plot as `show` would. A run's kernels load it.

Without it pandas leaves out rows and digits, and pyplot draws a coarse picture in its own style.
"""

import re
from typing import Any

import pandas as pd
from IPython.core.interactiveshell import ExecutionInfo, InteractiveShell

from oprisk_lib.report.display import Bundle, bundle

MOST_CELLS = 5000  # A larger frame is left to pandas, and the report says that it is abridged.


def load_ipython_extension(shell: InteractiveShell) -> None:
    def before(cell: ExecutionInfo) -> None:
        """Not before a cell might draw, as matplotlib is slow to import."""
        if re.search(r"matplotlib|seaborn|plot|\bhist\b", cell.raw_cell or ""):
            _set_style()
            shell.events.unregister("pre_run_cell", before)

    formatter: Any = shell.display_formatter
    for kind in (pd.DataFrame, pd.Series):
        formatter.mimebundle_formatter.for_type(kind, _whole)
    formatter.mimebundle_formatter.for_type_by_name("matplotlib.figure", "Figure", bundle)
    shell.events.register("pre_run_cell", before)


def _whole(data: pd.DataFrame | pd.Series) -> Bundle | None:
    return bundle(data) if data.size <= MOST_CELLS else None


def _set_style() -> None:
    import matplotlib
    from matplotlib.rcsetup import cycler

    from oprisk_lib.report import style

    colours = dict.fromkeys([style.NAVY, *(line["color"] for line in style.LINES)])
    matplotlib.rcParams.update(style.STYLE)
    matplotlib.rcParams["figure.figsize"] = style.WIDTH, 3
    matplotlib.rcParams["axes.prop_cycle"] = cycler(color=list(colours))
