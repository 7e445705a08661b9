"""Reducing any HTML to the few elements that every format of the report can print.

`cleaned` applies the allow-list to one output. `standardise_exhibits` then gives every table and
figure of the report the same form, whether `show`, Markdown or another library made it.
"""

import re
from copy import copy
from itertools import product

import nh3
from bs4 import BeautifulSoup, Tag
from bs4.element import PageElement

from oprisk_lib.errors import RunError
from oprisk_lib.formats import MISSING

APPENDIX = "Appendix: "  # A chapter whose title begins so gets a letter in place of a number.
LONGEST_LABEL = 30  # A cell with more characters is prose.


def _names(text: str) -> set[str]:
    return set(text.split())


HEADINGS = _names("h1 h2 h3 h4 h5 h6")
BLOCKS = HEADINGS | _names("p pre blockquote ul ol li dl dt dd hr figure")
_INLINE = _names("a b strong i em code sub sup br del span img math")
_TABLE_PARTS = _names("table caption thead tbody tfoot tr th td")
_CONTAINERS = _names("div section article aside header footer main nav details summary center")
_UNPRINTABLE = _names("iframe object embed canvas svg video audio")
_MATHML = _names(
    "math semantics annotation mrow mi mn mo ms mtext mspace mfrac msqrt mroot msub msup msubsup "
    "munder mover munderover mmultiscripts mprescripts mtable mtr mtd mstyle mphantom mpadded "
    "menclose"
)
_MATHML_ATTRIBUTES = _names(
    "xmlns display encoding mathvariant mathsize mathcolor displaystyle scriptlevel form stretchy "
    "fence separator largeop movablelimits accent accentunder minsize maxsize lspace rspace width "
    "height depth linethickness columnalign notation style"
)
_CLEANER = nh3.Cleaner(
    tags=BLOCKS | _INLINE | _TABLE_PARTS | _CONTAINERS | _UNPRINTABLE | _MATHML | {"figcaption"},
    clean_content_tags=_names("script style title template noscript progress button"),
    attributes={
        "*": set(),
        "a": {"href"},
        "img": {"src", "alt"},
        "ol": {"start"},
        **dict.fromkeys(("td", "th"), _names("colspan rowspan style")),
        **dict.fromkeys(_MATHML, _MATHML_ATTRIBUTES),
    },
    allowed_classes={"table": {"blank"}, "span": {"note"}},
    filter_style_properties={"text-align", "padding-left", "padding-right"},
    # `cleaned` keeps fewer, but its error must be able to name an image that is elsewhere.
    url_schemes=_names("http https mailto data file attachment"),
    link_rel=None,
)

_EMBEDDED_PICTURE = re.compile(r"data:image/(svg\+xml|png|jpeg|gif);base64,")
_FIGURE = re.compile(rf"[-−+<>(]*\d[\d,.]*(e[-+]?\d+|%|m|bn|tn)?\)?|{MISSING}|\.\.\.|")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?")
_ABRIDGED = re.compile(r"\d+ rows × \d+ columns")  # pandas puts this under a shortened frame.


def parse(html: str) -> BeautifulSoup:
    """Parse a page, or a part of one."""
    return BeautifulSoup(html, "html.parser")


def element(name: str, *contents: PageElement | str, **attributes: str) -> Tag:
    """Make an element. The keyword `class_` gives the attribute class, and `data_x` data-x."""
    attributes = {key.rstrip("_").replace("_", "-"): value for key, value in attributes.items()}
    tag = Tag(name=name, attrs=attributes, can_be_empty_element=name in ("img", "col"))
    tag.extend(contents)
    return tag


def raw(code: str) -> Tag:
    """Make an element whose `code`, in Typst or Word's XML, pandoc will pass on as it is."""
    return element("span", data_raw=code)


def named(tag: Tag, *names: str) -> list[Tag]:
    """Return the elements within `tag` that have one of the names. `select` is ten times slower."""
    return [one for one in tag.descendants if isinstance(one, Tag) and one.name in names]


def first(tag: Tag, name: str) -> Tag:
    """Return the first element of that name within `tag`, which must have one."""
    return next(one for one in tag.descendants if isinstance(one, Tag) and one.name == name)


