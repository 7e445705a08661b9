"""Which checks bear on articles 29 to 35 of Commission Delegated Regulation (EU) 2018/959."""

from collections.abc import Iterable
from dataclasses import dataclass

from oprisk_lib.findings import Finding, catalogue, worst_first


@dataclass(frozen=True)
class Requirement:
    """A paraphrase of what some `points` of an article ask, and how it is checked.

    With no `points`, the check is on the article's subject. With no `check`, there is none.
    """

    article: int
    points: str
    asks: str
    check: str = ""

    @property
    def label(self) -> str:
        return f"{self.article}" + ", ".join(f"({point})" for point in self.points)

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
    Requirement(29, "a", "Written criteria that classify and treat losses alike everywhere"),
    Requirement(
        29,
        "b",
        "Losses are not net of insurance",
        "No loss is reduced by insurance. A net column that may hide it is flagged.",
    ),
    Requirement(
        29,
        "c",
        "A longer history than the minimum where losses are rare",
        "Five years of data, and each unit's number of losses. Rare units are held to no more.",
    ),
    Requirement(
        29,
        "d",
        "Losses are dated by discovery or accounting",
        "The study's choice of date. What a lone date column holds is not known.",
    ),
    Requirement(
        29,
        "e",
        "The modelling threshold does not harm accuracy",
        "Losses under a threshold are counted, and a file cut off higher is flagged.",
    ),
    Requirement(
        29,
        "f",
        "Every loss above the threshold is used",
        "Each row read is accounted for. Losses missing from the file cannot be seen.",
    ),
    Requirement(
        29,
        "g",
        "Adjustment for inflation",
        "Indexing, if the study gives a price index, and a test for a trend in sizes.",
    ),
    Requirement(
        29,
        "j",
        "Material adjustments in the window are kept, though their event began before it",
        "Such an event is modelled whole, and listed, if the file gives event ids.",
    ),
    Requirement(30, "a", "Categories reflect the nature and complexity of the business"),
    Requirement(
        30,
        "b",
        "Categories rest on homogeneous, independent and stationary data",
        "Tests of independence and stationarity in each unit. Homogeneity is not tested.",
    ),
    Requirement(
        30,
        "c",
        "The granularity is realistic and does not make the result less prudent",
        "In a bottom-up study, capital is set beside that of one unit for all losses.",
    ),
    Requirement(30, "d", "The granularity is reviewed regularly"),
    Requirement(
        31,
        "a",
        "A specified, traceable process selects the distributions",
        "A fixed weighing or cascade, shown in full. Departures from it are reported.",
    ),
    Requirement(
        31,
        "bc",
        "Exploration, sound estimation, and diagnostics that favour the tail and heed its weight",
        "Plots, maximum likelihood, bootstrap tests of fit and a test of the largest losses.",
    ),
    Requirement(
        31,
        "d",
        "A dispersed tail has a sub-exponential distribution, not an empirical curve",
        "An empirical tail is flagged. A fitted one is tested, but may be of any class.",
    ),
    Requirement(
        31,
        "e",
        "Care where the body and the tail have separate distributions",
        "For such a distribution, its threshold, and the size, weight and form of its tail.",
    ),
    Requirement(
        31,
        "",
        "Further checks on this subject",
        "Rival distributions, the empirical measures, the years observed and the backtests.",
    ),
    Requirement(
        32,
        "abcf",
        "Risk measures are precise and stable, and their numerical error is measured",
        "Error bands, reconciled engines, a bootstrap interval, and the effect of one loss.",
    ),
    Requirement(
        32,
        "de",
        "A simulation has enough steps for the tail and the confidence level",
        "The number of simulated years beyond capital, and the width of its interval.",
    ),
    Requirement(32, "g", "The risk measure is monotonic: more risk gives more capital"),
    Requirement(
        32,
        "",
        "Further checks on this subject",
        "A finite mean, the confidence level, and capital against the worst year.",
    ),
    Requirement(
        33,
        "ac",
        "Expected loss comes from the same model, and bounds the offset",
        "The amount taken off is the model's own expected loss.",
    ),
    Requirement(
        33,
        "b",
        "Expected loss is a statistic that extreme losses move little, such as a median. The "
        "product uses the mean, which is not",
    ),
    Requirement(33, "d", "The offsets substitute for capital, or are available within the year"),
    Requirement(
        34,
        "abh",
        "Dependence is considered in every form, rests on data and judgement, and is prudent",
        "Capital under five structures, and the evidence for the correlations.",
    ),
    Requirement(
        34,
        "c",
        "Losses within a category are independent",
        "Tests of serial correlation, and of counts against sizes.",
    ),
    Requirement(34, "de", "Dependent losses in a category are joined, or else modelled as such"),
    Requirement(
        34,
        "fg",
        "Tail events may coincide, and the structure is not Gaussian or like it",
        "The structure behind the headline figure.",
    ),
    Requirement(
        35,
        "ad",
        "Capital is allocated soundly, by risk and in keeping with the model",
        "The cells add up, and each covers its expected loss. Legal entities are not modelled.",
    ),
    Requirement(35, "b", "The allocation reflects differences in risk management and control"),
    Requirement(35, "c", "Nothing impedes the transfer of own funds within the group"),
)
