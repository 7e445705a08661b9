"""What the bank says itself: the model's purpose, scope and governance, and its responses."""

from oprisk_lib import formats
from oprisk_lib.report.commentary import as_page, read_words
from oprisk_lib.report.display import quote, say
from oprisk_lib.representation import as_html
from oprisk_lib.runs.run import Run


class Commentary:
    """The text under `report.commentary` in a run's study. Where there is none, nothing prints."""

    def __init__(self, run: Run) -> None:
        self._words = read_words(run.study.report.commentary)
        self._findings = run.findings()
        self._responses = {name: text for name, text in self._words.responses.items() if text}

    @property
    def has_topics(self) -> bool:
        """Whether the bank has written on any topic that `show` prints."""
        return any(self._words.topics.values())

    def show(self, topic: str) -> None:
        """Print a topic: "purpose", "scope", "governance", or the file's "other" sections."""
        quote(as_page(self._words.topics.get(topic, "")))

    def describe_responses(self) -> str:
        """Return sentences that introduce the responses, and name the findings that lack one."""
        if not self._words:
            return ""
        text = "The bank has given no response."
        if self._responses:
            text = "The responses are the bank's own words, and change no figure or level."
        raised = dict.fromkeys(one.id for one in self._findings if one.level != "note")
        unanswered = [name for name in raised if name not in self._responses]
        if unanswered:
            names = formats.listing(unanswered, len(unanswered))
            return f"{text} Serious findings and warnings with no response: {names}."
        return f"{text} Every serious finding and warning has one." if raised else text

    def show_responses(self) -> None:
        """Print each response under its finding, whose figures may have changed since then."""
        for name in dict.fromkeys([*(one.id for one in self._findings), *self._responses]):
            if name not in self._responses:
                continue
            raised = [finding for finding in self._findings if finding.id == name]
            quote(f"<h3>{as_html(name)} ({raised[0].level if raised else 'no longer raised'})</h3>")
            if raised:
                first, *others = raised
                more = f"The register has {len(others)} more of this kind." if others else ""
                say("The finding:", first.message, more, "The bank's response:")
            else:
                say("This run does not raise this finding. The bank's response to it was:")
            quote(f"<blockquote>{as_page(self._responses[name], heading=4)}</blockquote>")
