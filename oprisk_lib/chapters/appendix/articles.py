"""How far the product meets articles 20, 25, 26 and 29 to 35 of Regulation (EU) 2018/959."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.findings import Finding, Level, catalogue, worst_first
from oprisk_lib.report import Column, Table
from oprisk_lib.runs.run import Run


@dataclass(frozen=True)
class Requirement:
    """Some points of an article, and how far the product meets them.

    Attributes
    ----------
    article, points
        The article's number, and the letters of its points, such as "bc".
    asks
        A paraphrase of what they ask.
    check
        "Met" or "Partly", and where. If it is empty, the points are for the bank to meet.
    """

    article: int
    points: str
    asks: str
    check: str = ""

    @property
    def label(self) -> str:
        """Such as "25(b), (c)". A finding's declaration names its `articles` by this."""
        paragraph = "(1)" if self.article == 26 else ""  # No other has numbered paragraphs.
        return f"{self.article}{paragraph}" + ", ".join(f"({point})" for point in self.points)

    @property
    def ids(self) -> list[str]:
        """The ids of the findings that bear on it."""
        return [name for name, kind in catalogue().items() if self.label in kind.articles]

    def raised(self, findings: Iterable[Finding]) -> dict[Level, list[str]]:
        """Return the ids of those `findings` that bear on it, by the worst level of each."""
        unseen = set(self.ids)
        by_level: dict[Level, list[str]] = {}
        for finding in worst_first(findings):
            if finding.id in unseen:
                unseen.remove(finding.id)
                by_level.setdefault(finding.level, []).append(finding.id)
        return by_level


class ArticlesSection:
    """The part of `Appendix` that maps the checks of a `run` to the regulation."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._study = run.study
        self._findings = run.findings()

    def describe_checks(self) -> str:
        """Return a paragraph on the points that have findings, and any inapplicable articles."""
        raised = {point.label: point.raised(self._findings) for point in CHECKED}
        count = sum(map(bool, raised.values()))
        text = [f"This run has findings under {count} of the {len(raised)} rows below."]
        serious = [label for label, levels in raised.items() if "serious" in levels]
        if serious:
            text.append(f"Those under {formats.listing(serious, 12)} are serious.")
        for article, reason in self._inapplicable().items():
            text.append(f"Article {article} does not apply, as {reason}.")
        if "sensitivity" not in self._run.chapters:
            text.append(
                "This run has no sensitivity chapter, so the checks of rival distributions, of the "
                "interval and of the effect of one loss were not made."
            )
        return " ".join(text)

    def checked(self) -> Table:
        """Return the points that the product meets, in whole or in part.

        By `article`: what it `asks`, the product's `check`, and this run's `outcome`.
        """
        inapplicable = self._inapplicable()
        remarks = {}
        for point in CHECKED:
            if point.article in inapplicable:
                exception = ", but was checked" if point.raised(self._findings) else ""
                remarks[point.label] = f"Does not apply{exception}."
        if self._study.approach == "top_down":
            remarks["30(c)"] = "Not checked: the study is top-down."
        if not self._study.data.price_index:
            remarks["29(g)"] = "Losses are not adjusted: the study gives no price index."
        return checked_table(self._findings, remarks)

    def unchecked(self) -> Table:
        """Return the points that are for the bank to meet, by `article`, with what each `asks`."""
        rows = [(point.label, point.asks) for point in REQUIREMENTS if not point.check]
        frame = pd.DataFrame(rows, columns=list(_COLUMNS))
        return Table(frame.set_index("article"), columns=_COLUMNS)

    def _inapplicable(self) -> dict[int, str]:
        """The articles that do not apply to this study, each with the reason."""
        study = self._study
        reasons = {}
        if not study.external:
            reasons[25] = "no external losses are used"
        if not study.scenarios:
            reasons[26] = "no scenarios are given"
        if study.capital.basis == "total":
            reasons[33] = "capital here includes the expected loss"
        if len(self._run.lda.cells) == 1:
            reasons[34] = "the model has one unit"
        elif study.dependence.method == "sum":
            reasons[34] = "the units' quantiles are summed, with no credit for diversification"
        return reasons


_COLUMNS = {
    "article": Column("Article"),
    "asks": Column("What it asks", label=formats.with_full_stop),
}


def checked_table(findings: Sequence[Finding], remarks: Mapping[str, str]) -> Table:
    """Return the table of `Appendix.checked`. `remarks`, by a point's label, open its outcome."""
    rows = []
    serious = []
    for row, point in enumerate(CHECKED):
        raised = point.raised(findings)
        sentences = [remarks[point.label]] if point.label in remarks else []
        sentences += [f"{level.capitalize()}: {', '.join(ids)}." for level, ids in raised.items()]
        outcome = " ".join(sentences) or ("No finding." if point.ids else formats.MISSING)
        rows.append((point.label, point.asks, point.check, outcome))
        if "serious" in raised:
            serious.append(row)
    columns = _COLUMNS | {"check": Column("How far it is met"), "outcome": Column("This run")}
    return Table(
        pd.DataFrame(rows, columns=list(columns)).set_index("article"),
        columns=columns,
        note="Findings are named as in the register.",
        strong=serious,
    )


