"""One form for every table and figure, whether `show`, Markdown or another library made it."""

import re
from copy import copy

from bs4 import Tag
from bs4.element import PageElement

from oprisk_lib.formats import MISSING
from oprisk_lib.report.documents.markup import BLOCKS, HEADINGS, element, named, text_of

LONGEST_LABEL = 30

_FIGURE = re.compile(rf"[-−+<>(]*\d[\d,.]*(e[-+]?\d+|%|m|bn|tn)?\)?|{MISSING}|\.\.\.|")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?")
_ABRIDGED = re.compile(r"\d+ rows × \d+ columns")


def unify(main: Tag) -> None:
    """Each has a caption: its own, or else the heading that it stands under."""
    for table in main.select("table:not(table table)"):
        _unify_table(table)
    for image in named(main, "img"):
        _unify_figure(image, main)


def rows_of(table: Tag) -> list[list[Tag]]:
    """The cells of a unified table, with its headings first if it has any."""
    return [row.find_all(["th", "td"], recursive=False) for row in table.find_all("tr")]


def is_right(cell: Tag) -> bool:
    return "right" in str(cell.get("style"))


def is_blank(table: Tag) -> bool:
    return "blank" in table.get_attribute_list("class")


def name_of(exhibit: Tag) -> str:
    """Such as 'Table 3', once the report has numbered it."""
    return next(exhibit.css.iselect("caption > b, figcaption > b")).get_text().rstrip(".")


def _unify_table(table: Tag) -> None:
    caption = (table.caption or element("caption")).extract()
    if not table.has_attr("data-values"):
        _regularise(table, caption)
    if not table.find(["th", "td"]):
        table.decompose()
        return
    if not caption.contents or not caption.contents[0].get_text(strip=True):
        caption.insert(0, f"{_title_before(table)}. ")
    _end_sentence(caption)
    table.insert(0, caption)
    for cell in table.find_all("td"):  # A narrow screen should scroll these, not squeeze them.
        if len(text := cell.get_text()) > LONGEST_LABEL:
            cell["class"] = "prose"
        elif _DATE.fullmatch(text):
            cell["class"] = "date"
    table.wrap(element("div", class_="exhibit", tabindex="0"))


def _regularise(table: Tag, caption: Tag) -> None:
    """At most one row of headings, no merged cells, and figures to the right."""
    while inner := table.find("table"):
        inner.replace_with(inner.get_text(" ", strip=True))
    for block in table.find_all(BLOCKS | HEADINGS):
        block.insert_after(" ")
        block.unwrap()
    rows = table.find_all("tr")
    depth = next((place for place, row in enumerate(rows) if row.td), len(rows))
    grid = _unmerged(rows)
    if (size := table.find_next_sibling()) and _ABRIDGED.fullmatch(text_of(size)):
        note = f"Abridged: the whole table has {text_of(size.extract())}."
        caption.extend([" ", element("span", note, class_="note")])
    head, body = element("tr"), [element("tr") for _ in grid[depth:]]
    for column in zip(*grid, strict=True):
        titles, cells = column[:depth], column[depth:]
        figures = all(cell.name == "td" and _FIGURE.fullmatch(text_of(cell)) for cell in cells)
        side = f"text-align: {'right' if figures and any(map(text_of, cells)) else 'left'}"
        side = side if figures or not cells else str(cells[0].get("style", side))
        head.append(element("th", *_joined(titles), style=side))
        for row, cell in zip(body, cells, strict=True):
            row.append(element("td", *cell.contents, style=side))
    table.clear()
    table.extend([element("thead", head)] * bool(text_of(head)) + [element("tbody", *body)])


def _unmerged(rows: list[Tag]) -> list[list[Tag]]:
    """A merged heading is repeated in each place that it covers, and a value is given once."""
    places: dict[tuple[int, int], Tag] = {}
    for line, row in enumerate(rows):
        column = 0
        for cell in row.find_all(["th", "td"]):
            while (line, column) in places:
                column += 1
            down, across = (int(str(cell.get(span) or 1)) for span in ("rowspan", "colspan"))
            for spot in ((line + i, column + j) for i in range(down) for j in range(across)):
                is_shown = cell.name == "th" or spot == (line, column)
                places[spot] = copy(cell) if is_shown else element("td")
    width = max((column + 1 for _, column in places), default=0)
    return [[places.get((i, j)) or element("td") for j in range(width)] for i in range(len(rows))]


def _joined(titles: tuple[Tag, ...]) -> list[PageElement | str]:
    distinct = {text_of(title): title.contents for title in titles if text_of(title)}
    pieces: list[PageElement | str] = []
    for contents in distinct.values():
        pieces += [" / ", *contents]
    return pieces[1:]


def _unify_figure(image: Tag, main: Tag) -> None:
    old = image.find_parent("figure")
    caption = (old and old.figcaption) or element("figcaption")
    alt = str(image.get("alt", "")).strip()
    if not text_of(caption) or re.fullmatch(r"\S+\.(png|jpe?g|gif|svg)", text_of(caption)):
        caption = element("figcaption", f"{_title_before(image)}.")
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


def _title_before(exhibit: Tag) -> str:
    heading = exhibit.find_previous(HEADINGS)
    return text_of(heading).removeprefix("Appendix: ").rstrip(".") if heading else ""


def _end_sentence(caption: Tag) -> None:
    if not caption.select(".note") and not text_of(caption).endswith((".", "?", "!")):
        caption.append(".")
