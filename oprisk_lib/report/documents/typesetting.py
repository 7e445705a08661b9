"""Calling pandoc and Typst. Both come as wheels, and use no font or setting of the machine."""

import base64
import json
import struct
import subprocess
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import typst
from bs4 import Tag

from oprisk_lib.errors import RunError

TEMPLATES = Path(__file__).with_name("templates")
DOTS_PER_INCH = 200

# Typst has the first of these fonts, and matplotlib the others.
FONTS = ["Libertinus Serif", "DejaVu Sans", "Last Resort High-Efficiency"]
# matplotlib is not imported, as it would read the user's settings, and stop at a bad one.
_FONT_FOLDER = Path(str(distribution("matplotlib").locate_file("matplotlib/mpl-data/fonts/ttf")))
TYPST_OPTIONS: dict[str, Any] = {"font_paths": [str(_FONT_FOLDER)], "ignore_system_fonts": True}

_MEASURE_CHARACTERS = b"""
#let (font, weight, characters) = json(bytes(sys.inputs.given))
#set text(100pt, font: font, weight: weight, number-width: "tabular")
#let width(one) = (measure("|" + one + "|").width - measure("||").width) / 100pt
#context [#metadata(characters.map(width)) <widths>]
"""
_ONE_PICTURE_TO_A_PAGE = b"""
#set page(width: auto, height: auto, margin: 0pt)
#for file in json(bytes(sys.inputs.files)) {
  page(context {
    let size = measure(image(file))
    image(file, width: calc.min(1, 17cm / size.width, 20cm / size.height) * size.width)
  })
}
"""


def pandoc(text: str, source: str, target: str, *options: str) -> str:
    """Convert `text` from the format `source` to `target`, with further command-line `options`.

    A warning means that something would be lost or garbled, so it raises `RunError`.
    """
    command = [str(files("pypandoc") / "files" / "pandoc"), "-f", source, "-t", target]
    command += ["--wrap=none", "--fail-if-warnings", *options]
    command += [f"--data-dir={TEMPLATES / 'no-user-data'}"]  # Ignore the user's templates.
    command += ["+RTS", "-A64m", "-RTS"]  # With less memory, half its time is garbage collection.
    # Pipes would be slow while another thread computes: each small transfer waits for the GIL.
    with (
        TemporaryFile("w+", encoding="utf-8") as given,
        TemporaryFile("w+", encoding="utf-8") as made,
    ):
        given.write(text)
        given.seek(0)
        done = subprocess.run(
            command, stdin=given, stdout=made, stderr=subprocess.PIPE, encoding="utf-8", check=False
        )
        if done.returncode:
            reason = done.stderr.replace("[WARNING] ", "").replace(", rendering as TeX", "")
            raise RunError(reason.replace("Failing because there were warnings.", "").strip())
        made.seek(0)
        return made.read()


def lua_filters(name: str) -> list[str]:
    """Return pandoc's options for the filter `name` in the templates, and that for raw code."""
    return [f"--lua-filter={TEMPLATES / name}", f"--lua-filter={TEMPLATES / 'raw.lua'}"]


def math_font() -> str:
    """Return a data URL of the font for the symbols and italics of the HTML report's formulas."""
    return data_url("font/ttf", (_FONT_FOLDER / "STIXGeneral.ttf").read_bytes())


def data_url(media_type: str, content: bytes) -> str:
    """Return a URL that holds `content`, so that a page needs no other file."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def character_widths(text: str, weight: str) -> dict[str, float]:
    """Measure each character of `text` in the PDF's font, in ems. `weight` is regular or bold."""
    characters = sorted(set(text))
    widths = typst.query(
        _MEASURE_CHARACTERS,
        "<widths>",
        field="value",
        one=True,
        sys_inputs={"given": json.dumps([FONTS, weight, characters])},
        **TYPST_OPTIONS,
    )
    return dict(zip(characters, json.loads(widths), strict=True))


def save_picture(image: Tag, stem: Path) -> str:
    """Write the data of an `<img>` to `stem` with a suitable suffix, and return the file's name."""
    kind, _, content = str(image["src"]).removeprefix("data:image/").partition(";base64,")
    path = stem.with_suffix("." + kind.removesuffix("+xml"))
    path.write_bytes(base64.b64decode(content))
    return path.name


def rasterise(images: list[Tag], scratch: Path) -> None:
    """Turn each `<img>` into a PNG that fits a page, working in the folder `scratch`."""
    if not images:
        return
    names = [save_picture(image, scratch / str(number)) for number, image in enumerate(images)]
    source = scratch / "pictures.typ"
    source.write_bytes(_ONE_PICTURE_TO_A_PAGE)
    pages = typst.compile(
        str(source),
        format="png",
        ppi=DOTS_PER_INCH,
        sys_inputs={"files": json.dumps(names)},
        **TYPST_OPTIONS,
    )
    for image, png in zip(images, [pages] if isinstance(pages, bytes) else pages, strict=True):
        (dots,) = struct.unpack_from(">I", png, 16)  # The first field of a PNG is its width.
        image["src"] = data_url("image/png", png)
        image["width"] = f"{dots / DOTS_PER_INCH:.3f}in"