REQUIREMENTS = (
    Requirement(
        20,
        "a",
        "The gathering and combining of the four sources of data are documented",
        "Partly. The report states the combining.",
    ),
    Requirement(
        20,
        "b",
        "Each source's effect on capital is known",
        "Met. Sensitivity adds them one by one.",
    ),
    Requirement(
        20,
        "c",
        "They are combined by sound statistics",
        "Partly. By likelihood (Severity). Fixed weights and scores are judgement.",
    ),
    Requirement(20, "d", "Each source meets the standards of articles 21 to 27"),
    Requirement(25, "a", "Data sent to a consortium are as good as the bank's own"),
    Requirement(
        25,
        "bc",
        "External losses are chosen for relevance, whatever their size",
        "Partly. Matched by cell, with filters reconciled (Data). The criteria are the bank's.",
    ),
    Requirement(
        25,
        "d",
        "Their scaling has statistical support",
        "Partly. A size exponent can be fitted (Data). A stated factor is only flagged.",
    ),
    Requirement(25, "e", "External scaling is consistent over time, and reviewed"),
    Requirement(
        26,
        "abcg",
        "Scenarios are governed, repeatable, guarded against bias, well facilitated and "
        "independently challenged",
    ),
    Requirement(
        26,
        "d",
        "Scenarios rest on data",
        "Partly. Those used as evidence are tested against the losses.",
    ),
    Requirement(
        26,
        "ef",
        "Their number and level are explained, and they cover change and events not yet seen",
    ),
    Requirement(29, "a", "Written criteria treat losses alike everywhere"),
    Requirement(
        29,
        "b",
        "Losses are not net of insurance",
        "Met. None is deducted, and a doubtful net column is flagged (Data).",
    ),
    Requirement(
        29,
        "c",
        "Rare losses have a longer history",
        "Partly. Short histories and thin units are flagged. No more is required.",
    ),
    Requirement(
        29,
        "d",
        "Losses are dated by discovery or accounting",
        "Partly. The study chooses the column. What it holds is not known.",
    ),
    Requirement(
        29,
        "e",
        "The threshold does not harm accuracy",
        "Partly. Sensitivity raises it. The bank justifies it.",
    ),
    Requirement(
        29,
        "f",
        "Every loss above the threshold is used",
        "Met. Each row of the file is accounted for (Data).",
    ),
    Requirement(29, "g", "Inflation is allowed for", "Met. By the study's price index (Data)."),
    Requirement(
        29,
        "h",
        "Losses with one root cause count as one",
        "Partly. Rows that share an event id are joined (Data). The bank assigns the ids.",
    ),
    Requirement(29, "i", "Exceptions to grouping by root cause are justified"),
    Requirement(
        29,
        "j",
        "Material adjustments to earlier events are kept",
        "Met. Given event ids, the event is modelled whole (Data).",
    ),
    Requirement(
        29,
        "k",
        "A year's new events are told from adjustments to older ones",
        "Partly. In the annual losses, if the study has the Regulatory chapter.",
    ),
    Requirement(30, "ad", "Categories reflect the business, and are reviewed regularly"),
    Requirement(
        30,
        "b",
        "A category's data are homogeneous, independent and stationary",
        "Partly. Validation tests the last two.",
    ),
    Requirement(
        30,
        "c",
        "The granularity is realistic and prudent",
        "Partly. Bottom-up capital is set beside top-down (Simulation).",
    ),
    Requirement(
        31,
        "a",
        "Distributions are chosen and reviewed by a traceable process",
        "Partly. A fixed method, shown in full (Severity, Frequency). The bank reviews it.",
    ),
    Requirement(
        31,
        "bc",
        "Data are explored, skewness and kurtosis heeded, and fits sound",
        "Met. Moments and plots (Data), and maximum likelihood (Severity).",
    ),
    Requirement(
        31,
        "d",
        "A dispersed tail is sub-exponential, not empirical",
        "Partly. An empirical tail is flagged. A light fitted one is not barred.",
    ),
    Requirement(
        31,
        "ef",
        "The start of a separate tail has statistical support",
        "Met. It is chosen from the data, with the evidence shown (Severity).",
    ),
    Requirement(
        31,
        "g",
        "Estimates allow for the threshold",
        "Met. The likelihood is conditional on it (Severity).",
    ),
    Requirement(
        31,
        "h",
        "Estimates are steadied, and their error is given",
        "Met. Priors and p-values (Severity), and capital's interval (Sensitivity).",
    ),
    Requirement(
        31, "i", "Any robust estimator is shown not to understate the tail. None is used by default"
    ),
    Requirement(
        31,
        "jk",
        "Fit is judged in the tail, by plots and tests, and against rivals",
        "Met. Tail tests and information criteria (Severity), and backtests (Validation).",
    ),
    Requirement(
        31,
        "l",
        "Assumptions are checked regularly, and changes classified",
        "Partly. Each run tests them (Validation). The cycle and the classes are the bank's.",
    ),
    Requirement(
        32,
        "abcf",
        "Risk measures are precise and stable, with their error stated",
        "Met. Error bands and two engines (Simulation), and an interval (Sensitivity).",
    ),
    Requirement(
        32,
        "de",
        "Enough years are simulated",
        "Met. Those beyond capital are counted (Simulation).",
    ),
    Requirement(
        32,
        "g",
        "More risk gives more capital",
        "Partly. Shown under stresses (Sensitivity). A refit need not follow it.",
    ),
    Requirement(
        32,
        "h",
        "Capital is realistic, with no unexplained cap and a finite mean",
        "Partly. Caps need a reason, and infinite means are flagged. The bank judges realism.",
    ),
    Requirement(32, "i", "Sensitivity to data and parameters is tested", "Met. See Sensitivity."),
    Requirement(
        33,
        "ac",
        "The offset is bounded by the model's expected loss, by category",
        "Partly. The model's total is taken off (Simulation), not an offset for each category.",
    ),
    Requirement(
        33,
        "b",
        "Expected loss is robust to extremes, as a median is. The product uses the mean, which is "
        "not",
    ),
    Requirement(
        33,
        "defg",
        "Offsets are sure within the year, are provisions or cover routine losses, omit reserves "
        "for past exceptional events, and are documented",
    ),
    Requirement(
        34,
        "abh",
        "All forms of dependence are weighed, on evidence and prudently",
        "Partly. Between units, with estimated correlations (Simulation). Prudence is the bank's "
        "choice.",
    ),
    Requirement(
        34, "c", "Losses in a category are independent", "Partly. Tested (Validation), not ensured."
    ),
    Requirement(
        34,
        "de",
        "If not, they are joined, or their dependence is modelled",
        "Partly. Event ids join them, and counts may cluster (Frequency). Sizes stay independent.",
    ),
    Requirement(
        34,
        "fg",
        "Tail events may coincide, and the structure is not Gaussian",
        "Partly. The default sum meets it. Weaker choices are flagged, not barred.",
    ),
    Requirement(
        34,
        "i",
        "Dependence is justified, and its effect tested",
        "Partly. Capital by every method (Simulation). The bank justifies its choice.",
    ),
    Requirement(
        35,
        "ad",
        "Capital is allocated by risk, in keeping with the model",
        "Partly. To cells (Allocation), not to legal entities.",
    ),
    Requirement(
        35,
        "bc",
        "The allocation reflects the quality of control, and own funds can move within the group",
    ),
)
CHECKED = [point for point in REQUIREMENTS if point.check]
