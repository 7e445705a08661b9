"""What the severity and frequency chapters share: each unit's candidates, and the one selected."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import (
    OVERRIDE_ADVICE,
    frame_of,
    one_decimal,
    p_value_column,
    three_digits,
)
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.fitting import Fit, Selection
from oprisk_lib.fitting.distances import DISTANCES
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.goodness import AD, DISPERSION, KS, LARGEST
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.fitting.settings import WEIGHED
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import headed, sentence_case
from oprisk_lib.report import Column, Table
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

FORCED_SEVERITY = FindingType(
    "forced-severity",
    topic="fits",
    levels=["warning", "serious"],
    when="The study or a chapter forces a severity; serious if it was rejected.",
    advice=OVERRIDE_ADVICE,
    effect="either",
    articles=["31(a)"],
    assumption="severity",
    summary="The model of the size of losses was imposed, and not chosen by the tests.",
    priority=530,
)
FORCED_FREQUENCY = FindingType(
    "forced-frequency",
    topic="fits",
    levels=["warning", "serious"],
    when="The study or a chapter forces a frequency; serious if it was rejected.",
    advice=OVERRIDE_ADVICE,
    effect="either",
    articles=["31(a)"],
    assumption="frequency",
    summary="The model of the number of losses was imposed, and not chosen by the tests.",
    priority=540,
)
ILL_IDENTIFIED_SEVERITY = FindingType(
    "ill-identified-severity",
    topic="fits",
    levels=["warning", "serious"],
    when="The selected severity is on a bound or a ridge; serious if a forced one is unusable.",
    advice="Judge it by its plots and by the capital under rival distributions.",
    effect="either",
    articles=["31(b), (c)"],
    assumption="severity",
    summary="The record does not pin down the model of the size of losses.",
    priority=800,
)
ILL_IDENTIFIED_FREQUENCY = FindingType(
    "ill-identified-frequency",
    topic="fits",
    levels=["warning", "serious"],
    when="The selected frequency is on a bound or a ridge; serious if a forced one is unusable.",
    advice=ILL_IDENTIFIED_SEVERITY.advice,
    effect="either",
    articles=["31(b), (c)"],
    assumption="frequency",
    summary="The record does not pin down the model of the number of losses.",
    priority=810,
)

FLAWS = {
    Flaw.NOT_CONVERGED: "not converged",
    Flaw.COLLAPSED: "collapsed",
    Flaw.ON_BOUND: "on a bound",
    Flaw.ON_RIDGE: "on a ridge",
    Flaw.OVERDISPERSED: "no fit: overdispersed",
    Flaw.UNDERDISPERSED: "tends to Poisson",
}
# With these flaws the family has no maximum likelihood, and the fit is its Poisson limit.
_POISSON_LIMITS = (Flaw.OVERDISPERSED, Flaw.UNDERDISPERSED)
_STAGES = {
    "single": "Single distribution",
    "splice": "Body and tail",
    "mixture": "Mixture",
    "empirical_body": "Empirical body",
    "empirical": "Empirical",
    WEIGHED: "Outside the cascade",
}
_SYMBOLS = {"mu": "μ", "sigma": "σ", "rate": "λ", "size": "r", "df": "ν"}

DISTRIBUTION = Column("Distribution", label=lambda name: sentence_case(title_of(name)))


_four_decimals = partial(formats.fixed, decimals=4)


def _bounded(statistic: float) -> str:
    return three_digits(statistic) if statistic < 1e4 else ">9,999"


class FitTest(NamedTuple):
    """How a test of fit appears in a table.

    `id` names the column of its statistic, which is printed as `statistic` says, if at all.
    `label` begins the heading of its p-value.
    """

    id: str
    label: str
    statistic: Column | None

    @property
    def p_value_id(self) -> str:
        """The name of the column of its p-value."""
        return f"{self.id}_p_value"

    @property
    def p_value(self) -> Column:
        """How its p-value is printed."""
        return p_value_column(f"{self.label} p")


# By the names under which a candidate keeps its outcomes.
FIT_TESTS = {
    KS: FitTest("ks", "KS", Column("KS", _four_decimals)),
    AD: FitTest("ad", "AD", Column("AD", three_digits)),
    DISTANCES["cvm"].name: FitTest("cvm", "CvM", Column("CvM", three_digits)),
    DISTANCES["kuiper"].name: FitTest("kuiper", "V", Column("V", _four_decimals)),
    DISTANCES["ad_upper"].name: FitTest("ad_upper", "ADup", Column("ADup", _bounded)),
    LARGEST: FitTest("largest", "Largest losses", None),
    DISPERSION: FitTest("dispersion", "Variance", Column("Variance ratio", three_digits)),
}
_EXPLAINED_IN_THE_TEXT = (KS, AD, LARGEST, DISPERSION)


class Selections(Result):
    """The distributions fitted to each unit of measure, their tests, and the one selected.

    A method's `unit` is the name of a unit of measure, as `LDA.units()` lists it. It can be left
    out if the model has only one. A bottom-up model also has the unit "All losses", which is its
    top-down comparison.
    """

    _subject: ClassVar[str]

    @abstractmethod
    def _select(self, unit: UnitOfMeasure) -> Selection[Any]: ...

    def candidates(self, unit: str | None = None) -> Table:
        """Compare the distributions fitted to the unit of measure named `unit`.

        Returns
        -------
        Table
            By `candidate`: the log-likelihood `loglik`, `aic`, `bic`, the `mean`, and whether it is
            `selected`. `parameters()` has the estimates. The report prints no likelihood for a
            family of counts whose fit is its Poisson limit.
        """
        selection = self._selection(unit)
        rows: list[dict[str, object]] = []
        shown = []
        for candidate in selection.candidates:
            fit = candidate.fit
            if not fit:
                continue
            if fit.estimates:
                shown.append(len(rows))
            is_limit = fit.flaw in _POISSON_LIMITS
            rows.append(
                {
                    "candidate": candidate.name,
                    "loglik": fit.loglik,
                    "aic": fit.aic,
                    "bic": fit.bic,
                    "mean": fit.distribution.mean(),
                    "selected": candidate is selection.chosen,
                    "estimates": formats.MISSING if is_limit else format_estimates(fit),
                    "caution": FLAWS[fit.flaw] if fit.flaw else "",
                    "printed_loglik": np.nan if is_limit else fit.loglik,
                    "printed_aic": np.nan if is_limit else fit.aic,
                    "printed_bic": np.nan if is_limit else fit.bic,
                }
            )
        numbers = pd.DataFrame(rows).set_index("candidate")

        columns: dict[str, Column | str] = {
            "candidate": DISTRIBUTION,
            "estimates": "Estimates (standard errors)",
            "caution": "Caution",
            "printed_loglik": Column("Log-likelihood", one_decimal),
            "printed_aic": Column("AIC", one_decimal),
            "printed_bic": Column("BIC", one_decimal),
        }
        if not numbers["caution"].iloc[shown].any():
            del columns["caution"]
        note = "Lower AIC and BIC are better; a fit that maximises no likelihood has none."
        if self._subject == "severity":
            note = f"Scales and thresholds are in {self._money.unit}. {note}"
        return Table(
            numbers,
            columns=columns,
            note=note,
            shown=shown,
            print_only=["estimates", "caution", "printed_loglik", "printed_aic", "printed_bic"],
        )

    def tests(self, unit: str | None = None) -> Table:
        """Give the tests of fit of each candidate for the unit of measure named `unit`.

        Returns
        -------
        Table
            By `candidate` and `part`, which is "whole", or the "body" or "tail" of a splice: each
            test's statistic and bootstrap p-value, such as `ks` and `ks_p_value`.
        """
        rows = []
        columns: dict[str, Column | str] = {"distribution": "Distribution"}
        for candidate in self._selection(unit).candidates:
            parts = {"whole": candidate.tests}
            if "+" in candidate.name:
                parts = {"body": candidate.body_tests, "tail": candidate.tests}
            for part, outcomes in parts.items():
                title = sentence_case(candidate.title)
                row: dict[str, object] = {
                    "candidate": candidate.name,
                    "part": part,
                    "distribution": title if part == "whole" else f"{title}: the {part}",
                }
                for name, outcome in outcomes.items():
                    test = FIT_TESTS[name]
                    row[test.id] = outcome.statistic
                    row[test.p_value_id] = outcome.p_value
                    if test.statistic:
                        columns[test.id] = test.statistic
                    columns[test.p_value_id] = test.p_value
                if outcomes:
                    rows.append(row)

        index = ["candidate", "part"]
        numbers = pd.DataFrame(rows, columns=None if rows else [*index, "distribution"])
        note = "Where no replicate fits as badly, a bootstrap p-value is only an upper limit."
        return Table(
            numbers.set_index(index),
            columns=columns,
            note=note + key_to_tests(columns),
            totals=[] if rows else [{"distribution": "No distribution could be tested"}],
            print_only=["distribution"],
        )

    def verdicts(self, unit: str | None = None) -> Table:
        """Say why each candidate for the unit of measure named `unit` won or lost.

        Returns
        -------
        Table
            By `candidate`, which is the name that `forced` takes: its `stage` in the cascade,
            whether it is `selected`, and the `verdict` in words.
        """
        selection = self._selection(unit)
        numbers = pd.DataFrame(
            {
                "candidate": candidate.name,
                "stage": candidate.stage,
                "selected": candidate is selection.chosen,
                "verdict": selection.verdicts[candidate.name],
            }
            for candidate in selection.candidates
        )
        return Table(
            numbers.set_index("candidate"),
            columns={
                "stage": Column("Stage", label=_STAGES.__getitem__),
                "candidate": DISTRIBUTION,
                "verdict": "Verdict",
            },
            strong=np.flatnonzero(numbers["selected"]),
        )

    def parameters(self) -> Table:
        """Return each `estimate` and its `standard_error`, by unit, candidate and parameter."""
        return parameter_table(self._selections)

    def candidates_by_unit(self) -> Table | None:
        """List every candidate of every unit. None unless the model is bottom-up.

        Returns
        -------
        Table
            By `unit` and `candidate`: the `verdict`, `loglik`, `bic`, and the columns of `tests()`.
            Those of a splice's body begin with `body_`.
        """
        return candidate_table(self._selections) if self._fitted.lda.bottom_up else None

    def describe(self, unit: str | None = None) -> str:
        """Name the distribution selected for `unit`, with the study's reason if it is forced."""
        selection = self._selection(unit)
        chosen = selection.chosen
        if "+" in chosen.name:
            body, tail = (_with_article(title_of(part)) for part in chosen.name.split("+"))
            name = f"the splice of {body} body and {tail} tail"
        elif chosen.stage == "mixture":
            name = f"the {chosen.title}"
        else:
            name = f"the {chosen.title} distribution"
        text = f"{name} is selected."
        if selection.forced_because:
            text = f"the study forces {name}, for this reason: “{selection.forced_because}”."
        return headed(self._unit(unit).name, text)

    def brief(self) -> str:
        """Describe the result in one line."""
        units = formats.plural(len(self._fitted.lda.fitted_units), "fitted unit")
        return f"{self._subject.capitalize()} of {units}"

    def card(self) -> Card:
        """Return each fitted unit's selected distribution, for display."""
        rows = []
        for name in self._fitted.lda.fitted_units:
            selection = self._selection(name)
            estimates = format_estimates(selection.fit) or selection.distribution.brief()
            rows.append({"Unit": name, "Selected": selection.chosen.name, "Parameters": estimates})
        return Card(self.brief(), {}, rows)

    @property
    def _units(self) -> dict[str, UnitOfMeasure]:
        lda = self._fitted.lda
        return lda.fitted_units | {lda.whole.name: lda.whole}

    def _unit(self, name: str | None) -> UnitOfMeasure:
        return self._units[self._name(name, self._units)]

    def _selection(self, name: str | None) -> Selection[Any]:
        return self._select(self._unit(name))

    @property
    def _selections(self) -> dict[str, Selection[Any]]:
        return {name: self._select(unit) for name, unit in self._units.items()}

    def _selected_by_unit(
        self, figures: pd.DataFrame, columns: Mapping[str, Column | str], note: str
    ) -> Table:
        """Each unit's selected distribution, followed by the subject's `figures` by unit."""
        rows = {}
        for name, selection in self._selections.items():
            chosen = selection.chosen
            title = sentence_case(chosen.title)
            outcomes = [*chosen.tests.values(), *chosen.body_tests.values()]
            rows[name] = {
                "candidate": chosen.name,
                "distribution": f"{title} (forced)" if selection.forced_because else title,
                "estimates": format_estimates(selection.fit, errors=False) or formats.MISSING,
                "lowest_p_value": min((outcome.p_value for outcome in outcomes), default=np.nan),
            }
        return Table(
            frame_of(rows, "unit").join(figures),
            columns={
                "unit": "Unit",
                "distribution": "Distribution",
                "estimates": "Estimates",
                "lowest_p_value": p_value_column("Lowest p"),
                **columns,
            },
            note=note,
            print_only=["distribution", "estimates"],
        )


