"""The fonts that come with matplotlib, so that the report needs none from the machine."""

import base64
import json
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import typst

# matplotlib is not imported, as it would read the user's settings, and stop at a bad one.
FOLDER = Path(str(distribution("matplotlib").locate_file("matplotlib/mpl-data/fonts/ttf")))
FAMILIES = [
    "Libertinus Serif",
    "DejaVu Sans",
    "Last Resort High-Efficiency",
]  # Typst has the first.

_MEASURE = """
#let (font, weight, characters) = json(bytes(sys.inputs.given))
#set text(100pt, font: font, weight: weight, number-width: "tabular")
#let width(one) = (measure("|" + one + "|").width - measure("||").width) / 100pt
#context [#metadata(characters.map(width)) <widths>]
"""


def math_font() -> str:
    """A data address for the symbols and italic letters of the HTML report's formulas."""
    return (
        "data:font/ttf;base64,"
        + base64.b64encode((FOLDER / "STIXGeneral.ttf").read_bytes()).decode()
    )


def typst_options() -> dict[str, Any]:
    return {"font_paths": [str(FOLDER)], "ignore_system_fonts": True}


def character_widths(text: str, bold: bool) -> dict[str, float]:
    """The width of each character of `text` in the PDF's tables, as a share of the type's size."""
    characters = sorted(set(text))
    widths = typst.query(
        _MEASURE.encode(),
        "<widths>",
        field="value",
        one=True,
        sys_inputs={"given": json.dumps([FAMILIES, "bold" if bold else "regular", characters])},
        **typst_options(),
    )
    return dict(zip(characters, json.loads(widths), strict=True))
