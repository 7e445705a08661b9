"""The bank's own words, from the study and from the Markdown file that it names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from markdown_it import MarkdownIt

from oprisk_lib.errors import InputError
from oprisk_lib.findings import catalogue
from oprisk_lib.formats import printable
from oprisk_lib.model.study import CommentarySettings

TOPICS, OTHER = ("purpose", "scope", "governance"), "other"
LARGEST_FILE = 1_000_000

_RESPONSES = re.compile(r"(responses?( to( the)? findings)?|findings)")
_COMMENT = re.compile(r"^ {0,3}<!--.*?-->", re.DOTALL | re.MULTILINE)
# With these rules off, whatever could name a file or an address is printed as it was typed.
_MARKDOWN = (
    MarkdownIt("commonmark", {"html": False, "maxNesting": 100})
    .enable("table")
    .disable(["image", "link", "autolink", "reference", "entity", "code"])
)


@dataclass(frozen=True)
class Words:
    """Markdown, by topic and by the id of the finding that it answers. A text can be empty."""

    topics: dict[str, str] = field(default_factory=dict)
    responses: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(self.topics.values()) or any(self.responses.values())


def read_words(settings: CommentarySettings | None) -> Words:
    words = Words()
    if not settings:
        return words
    words.topics.update({name: (getattr(settings, name) or "").strip() for name in TOPICS})
    words.responses.update({id: (text or "").strip() for id, text in settings.responses.items()})
    for is_response, name, text in _parts(_read(settings.file)) if settings.file else ():
        texts = words.responses if is_response else words.topics
        if texts.get(name) and text and (is_response or name != OTHER):
            raise InputError(
                f"The commentary gives '{name}' twice, in {settings.file} or there and in the "
                "study. Keep one."
            )
        texts[name] = f"{texts.get(name, '')}\n\n{text}".strip()
    return words


def require_known(words: Words, chapters: str = "") -> None:
    """A finding is known from the catalogue, or from the source of the `chapters` that raise it."""
    for id in words.responses:
        if id not in catalogue() and not _is_raised_in(chapters, id):
            nearest = get_close_matches(id.lower(), catalogue(), n=1)
            guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
            raise InputError(
                f"The commentary responds to '{id}', which is the id of no finding. {guess}The ids "
                "are under Reference in the report's register, and in docs/findings.md. A chapter "
                "of your own must spell out any that it adds, as in Finding('our-id', ...)."
            )


def as_page(markdown: str, heading: int = 3) -> str:
    """HTML in which every heading has the given rank, so that none begins a chapter."""
    tokens = _MARKDOWN.parse(printable(markdown, " "))
    for token in (token for token in tokens if token.type.startswith("heading_")):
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


def _parts(text: str) -> Iterator[tuple[bool, str, str]]:
    """Whether each part is a response, its topic or id, and its text.

    A part runs to the next heading that is no deeper than its own, or that names another part.
    """
    lines, tokens = text.split("\n"), _MARKDOWN.parse(text)
    is_response, name, start, depth = False, OTHER, 0, 0
    responses = 0  # The depth of the heading over the responses, while they last.
    for token, inline in zip(tokens, tokens[1:], strict=False):  # noqa: RUF007
        if token.type != "heading_open" or token.level or not token.map:
            continue
        rank, title = int(token.tag[1]), re.sub(r"^\d+[.\d]* +", "", inline.content).strip("`*: ")
        is_under = 0 < responses < rank
        if is_response and rank > depth:
            continue
        if _RESPONSES.fullmatch(title.lower()):
            following, responses = (False, OTHER), rank
        elif is_under or title in catalogue():
            following = True, title
        elif title.lower() in TOPICS:
            following, responses = (False, title.lower()), 0
        elif name == OTHER or rank <= depth:
            following, responses = (False, OTHER), 0
        else:
            continue
        yield is_response, name, _text(lines[start : token.map[0]])
        keeps_heading = following == (False, OTHER) and not responses
        (is_response, name), start, depth = following, token.map[not keeps_heading], rank
    yield is_response, name, _text(lines[start:])


def _text(lines: list[str]) -> str:
    """A heading with nothing under it, such as the file's title, is no text."""
    text = "\n".join(lines).strip()
    return "" if re.fullmatch(r"#+ .*|.*\n[=-]+", text) else text
