"""The bank's commentary, from the study and from the Markdown file that it names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

from oprisk_lib.errors import InputError
from oprisk_lib.findings import catalogue
from oprisk_lib.formats import printable
from oprisk_lib.model.migration import WITHDRAWN_FINDINGS
from oprisk_lib.model.study import CommentarySettings

TOPICS = ("purpose", "scope", "governance")
OTHER = "other"  # The topic of any other text in the file.
LARGEST_FILE = 1_000_000  # Bytes.

_RESPONSES = re.compile(r"(responses?( to( the)? findings)?|findings)")
_COMMENT = re.compile(r"^ {0,3}<!--.*?-->", re.DOTALL | re.MULTILINE)
# With these rules off, whatever could name a file or an address is printed as it was typed.
_MARKDOWN = (
    MarkdownIt("commonmark", {"html": False, "maxNesting": 100})
    .enable("table")
    .disable(["image", "link", "autolink", "reference", "entity", "code"])
)


class _Part(NamedTuple):
    """What a passage of the file is about: a topic, or the id of the finding that it answers."""

    name: str
    is_response: bool = False


_OTHER_PART = _Part(OTHER)


@dataclass(frozen=True)
class Words:
    """The commentary in Markdown: `topics` by name, and `responses` by the id of the finding.

    A text can be empty.
    """

    topics: dict[str, str] = field(default_factory=dict)
    responses: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(self.topics.values()) or any(self.responses.values())


def read_words(settings: CommentarySettings | None) -> Words:
    """Gather the texts of the study's `report.commentary` and those of the file that it names."""
    words = Words()
    if not settings:
        return words
    words.topics.update({name: (getattr(settings, name) or "").strip() for name in TOPICS})
    words.responses.update({id: (text or "").strip() for id, text in settings.responses.items()})
    if not settings.file:
        return words
    for part, text in _parts(_read(settings.file)):
        name = part.name
        texts = words.responses if part.is_response else words.topics
        if texts.get(name) and text and part != _OTHER_PART:
            raise InputError(
                f"The commentary gives '{name}' twice, in {settings.file} or there and in the "
                "study. Keep one."
            )
        texts[name] = f"{texts.get(name, '')}\n\n{text}".strip()
    return words


def require_known(words: Words, chapters: str = "") -> None:
    """Raise `InputError` for a response to an unknown finding.

    A finding is known if the library declares it, or if it is raised in the code `chapters`.
    """
    for id in words.responses:
        if id not in (*catalogue(), *WITHDRAWN_FINDINGS) and not _is_raised_in(chapters, id):
            nearest = get_close_matches(id.lower(), catalogue(), n=1)
            guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
            raise InputError(
                f"The commentary responds to '{id}', which is the id of no finding. {guess}The ids "
                "are under Reference in the report's register, and in docs/findings.md. A chapter "
                "of your own must spell out any that it adds, as in Finding('our-id', ...)."
            )


def as_page(markdown: str, heading: int = 3) -> str:
    """Convert `markdown` to HTML with every heading at one level, so that none begins a chapter."""
    tokens = _MARKDOWN.parse(printable(markdown, " "))
    for token in tokens:
        if token.type.startswith("heading_"):
            token.tag = f"h{heading}"
    return _MARKDOWN.renderer.render(tokens, _MARKDOWN.options, {})


def _is_raised_in(chapters: str, id: str) -> bool:
    return bool(re.search(rf"Finding\(\s*(id\s*=\s*)?[\"']{re.escape(id)}[\"']", chapters))


def _read(path: Path) -> str:
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise InputError(f"The commentary {path} is over {LARGEST_FILE:,} bytes. Shorten it.")
        text = path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(
            f"The commentary {path} cannot be opened: {error.strerror}. Give report.commentary "
            "the path of a Markdown file, from the study's folder."
        ) from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"The commentary {path} is not UTF-8 text. Save it as Markdown in UTF-8.")
    return _COMMENT.sub("", text)


def _parts(text: str) -> Iterator[tuple[_Part, str]]:
    """Split the file at its headings.

    A part runs to the next heading that is no deeper than its own, or that names another part.
    """
    lines = text.split("\n")
    part = _OTHER_PART
    part_start = part_level = 0
    responses_level = 0  # That of the heading "Responses", while its section lasts.
    for token, inline in pairwise(_MARKDOWN.parse(text)):
        if token.type != "heading_open" or token.level or not token.map:
            continue
        level = int(token.tag[1])
        title = re.sub(r"^\d+[.\d]* +", "", inline.content).strip("`*: ")
        if part.is_response and level > part_level:
            continue
        heading_start, start = token.map
        if _RESPONSES.fullmatch(title.lower()):
            following = _OTHER_PART
            responses_level = level
        elif 0 < responses_level < level or title in catalogue():
            following = _Part(title, is_response=True)
        elif title.lower() in TOPICS:
            following = _Part(title.lower())
            responses_level = 0
        elif part.name == OTHER or level <= part_level:
            following = _OTHER_PART
            responses_level = 0
            start = heading_start  # It is printed under its own heading.
        else:
            continue
        yield part, _text(lines[part_start:heading_start])
        part = following
        part_start = start
        part_level = level
    yield part, _text(lines[part_start:])


def _text(lines: list[str]) -> str:
    """A heading with nothing under it, such as the file's title, is no text."""
    text = "\n".join(lines).strip()
    return "" if re.fullmatch(r"#+ .*|.*\n[=-]+", text) else text