def candidate_table(selections: Mapping[str, Selection[Any]]) -> Table:
    """Tabulate the candidates in `selections`, which are by unit, with their tests and verdicts."""
    rows = []
    columns: dict[str, Column | str] = {
        "unit": "Unit",
        "candidate": DISTRIBUTION,
        "verdict": "Verdict",
        "loglik": "Log-likelihood",
        "bic": "BIC",
    }
    for unit, selection in selections.items():
        for candidate in selection.candidates:
            row = {
                "unit": unit,
                "candidate": candidate.name,
                "verdict": selection.verdicts[candidate.name],
                "loglik": candidate.fit.loglik if candidate.fit else np.nan,
                "bic": candidate.fit.bic if candidate.fit else np.nan,
            }
            parts = [("", "", candidate.tests), ("body_", "Body: ", candidate.body_tests)]
            for prefix, part, outcomes in parts:
                for name, outcome in outcomes.items():
                    statistic = prefix + FIT_TESTS[name].id
                    p_value = prefix + FIT_TESTS[name].p_value_id
                    row[statistic] = outcome.statistic
                    row[p_value] = outcome.p_value
                    columns[statistic] = part + name
                    columns[p_value] = Column(f"{part}{name} p", error="p_value")
            rows.append(row)
    return Table(pd.DataFrame(rows).set_index(["unit", "candidate"]), columns=columns)


