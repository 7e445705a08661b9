"""What the bank's own losses do not say: experts, other banks, and what each adds to capital."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data.describe import years_covered
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.evidence import View
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.tables import evidence as tables
from oprisk_lib.representation import Card
from oprisk_lib.validation import scenarios
from oprisk_lib.validation.scenarios import Hearing


class Evidence(Result):
    """Scenarios beside the history, and capital as each source of information is added.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> expert = {"name": "Workshop", "use": "evidence", "worst_case": 2e7, "once_in": 100}
    >>> losses = read_losses(example_table(), threshold=10_000)
    >>> fitted = LDA(losses, scenarios={"table": [expert | {"within": 2}]}).fit()
    >>> list(fitted.evidence().elements().index)
    ['Internal losses', 'With scenarios as evidence']
    """

    def scenarios(self) -> pd.DataFrame | None:
        """Each `worst_case` with its years: as stated, `once_in`, and by the internal `model`.

        It was `seen` so many times. With several points, the `calibrated` amount can miss it.
        """
        lda = self._fitted.lda
        if not (lda.scenarios or lda.views):
            return None
        internal, *_ = self._fitted.stages.values()
        numbers = scenarios.against_history(lda, internal.fits)
        printed = tables.against_history(numbers, years_covered(lda.history), self._money)
        return ResultFrame(printed, numbers.set_index("scenario"))

    def experts(self) -> pd.DataFrame | None:
        """For evidence: the amount `stated`, the data's `before` it, and the model's `after`."""
        if not self._heard:
            return None
        numbers = pd.DataFrame(self._heard)
        return ResultFrame(tables.experts(numbers, self._money), numbers.set_index("scenario"))

    def elements(self) -> pd.DataFrame | None:
        """Capital, `car`, and its interval from `low` to `high`, as each source is added."""
        if len(self._elements) == 1:
            return None
        numbers = pd.DataFrame(self._elements, ["car", "low", "high"]).T.rename_axis("model")
        confidence = self._fitted.study.sensitivity.confidence
        return ResultFrame(tables.elements(numbers, confidence, self._money), numbers)

    def describe_scenarios(self) -> str:
        found = scenarios.reading_findings(self._fitted.lda.scenarios, self._money)
        return " ".join(one.message for one in found)

    def describe_elements(self) -> str:
        lda = self._fitted.lda
        used = {
            "external losses": lda.uses_external,
            "scenarios": lda.scenarios or lda.views,
            "business-environment scores": lda.study.environment,
        }
        absent = formats.listing(name for name, is_used in used.items() if not is_used)
        return f"The study does without {absent}." if absent else ""

    def brief(self) -> str:
        lda = self._fitted.lda
        return f"Evidence from {formats.plural(len(lda.scenarios) + len(lda.views), 'scenario')}"

    def card(self) -> Card:
        return Card(self.brief(), {}, [{"Finding": one.message} for one in self.findings()])

    @cached_property
    def _hearings(self) -> dict[View, list[Hearing]]:
        return {view: scenarios.hearings(view, self._fitted) for view in self._fitted.lda.views}

    @property
    def _heard(self) -> list[dict[str, Any]]:
        return [asdict(one) for own in self._hearings.values() for one in own]

    @cached_property
    def _elements(self) -> dict[str, list[float]]:
        work = self._fitted
        rows = {
            work.stages[t].title: [work.capital_by_stage[t], one.low, one.high]
            for t, one in work.interval_by_stage.items()
        }
        if (scored := work.adjustments.scored) is not None and (car := work.measures.car):
            ends = work.interval().low, work.interval().high
            rows["With scores on capital"] = [scored, *(scored / car * end for end in ends)]
        return rows

    def _findings(self) -> Iterator[Finding]:
        yield from scenarios.reading_findings(self._fitted.lda.scenarios, self._money)
        for view, heard in self._hearings.items():
            yield from scenarios.evidence_findings(view, heard, self._money)

    def _record(self) -> dict[str, Any]:
        return {"published": {"evidence": self._heard}} if self._heard else {}
