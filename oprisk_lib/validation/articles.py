"""How far the product meets articles 20, 25, 26 and 29 to 35 of Regulation (EU) 2018/959."""

from collections.abc import Iterable
from dataclasses import dataclass

from oprisk_lib.findings import Finding, catalogue, worst_first


@dataclass(frozen=True)
class Requirement:
    """A paraphrase of what some `points` of an article ask, and how far they are met.

    `check` opens with "Met" or "Partly", and says where. With none, they are the bank's to meet.
    """

    article: int
    points: str
    asks: str
    check: str = ""

    @property
    def label(self) -> str:
        paragraph = "(1)" * (self.article == 26)  # The only one with numbered paragraphs.
        return f"{self.article}{paragraph}" + ", ".join(f"({point})" for point in self.points)

    @property
    def ids(self) -> list[str]:
        """Those of the findings that bear on it, from the catalogue."""
        return [name for name, entry in catalogue().items() if self.label in entry.articles]

    def raised(self, findings: Iterable[Finding]) -> dict[str, list[str]]:
        """The ids of this run's findings on it, under the worst level that each reached."""
        worst: dict[str, str] = {}
        for finding in worst_first(findings):
            if finding.id in self.ids:
                worst.setdefault(finding.id, finding.level)
        levels = dict.fromkeys(worst.values())
        return {level: [name for name in worst if worst[name] == level] for level in levels}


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