def parameter_table(selections: Mapping[str, Selection[Any]]) -> Table:
    """Tabulate the estimates of the candidates in `selections`, which are by unit."""
    rows = [
        (unit, candidate.name, name, estimate, candidate.fit.standard_errors[name])
        for unit, selection in selections.items()
        for candidate in selection.candidates
        if candidate.fit and candidate.fit.flaw not in _POISSON_LIMITS
        for name, estimate in candidate.fit.estimates.items()
    ]
    columns: dict[str, Column | str] = {
        "unit": "Unit",
        "candidate": DISTRIBUTION,
        "parameter": Column("Parameter", label=symbol),
        "estimate": "Estimate",
        "standard_error": Column("Standard error", error="standard_error"),
    }
    numbers = pd.DataFrame(rows, columns=list(columns))
    return Table(numbers.set_index(["unit", "candidate", "parameter"]), columns=columns)


def selection_findings(unit: str, subject: str, selection: Selection[Any]) -> Iterator[Finding]:
    """Report a forced or ill-identified distribution. `subject` is "severity" or "frequency"."""
    chosen = selection.chosen
    is_severity = subject == "severity"
    if selection.forced_because:
        message = (
            f"the study forces the {subject} distribution ({chosen.title}), for this reason: "
            f"“{selection.forced_because}”."
        )
        if chosen.objections:
            message += f" It would otherwise be rejected ({'; '.join(chosen.objections)})."
        yield Finding.of(
            FORCED_SEVERITY if is_severity else FORCED_FREQUENCY,
            headed(unit, message),
            "serious" if chosen.objections else "warning",
        )
    flaw = selection.fit.flaw
    if flaw:
        message = (
            f"the selected {subject} fit ({chosen.title}) {flaw.value}. Its parameters mean little "
            "one by one."
        )
        yield Finding.of(
            ILL_IDENTIFIED_SEVERITY if is_severity else ILL_IDENTIFIED_FREQUENCY,
            headed(unit, message),
            "serious" if flaw.fatal else "warning",
        )


