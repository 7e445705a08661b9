"""Moving what is tagged `detail` from the chapters to an appendix, and pointing to it there."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field

from bs4 import Tag

from oprisk_lib import formats
from oprisk_lib.report.documents.markup import element, named, text_of

TITLE = "Methods and detailed results"
MOST_CAPTIONS = 2


@dataclass
class Pointer:
    """A `paragraph` that stands where some `blocks` stood, and the heading they now have."""

    paragraph: Tag
    heading: Tag
    blocks: list[Tag] = field(default_factory=list)

    def write(self) -> None:
        """Call it once the headings and exhibits have their numbers."""
        number = text_of(self.heading).split()[0]
        link = element("a", f"Appendix {number}", href=f"#{self.heading['id']}")
        self.paragraph.extend([link, f" has {formats.listing(self._contents(), 12)}."])

    def _contents(self) -> Iterator[str]:
        titles = [block for block in self.blocks if block.name == "h3"]
        loose = self.blocks[: self.blocks.index(titles[0])] if titles else self.blocks
        captions = [one for block in loose for one in named(block, "caption", "figcaption")]
        yield from map(_quoted, captions) if len(captions) <= MOST_CAPTIONS else _ranges(captions)
        if not captions and not titles:
            yield "more on this"
        if titles:
            names = formats.listing((f"“{text_of(title)}”" for title in titles), 12)
            yield f"the section{'s' * (len(titles) > 1)} {names}"


def move(main: Tag, appendix: str) -> list[Pointer]:
    """The new appendix comes first of those whose titles begin with `appendix`.

    It has a section for each chapter, and under it the chapter's own headings.
    """
    pointers: list[Pointer] = []
    moved: list[Tag] = []
    chapter = section = last_chapter = last_section = heading = pointer = None
    is_detail = False
    for block in main.find_all(True, recursive=False):
        if block.has_attr("data-edge"):  # The template puts one on each side of such a cell.
            is_detail = not is_detail
            block.decompose()
            continue
        if block.name in ("h1", "h2"):
            chapter, section = (block, None) if block.name == "h1" else (chapter, block)
        if not is_detail or block.name == "h1":
            pointer = pointer if block.name == "details" else None
            continue
        if block.name == "details" and not pointer:
            continue  # It may print nothing, so code that opens a passage stays behind.
        if not heading or chapter is not last_chapter:
            heading = element("h2", text_of(chapter or block).removeprefix(appendix))
            moved.append(heading)
        if section and section is not last_section and section is not block:
            moved.append(element("h3", text_of(section)))
        last_chapter, last_section = chapter, section
        if not pointer:
            pointers.append(pointer := Pointer(element("p", class_="note"), heading))
            block.insert_before(pointer.paragraph)
        block.name = {"h2": "h3", "h3": "h4"}.get(block.name, block.name)
        pointer.blocks.append(block.extract())
        moved.append(block)
    if moved:
        moved.insert(0, element("h1", appendix + TITLE))
        first = next((h for h in named(main, "h1") if text_of(h).startswith(appendix)), None)
        if first:
            first.insert_before(*moved)
        else:
            main.extend(moved)
    return pointers


def _quoted(caption: Tag) -> str:
    """Its number and its words, without its note."""
    caption = copy(caption)
    for note in caption.select(".note"):
        note.decompose()
    name, _, words = text_of(caption).partition(". ")
    return f"{name} (“{words.rstrip('.')}”)"


def _ranges(captions: list[Tag]) -> Iterator[str]:
    """Exhibits that stood together have consecutive numbers."""
    names = [text_of(caption).partition(". ")[0].split() for caption in captions]
    for kind in ("Table", "Figure"):
        numbers = [number for word, number in names if word == kind]
        if len(numbers) > 1:
            yield f"{kind}s {numbers[0]} {'to' if len(numbers) > 2 else 'and'} {numbers[-1]}"
        elif numbers:
            yield f"{kind} {numbers[0]}"
