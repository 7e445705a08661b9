"""Tables about fitted distributions."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Unit
from oprisk_lib.chapters.selections import FLAWS, symbol
from oprisk_lib.chapters.selections import format_estimates as parameters
from oprisk_lib.fitting import Candidate, Selection, ThresholdRow
from oprisk_lib.fitting.distances import DISTANCES
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.goodness import AD, DISPERSION, KS, LARGEST, Outcome
from oprisk_lib.fitting.settings import WEIGHED
from oprisk_lib.fitting.splice import Piece
from oprisk_lib.formats import Format, Money, sentence_case
from oprisk_lib.report.table import Table

STAGES = {
    "single": "Single distribution",
    "splice": "Body and tail",
    "mixture": "Mixture",
    "empirical_body": "Empirical body",
    "empirical": "Empirical",
    WEIGHED: "Outside the cascade",
}
_NO_FIT = Flaw.OVERDISPERSED, Flaw.UNDERDISPERSED
# For each test, the headings of its statistic (if that is shown) and of its p-value.
TEST_COLUMNS = {
    KS: ("KS", "KS p"),
    AD: ("AD", "AD p"),
    DISTANCES["cvm"].name: ("CvM", "CvM p"),
    DISTANCES["kuiper"].name: ("V", "V p"),
    DISTANCES["ad_upper"].name: ("ADup", "ADup p"),
    LARGEST: (None, "Largest losses p"),
    DISPERSION: ("Variance ratio", "Variance p"),
}
_EXPLAINED = (KS, AD, LARGEST, DISPERSION)  # By the text of the chapters.
_TEST_FORMATS: dict[str, Format] = {
    "KS": lambda value: formats.fixed(value, 4),
    "AD": lambda value: formats.number(value, 3),
    "CvM": lambda value: formats.number(value, 3),
    "V": lambda value: formats.fixed(value, 4),
    "ADup": lambda value: formats.number(value, 3) if value < 1e4 else ">9,999",
    "Variance ratio": lambda value: formats.number(value, 3),
} | {p_column: formats.p_value for _, p_column in TEST_COLUMNS.values()}


def parameter_columns(estimates: Mapping[str, float]) -> dict[str, float]:
    """A Greek letter keeps its case, as the capital is another symbol."""
    titles = (name if len(name) < 3 else sentence_case(name) for name in map(symbol, estimates))
    return dict(zip(titles, estimates.values(), strict=True))


def every_estimate(selections: Mapping[str, Selection]) -> Table:
    """The parameters of each unit's candidates, one to a row."""
    rows = [
        (unit, sentence_case(c.title), symbol(name), value, c.fit.standard_errors[name])
        for unit, selection in selections.items()
        for c in selection.candidates
        if c.fit and c.fit.flaw not in _NO_FIT
        for name, value in c.fit.estimates.items()
    ]
    columns = ["Unit", "Distribution", "Parameter", "Estimate", "Standard error"]
    return Table(pd.DataFrame(rows, columns=columns))


def chi_squared(tests: pd.DataFrame) -> Table:
    titles = {name: sentence_case(name.replace("_", " ")) for name in tests.columns}
    frame = tests.rename(columns=titles | {"statistic": "Chi-squared", "p_value": "p"})
    note = "Classes that leave no degree of freedom give no test."
    return Table(frame, {"p": formats.p_value}, note)


