"""Reducing any HTML to the few elements that every format of the report can print."""

import re

from bs4 import BeautifulSoup, Tag
from bs4.element import PageElement, PreformattedString

from oprisk_lib.errors import RunError

BLOCKS = {"p", "pre", "blockquote", "ul", "ol", "li", "dl", "dt", "dd", "hr", "figure"}
HEADINGS = {"h1", "h2", "h3", "h4", "h5", "h6"}
_TABLE_PARTS = {"caption", "thead", "tbody", "tfoot", "tr", "th", "td"}
_INLINE = {"a", "b", "strong", "i", "em", "code", "sub", "sup", "br", "del", "span", "img", "math"}
_ATTRIBUTES = {
    "a": {"href"},
    "img": {"src", "alt"},
    "ol": {"start"},
    "td": {"colspan", "rowspan"},
    "th": {"colspan", "rowspan"},
}
_CLASSES = {"table": {"blank", "dataframe"}, "span": {"note"}}
_HIDDEN = (
    "script",
    "style",
    "head",
    "title",
    "template",
    "noscript",
    "progress",
    "button",
    "input",
)
_UNPRINTABLE = ("iframe", "object", "embed", "canvas", "svg", "video", "audio")
_PICTURE = re.compile(r"data:image/(svg\+xml|png|jpeg|gif);base64,")


def parse(html: str) -> BeautifulSoup:
    return BeautifulSoup(html, "html.parser")


def element(name: str, *contents: PageElement | str, **attributes: str) -> Tag:
    """The attribute `class_` is written class, and `data_x` data-x."""
    named = {key.rstrip("_").replace("_", "-"): value for key, value in attributes.items()}
    tag = Tag(name=name, attrs=named, can_be_empty_element=name in ("img", "col"))
    tag.extend(contents)
    return tag


def named(tag: Tag, *names: str) -> list[Tag]:
    """The elements in it that have one of the names. `select` takes ten times as long."""
    return [one for one in tag.descendants if isinstance(one, Tag) and one.name in names]


def first(tag: Tag, name: str) -> Tag:
    return next(one for one in tag.descendants if isinstance(one, Tag) and one.name == name)


def is_inside(part: PageElement, *names: str) -> bool:
    return any(parent.name in names for parent in part.parents)


def text_of(tag: Tag) -> str:
    """On one line, with each formula once, as it was typed."""
    texts = (
        text
        for text in tag.strings
        if text.parent and (text.parent.name == "annotation" or not is_inside(text, "math"))
    )
    return re.sub(r"[ \t\r\n]+", " ", "".join(texts)).strip()


def cleaned(html: str) -> BeautifulSoup:
    """Without scripts, styles or requests. What cannot be printed is an error."""
    part = parse(html)
    needs_script = part.find("script")
    for hidden in named(part, *_HIDDEN):
        hidden.extract()
    for remark in part.find_all(string=lambda text: isinstance(text, PreformattedString)):
        remark.extract()
    if named(part, *_UNPRINTABLE) or (needs_script and not part.get_text(strip=True)):
        raise RunError(
            "an output is interactive or embedded, and has no printed form. Draw it with "
            "matplotlib, or display it as an image."
        )
    for tag in part.find_all(True):
        if tag.name == "math" or is_inside(tag, "math"):
            tag.attrs = {k: v for k, v in tag.attrs.items() if not re.search("^on|href|src", k)}
        else:
            _clean(tag)
    _close_paragraphs(part)
    return part


def _clean(tag: Tag) -> None:
    side = re.search(r"text-align: *(left|right|center)", str(tag.get("style", "")))
    classes = sorted(_CLASSES.get(tag.name, set()) & set(tag.get_attribute_list("class")))
    tag.attrs = {k: v for k, v in tag.attrs.items() if k in _ATTRIBUTES.get(tag.name, ())}
    if classes:
        tag["class"] = " ".join(classes)
    if side and tag.name in ("td", "th"):
        tag["style"] = f"text-align: {side[1]}"
    if tag.name == "img" and not _PICTURE.match(source := str(tag.get("src", ""))):
        raise RunError(
            f"the image {source[:60]} is not inside the notebook. Paste it into the Markdown cell, "
            "or display it with IPython.display.Image(filename=...), as PNG, JPEG, GIF or SVG."
        )
    if not _has_a_use(tag):
        if tag.name not in _INLINE:
            tag.insert_after(" ")
        tag.unwrap()


def _has_a_use(tag: Tag) -> bool:
    match tag.name:
        case "a":
            return bool(re.match("https?:|mailto:", str(tag.get("href"))))
        case "span":
            return tag.has_attr("class")
        case "figure":
            return bool(tag.img)
        case "figcaption":
            return is_inside(tag, "figure")
        case name if name in _TABLE_PARTS:
            return is_inside(tag, "table")
    return tag.name in BLOCKS | HEADINGS | _INLINE | {"table"}


def _close_paragraphs(part: BeautifulSoup) -> None:
    """Text that stands in no block gets a paragraph."""
    paragraph = None
    for child in list(part.children):
        if isinstance(child, Tag) and child.name not in _INLINE:
            paragraph = None
        elif paragraph:
            paragraph.append(child)
        elif isinstance(child, Tag) or child.get_text(strip=True):
            paragraph = child.wrap(element("p"))