def format_estimates(fit: Fit[Any], errors: bool = True) -> str:
    """Write a fit's parameters in one line. With `errors`, each has its standard error."""
    written = []
    for name, value in fit.estimates.items():
        error = fit.standard_errors[name]
        text = formats.count(value) if name == "n" else formats.amount(value)
        if errors and 0 < error < np.inf and value:
            # The estimate is rounded where the two digits of its error end.
            spare = np.floor(np.log10(abs(value))) - np.floor(np.log10(error))
            digits = int(np.clip(2 + spare, 2, 4))
            text = f"{formats.amount(value, digits)} ({formats.amount(error, 2)})"
        written.append(f"{symbol(name)} = {text}".replace(" ", "\N{NO-BREAK SPACE}"))
    return "; ".join(written)


def symbol(parameter: str) -> str:
    """Write a parameter as the formulas do: 'tail mu' gives 'tail μ', and 'sigma 2' gives 'σ₂'."""
    words = " ".join(_SYMBOLS.get(word, word) for word in parameter.split())
    return words.replace("weight 1", "w").replace(" 1", "₁").replace(" 2", "₂")


def parameter_heading(parameter: str) -> str:
    """Return a column's heading. A Greek letter keeps its case, which has a meaning."""
    text = symbol(parameter)
    return text if len(text) < 3 else sentence_case(text)


def key_to_tests(columns: Iterable[str]) -> str:
    """Spell out the optional tests of fit among a table's `columns`, for its note."""
    return "".join(
        f" {test.label}: {name}."
        for name, test in FIT_TESTS.items()
        if name not in _EXPLAINED_IN_THE_TEXT and test.p_value_id in columns
    )


def _with_article(words: str) -> str:
    return f"{'an' if words[0] in 'aeiou' else 'a'} {words}"