def estimates(candidates: Iterable[Candidate], money: Money | None = None) -> Table:
    """`money` is given for distributions of amounts."""
    rows = []
    for candidate in candidates:
        if (fit := candidate.fit) and fit.estimates:
            limit = fit.flaw in _NO_FIT
            rows.append(
                {
                    "Distribution": sentence_case(candidate.title),
                    "Estimates (standard errors)": formats.MISSING if limit else parameters(fit),
                    "Caution": FLAWS[fit.flaw] if fit.flaw else "",
                }
                | ({} if limit else {"Log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic})
            )
    frame = pd.DataFrame(
        rows,
        columns=[
            "Distribution",
            "Estimates (standard errors)",
            "Caution",
            "Log-likelihood",
            "AIC",
            "BIC",
        ],
    )
    if not frame["Caution"].any():
        frame = frame.drop(columns="Caution")
    writers = dict.fromkeys(["Log-likelihood", "AIC", "BIC"], lambda value: formats.fixed(value, 1))
    note = f"Scales and thresholds are in {money.unit}. " if money else ""
    note += "Lower AIC and BIC are better; a fit that maximises no likelihood has none."
    return Table(frame, writers, note)


def _key(frame: pd.DataFrame) -> str:
    """What the headings of the optional tests stand for."""
    optional = {name: columns for name, columns in TEST_COLUMNS.items() if name not in _EXPLAINED}
    return "".join(f" {short}: {name}." for name, (short, p) in optional.items() if p in frame)


def _test_columns(outcomes: dict[str, Outcome]) -> dict[str, float]:
    columns: dict[str, float] = {}
    for name, outcome in outcomes.items():
        statistic, p_value = TEST_COLUMNS[name]
        columns |= {statistic: outcome.statistic} if statistic else {}
        columns[p_value] = outcome.p_value
    return columns


def tests(candidates: Iterable[Candidate]) -> Table:
    rows = []
    for candidate in candidates:
        parts = {"": candidate.tests}
        if "+" in candidate.name:
            parts = {": the body": candidate.body_tests, ": the tail": candidate.tests}
        for part, outcomes in parts.items():
            if outcomes:
                rows.append(
                    {"Distribution": sentence_case(candidate.title) + part}
                    | _test_columns(outcomes)
                )
    note = "Where no replicate fits as badly, a bootstrap p-value is only an upper limit."
    frame = pd.DataFrame(rows or [{"Distribution": "No distribution could be tested"}])
    return Table(frame, _TEST_FORMATS, note + _key(frame))


def thresholds(tried: Sequence[Piece], money: Money) -> Table:
    """The search for one family of tail."""
    frame = pd.DataFrame(
        {"Threshold": tail.threshold, "Losses above": tail.fit.size}
        | parameter_columns(tail.fit.estimates)
        | {TEST_COLUMNS[name][1]: outcome.p_value for name, outcome in tail.tests.items()}
        | {"Fits": not tail.objections}
        for tail in tried
    )
    frame["Fits"] = frame.pop("Fits")
    writers = _TEST_FORMATS | {"Threshold": formats.like(frame["Threshold"].min())}
    return Table(
        frame, writers, f"Amounts in {money.unit}.{_key(frame)}", np.flatnonzero(frame["Fits"])
    )


def candidate_thresholds(
    rows: Sequence[ThresholdRow], money: Money, capital: Sequence[float]
) -> Table:
    """Monteiro's table for one family of tail, with the `capital` that each row would give."""
    frame = pd.DataFrame(
        {
            "Percentile": row.percentile,
            "Threshold": row.threshold,
            "In body": row.body_losses,
            "In tail": row.tail_losses,
            "Tail weight": row.tail_weight,
        }
        | parameter_columns(row.estimates)
        for row in rows
    )
    frame["Capital"] = list(capital)
    if any(row.flaw for row in rows):
        frame["Caution"] = [FLAWS[row.flaw] if row.flaw else "" for row in rows]
    write, unit = money.estimates(frame["Capital"].median())
    writers = {"Threshold": formats.like(frame["Threshold"].min()), "Tail weight": formats.share}
    note = f"Capital is in {unit}, and other amounts in {money.unit}."
    if unit == money.unit:
        note = f"Amounts in {unit}."
    return Table(frame, writers | {"Capital": write}, note)


def outcome(selection: Selection) -> str:
    """A sentence that names the distribution selected, and the study's reason if it was forced."""
    title = selection.chosen.title
    law = f"the {title}" + " distribution" * (selection.chosen.stage != "mixture")
    if "+" in selection.chosen.name:
        law = "the splice of {} and {}".format(*map(_with_article, title.split(", ")))
    if selection.forced_because:
        return f"the study forces {law}, for this reason: “{selection.forced_because}”."
    return f"{law} is selected."


def _with_article(words: str) -> str:
    return f"{'an' if words[0] in 'aeiou' else 'a'} {words}"


def cascade(selection: Selection) -> Table:
    candidates = selection.candidates
    rows = [
        (STAGES[c.stage], sentence_case(c.title), selection.verdicts[c.name]) for c in candidates
    ]
    chosen = [place for place, candidate in enumerate(candidates) if candidate is selection.chosen]
    return Table(pd.DataFrame(rows, columns=["Stage", "Distribution", "Verdict"]), strong=chosen)


def annual_counts(
    units: Iterable[Unit], factors: dict[str, float], is_fitted: bool = False
) -> Table:
    """`is_fitted` says that the mean is that of the coming year, and not the one recorded."""
    per_period = "Expected per period" if is_fitted else "Recorded per period"
    rows = [
        {
            "Unit": unit.name,
            per_period: unit.frequency.mean() / factors[unit.name],
            "Threshold factor": factors[unit.name],
            "Periods a year": unit.periods_per_year,
            "Yearly mean": unit.losses_per_year,
            "Yearly standard deviation": np.sqrt(unit.frequency.variance() * unit.periods_per_year),
        }
        for unit in units
    ]
    return Table(pd.DataFrame(rows))
