"""What the bank says itself: the model's purpose, scope and governance, and its responses."""

from oprisk_lib import formats
from oprisk_lib.report.commentary import as_page, read_words
from oprisk_lib.report.display import quote, say
from oprisk_lib.representation import as_html
from oprisk_lib.runs.run import Run


class Commentary:
    """The words under the study's `report.commentary`. It prints nothing where there are none."""

    def __init__(self, run: Run) -> None:
        self._words, self._findings = read_words(run.study.report.commentary), run.findings()
        self._responses = {id: text for id, text in self._words.responses.items() if text}

    def describe(self) -> str:
        if not any(self._words.topics.values()):
            return ""
        return "These are the bank's own words, as it wrote them. No check of this run tests them."

    def show(self, topic: str) -> None:
        """Print the `purpose`, `scope` or `governance`, or the file's `other` sections."""
        quote(as_page(self._words.topics.get(topic, "")))

    def describe_responses(self) -> str:
        if not self._words:
            return ""
        raised = dict.fromkeys(one.id for one in self._findings if one.level != "note")
        text = "The responses are the bank's own words, and change no figure or level."
        text = text if self._responses else "The bank has given no response."
        if waiting := [id for id in raised if id not in self._responses]:
            names = formats.listing(waiting, len(waiting))
            return f"{text} Serious findings and warnings with no response: {names}."
        return text + " Every serious finding and warning has one." * bool(raised)

    def show_responses(self) -> None:
        """Each under its finding as it now stands, since it may have been written for another."""
        for id in dict.fromkeys([*(one.id for one in self._findings), *self._responses]):
            if id not in self._responses:
                continue
            raised = [one for one in self._findings if one.id == id]
            quote(f"<h3>{as_html(id)} ({raised[0].level if raised else 'no longer raised'})</h3>")
            if raised:
                more = f"The register has {len(raised) - 1} more of this kind." * (len(raised) > 1)
                say("The finding:", raised[0].message, more, "The bank's response:")
            else:
                say("This run does not raise this finding. The bank's response to it was:")
            quote(f"<blockquote>{as_page(self._responses[id], heading=4)}</blockquote>")
