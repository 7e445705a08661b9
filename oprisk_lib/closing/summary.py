"""The one page for a reader with no statistics."""

from typing import TYPE_CHECKING

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.closing.limits import effects_of
from oprisk_lib.data.describe import CELL, by_year, cell_title
from oprisk_lib.findings import tally
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.sentences import plain_findings
from oprisk_lib.report.sentences import summary as words
from oprisk_lib.runs.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_FINDINGS = 3


class Summary:
    """Each sentence has a bounded length, so that the page holds them all."""

    def __init__(self, run: Run) -> None:
        self._run, self._fitted, self._money = run, run.fitted, run.money
        self._findings, self._published = run.findings(), run.published
        self._serious = sum(finding.level == "serious" for finding in self._findings)
        self._effects = effects_of(run)
        self._worst = plain_findings.digest(self._findings, self._effects)

    def describe_capital(self) -> str:
        work, money = self._fitted, self._money
        # The square-root formula is the quantile of no distribution.
        how_often = "about" if work.model.dependence.method == "square_root" else "at most"
        unit = "" if money.currency else f", in {money.unit},"
        text = [
            f"Capital at risk is {money(work.measures.car)}{unit} at the "
            f"{formats.level(work.level)} confidence level. That is the value at risk, or the "
            "cushion needed for a very bad year of losses from failed processes, people or "
            f"systems, or from outside events: by this model, they exceed it {how_often} "
            f"{words.one_year_in(work.level)}. It is an internal estimate for the coming year, and "
            "not a regulatory requirement."
        ]
        if taken := words.steps_taken(work.adjustments):
            text.append(f"It is the headline figure, and is before {taken}.")
        if "movement" in self._published:
            text.append(words.change(self._published["movement"], money))
        if self._serious:
            which = "findings" if self._serious > 1 else "finding"
            text.append(f"Do not rely on it before reading the serious {which} below.")
        return " ".join(text)

    def key_figures(self) -> pd.DataFrame:
        work = self._fitted
        rows = words.measure_rows(work.measures, work.study.capital)
        rows[1:1] = words.adjusted_rows(work.adjustments)
        rows.append(words.worst_year_row(work.lda.history))
        if "regulatory" in self._published:
            rows += words.regulatory_rows(self._published["regulatory"]["capital"])
        return ResultFrame(words.key_figures(rows, self._money))

    def plot(self) -> "Figure":
        """Capital and its interval beside the years observed, and the cells that take most."""
        car, cells = self._fitted.measures.car, self._capital_by_cell
        found = self._published.get("sensitivity", {}).get("interval", {})
        interval = (found["low"], found["high"], found["confidence"]) if "low" in found else None
        shares = cells[cells > 0] / (car or 1)
        shares.index = pd.Index([cell_title(cell) for cell in shares.index])
        years = by_year(self._fitted.lda.history)
        is_crowded = len(self._worst.table) > FEW_FINDINGS
        return figures.summary.overview(years, car, interval, shares, self._money, is_crowded)

    def describe_basis(self) -> str:
        work, history = self._fitted, self._fitted.lda.history
        others = {
            "scenarios": work.lda.scenarios or work.lda.views,
            "scores of controls": work.study.environment and work.adjustments.scored is None,
            "other banks' losses": work.lda.uses_external,
            "an override": work.overrides,
        }
        used = formats.listing(source for source, is_used in others.items() if is_used)
        followed = words.rates_followed(work.lda.fitted_units.values())
        return (
            f"The figure comes from {words.kind_of_model(work.model)}. It rests on "
            f"{len(history.events):,} losses from {formats.day(history.start)} to "
            f"{formats.day(history.end)}{f', and on {used}' if used else ''}."
            + f" It allows for {followed}."
            * bool(followed)
        )

    def describe_doubts(self) -> str:
        published, text = (
            self._published,
            ["How uncertain it is has not been measured in this run."],
        )
        if "sensitivity" in published:
            text = [words.doubts(published["sensitivity"], self._money)]
        if any(finding.id == "infinite-mean-rival" for finding in self._findings):
            text.append(
                "More extreme models fit too, but were set aside and are in none of these figures."
            )
        if "top_down" in published:
            whole = self._money(published["top_down"][0]["car"], 3)
            text.append(f"As one whole and not in parts, the recorded losses alone give {whole}.")
        return " ".join(text)

    def describe_concentration(self) -> str:
        return words.concentration(self._capital_by_cell, self._fitted.lda.history)

    def describe_findings(self) -> str:
        findings, worst = self._findings, self._worst
        text = [f"The checks raised {tally(findings)}."]
        if findings:
            text += [
                plain_findings.verdict(findings, self._effects),
                "The chapter “Assumptions and limits” has the full register, with what to do.",
            ]
        if worst.told and worst.rest:
            text.append(f"It includes the {tally(worst.rest)} not shown here.")
        return " ".join(text)

    def main_findings(self) -> pd.DataFrame | None:
        return ResultFrame(self._worst.table) if self._worst.told else None

    @property
    def _capital_by_cell(self) -> pd.Series:
        cells = pd.DataFrame(self._run.load("allocation")["cells"]).set_index(CELL)["car"]
        assert cells.sum() == self._fitted.measures.car
        return cells