def is_inside(part: PageElement, *names: str) -> bool:
    """Whether `part` is within an element that has one of the names."""
    return any(parent.name in names for parent in part.parents)


def text_of(tag: Tag) -> str:
    """Return an element's text on one line, with each formula as the TeX that was typed."""
    texts = (
        text
        for text in tag.strings
        if text.parent and (text.parent.name == "annotation" or not is_inside(text, "math"))
    )
    return re.sub(r"[ \t\r\n]+", " ", "".join(texts)).strip()


def rows_of(table: Tag) -> list[list[Tag]]:
    """Return the cells of a standardised table, with its headings first if it has any."""
    return [row.find_all(["th", "td"], recursive=False) for row in table.find_all("tr")]


def alignment(cell: Tag) -> str:
    """Return 'left', 'right' or 'center'."""
    found = re.search("text-align: *(right|center)", str(cell.get("style")))
    return found[1] if found else "left"


def is_blank(table: Tag) -> bool:
    """Whether a table is a form to fill in by hand."""
    return "blank" in table.get_attribute_list("class")


def name_of(exhibit: Tag) -> str:
    """Return the name of a numbered table or figure, or of its caption, such as 'Table 3'."""
    return first(exhibit, "b").get_text().rstrip(".")


def caption_parts(caption: Tag) -> tuple[str, str]:
    """Return a caption's words, without its number or full stop, and its note."""
    caption = copy(caption)
    note = " ".join(text_of(part.extract()) for part in caption.find_all(class_="note"))
    return re.sub(r"^(Table|Figure) \d+\. |\.$", "", text_of(caption)), note


def cleaned(html: str) -> BeautifulSoup:
    """Parse an output, leaving out its scripts, its styles and whatever would make a request.

    Raises `RunError` for an output that cannot be printed without them.
    """
    part = parse(_CLEANER.clean(html))
    if named(part, *_UNPRINTABLE) or ("<script" in html.lower() and not part.get_text(strip=True)):
        raise RunError(
            "an output is interactive or embedded, and has no printed form. Draw it with "
            "matplotlib, or display it as an image."
        )
    for image in named(part, "img"):
        source = str(image.get("src", ""))
        if not _EMBEDDED_PICTURE.match(source):
            raise RunError(
                f"the image {source[:60]} is not inside the notebook. Paste it into the Markdown "
                "cell, or display it with IPython.display.Image(filename=...), as PNG, JPEG, GIF "
                "or SVG."
            )
    for tag in filter(_is_redundant, part.find_all(True)):
        if tag.name not in _INLINE:
            tag.insert_after(" ")
        tag.unwrap()
    _wrap_loose_text(part)
    return part


def standardise_exhibits(main: Tag) -> None:
    """Give every table and figure one form, and a caption: by default the heading above it."""
    for table in main.select("table:not(table table)"):
        _standardise_table(table)
    for image in named(main, "img"):
        _standardise_figure(image, main)


def _is_redundant(tag: Tag) -> bool:
    match tag.name:
        case "a":
            return not re.match("https?:|mailto:", str(tag.get("href")))
        case "span":
            return not tag.get("class")
        case "figure":
            return not tag.img
        case "figcaption":
            return not is_inside(tag, "figure")
    return tag.name in _CONTAINERS


def _wrap_loose_text(part: BeautifulSoup) -> None:
    """Text that stands in no block gets a paragraph."""
    paragraph = None
    for child in list(part.children):
        if isinstance(child, Tag) and child.name not in _INLINE:
            paragraph = None
        elif paragraph:
            paragraph.append(child)
        elif isinstance(child, Tag) or child.get_text(strip=True):
            paragraph = child.wrap(element("p"))


def _standardise_table(table: Tag) -> None:
    caption = (table.caption or element("caption")).extract()
    if not table.has_attr("data-values"):  # It was not made from a `Table`.
        size = table.find_next_sibling()
        if size and _ABRIDGED.fullmatch(text_of(size)):
            note = f"Abridged: the whole table has {text_of(size.extract())}."
            caption.extend([" ", element("span", note, class_="note")])
        _rebuild(table)
    if not table.find(["th", "td"]):
        table.decompose()
        return
    if not caption.contents or not caption.contents[0].get_text(strip=True):
        caption.insert(0, f"{_heading_above(table)}. ")
    _end_sentence(caption)
    table.insert(0, caption)
    for cell in table.find_all("td"):  # A narrow screen should scroll these, not squeeze them.
        text = cell.get_text()
        if len(text) > LONGEST_LABEL:
            cell["class"] = "prose"
        elif _DATE.fullmatch(text):
            cell["class"] = "date"
    table.wrap(element("div", class_="exhibit", tabindex="0"))


def _rebuild(table: Tag) -> None:
    """Give a table at most one row of headings, no merged cells, and its figures on the right."""
    for inner in named(table, "table"):
        inner.replace_with(inner.get_text(" ", strip=True))
    for block in named(table, *BLOCKS):
        block.insert_after(" ")
        block.unwrap()
    rows = table.find_all("tr")
    heading_rows = next((position for position, row in enumerate(rows) if row.td), len(rows))
    head = element("tr")
    body = [element("tr") for _ in rows[heading_rows:]]
    for column in zip(*_unmerged(rows), strict=True):
        cells = column[heading_rows:]
        if all(cell.name == "td" and _FIGURE.fullmatch(text_of(cell)) for cell in cells):
            side = "right" if any(map(text_of, cells)) else "left"
        else:
            side = alignment(cells[0])
        style = f"text-align:{side}"
        head.append(element("th", *_joined_headings(column[:heading_rows]), style=style))
        for row, cell in zip(body, cells, strict=True):
            row.append(element("td", *cell.contents, style=style))
    table.clear()
    if text_of(head):
        table.append(element("thead", head))
    table.append(element("tbody", *body))


def _unmerged(rows: list[Tag]) -> list[list[Tag]]:
    """A merged heading is repeated in each place that it covers, and a value is given once."""
    grid: dict[tuple[int, int], Tag] = {}
    for line, row in enumerate(rows):
        column = 0
        for cell in row.find_all(["th", "td"]):
            while (line, column) in grid:
                column += 1
            down = range(line, line + int(str(cell.get("rowspan") or 1)))
            across = range(column, column + int(str(cell.get("colspan") or 1)))
            for place in product(down, across):
                is_shown = cell.name == "th" or place == (line, column)
                grid[place] = copy(cell) if is_shown else element("td")
    width = max((column + 1 for _, column in grid), default=0)
    return [[grid.get((i, j)) or element("td") for j in range(width)] for i in range(len(rows))]


def _joined_headings(headings: tuple[Tag, ...]) -> list[PageElement | str]:
    """The contents of several rows of headings as one, such as 'A / x'."""
    distinct = {text_of(heading): heading.contents for heading in headings if text_of(heading)}
    pieces: list[PageElement | str] = []
    for contents in distinct.values():
        pieces += [" / ", *contents]
    return pieces[1:]


def _standardise_figure(image: Tag, main: Tag) -> None:
    """Lift a picture out of whatever holds it, into a `<figure>` directly under `main`."""
    given = image.find_parent("figure")
    caption = (given and given.figcaption) or element("figcaption")
    alt = str(image.get("alt", "")).strip()
    if not text_of(caption) or re.fullmatch(r"\S+\.(png|jpe?g|gif|svg)", text_of(caption)):
        caption = element("figcaption", f"{_heading_above(image)}.")
        alt = f"{caption.get_text()} {alt}".strip()
    image["alt"] = alt or text_of(caption)
    _end_sentence(caption)
    holder = next(one for one in (image, *image.parents) if one.parent is main)
    figure = element("figure")
    holder.insert_before(figure)
    figure.extend([image, caption.extract()])
    if not holder.find("img"):
        holder.insert_after(figure)
        if not text_of(holder):
            holder.extract()


def _heading_above(exhibit: Tag) -> str:
    heading = exhibit.find_previous(HEADINGS)
    return text_of(heading).removeprefix(APPENDIX).rstrip(".") if heading else ""


def _end_sentence(caption: Tag) -> None:
    if not caption.select(".note") and not text_of(caption).endswith((".", "?", "!")):
        caption.append(".")
