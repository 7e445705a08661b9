"""The fitted model: the one object that every figure, table and plot comes from."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model
from oprisk_lib.distributions.wording import outline
from oprisk_lib.errors import InputError
from oprisk_lib.findings import worst_first
from oprisk_lib.lda.allocation import Allocation
from oprisk_lib.lda.annual_loss import AnnualLoss, Capital
from oprisk_lib.lda.evidence import Evidence
from oprisk_lib.lda.frequency import FrequencyFit
from oprisk_lib.lda.losses import Losses, require_losses
from oprisk_lib.lda.regulatory import Regulatory
from oprisk_lib.lda.sensitivity import Sensitivity
from oprisk_lib.lda.severity import SeverityFit
from oprisk_lib.lda.validation import Backtest, Validation
from oprisk_lib.model.calibration import ChosenSeverity
from oprisk_lib.model.fits import Fits
from oprisk_lib.model.interval import Interval
from oprisk_lib.model.overrides import Forcing, Override, Scaling
from oprisk_lib.model.plan import plan_for
from oprisk_lib.model.results import headline_results
from oprisk_lib.model.study import Study
from oprisk_lib.model.workings import Workings
from oprisk_lib.report.result import Findings
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import validate
from oprisk_lib.validation import choices, sensitivity
from oprisk_lib.validation.units import plan_findings


@dataclass(frozen=True, eq=False)
class FittedModel(Shown):
    """A study's model, as `LDA.fit` gives it. It never changes: an override makes a new one.

    Each result is computed when it is first asked for, and then kept.

    Attributes
    ----------
    severity, frequency
        Each unit's candidates, the choice among them, and their plots.
    model
        The distributions and their dependence, as a model file has them.
    losses, study, overrides
        What it was made from.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> fitted.interval().low < fitted.capital().car < fitted.interval().high
    True
    """

    _work: Workings

    def __post_init__(self) -> None:
        _ = self._work.stages  # So that a model which cannot be built is refused now.

    @property
    def losses(self) -> Losses:
        return Losses.of(self._work.plan.history, self.study.data)

    @property
    def study(self) -> Study:
        return self._work.study

    @property
    def overrides(self) -> tuple[Override, ...]:
        return self._work.overrides

    @property
    def model(self) -> Model:
        return self._work.model

    @cached_property
    def severity(self) -> SeverityFit:
        return SeverityFit(self._work)

    @cached_property
    def frequency(self) -> FrequencyFit:
        return FrequencyFit(self._work)

    def capital(self) -> Capital:
        """Capital at risk, which is the value at risk of a year's loss, and the other measures.

        Returns
        -------
        Capital
            With `car`, `risk_appetite`, `expected_loss`, `unexpected_loss`, `expected_shortfall`
            and `adjusted_car`.
        """
        return Capital(**asdict(self._work.measures), _work=self._work)

    def interval(self) -> Interval:
        """The interval for capital at risk.

        Where the tails are weighed, it covers parameters, threshold and form together. A severity
        that is forced, or selected by the cascade, is taken to be of the right form. The choices
        `sensitivity.confidence` and `sensitivity.replicates` set it.

        Returns
        -------
        Interval
            With `low`, `high`, `confidence` and `covers_form`.
        """
        return self._work.interval

    def annual_loss(self) -> AnnualLoss:
        """How capital comes about: dependence, levels, insurance, and the engines side by side."""
        return self._results["annual loss"]

    def evidence(self) -> Evidence:
        """Scenarios beside the history, and capital with its interval as each source is added."""
        return self._results["evidence"]

    def allocation(self) -> Allocation:
        """Capital shared out: `by_unit()`, `by_cell()`, `by_business_line()`, `by_event_type()`."""
        return self._results["allocation"]

    def validation(self) -> Validation:
        """The model against its own data, and the tests of what it assumes."""
        return self._results["validation"]

    def backtest(self) -> Backtest:
        """Forecasts from refits to the past, against the losses that followed."""
        return self.validation().backtest

    def sensitivity(self) -> Sensitivity:
        """Capital under other distributions, on changed data, and under stress."""
        return self._results["sensitivity"]

    def regulatory(self) -> Regulatory:
        """The Basel formulas beside the model. They need the choice `regulatory`."""
        return self._results["regulatory"]

    def findings(self) -> Findings:
        """What a validator should know about the data, the fit and the choices, the worst first.

        Each of the other results has `findings()` of its own.
        """
        work = self._work
        found = [*plan_findings(work.plan), *self.severity.findings(), *self.frequency.findings()]
        found += [*choices.override_findings(self.overrides), *choices.study_findings(work.plan)]
        return Findings(worst_first(found))

    def summary(self) -> pd.DataFrame:
        """The risk measures and the ends of the interval, as one column of amounts."""
        capital, interval = self.capital(), self.interval()
        figures = {"car": capital.car, "low": interval.low, "high": interval.high}
        names = ["adjusted_car", "risk_appetite", "expected_loss", "unexpected_loss"]
        figures |= {name: getattr(capital, name) for name in [*names, "expected_shortfall"]}
        return pd.Series(figures).rename_axis("measure").to_frame("amount")

    def results(self) -> dict[str, Any]:
        """The model, capital, its interval and their findings, under the keys of `results.json`."""
        work, interval = self._work, self.interval()
        doubts = sensitivity.interval_findings(work.measures.car, interval, work.money)
        return headline_results(work.plan.history, self.study, work.record()) | {
            **work.published_overrides(),
            **self.severity._record().get("published", {}),
            **self.frequency._record().get("published", {}),
            "sensitivity": {"interval": interval.record()},
            "findings": list(map(asdict, worst_first([*self.findings(), *doubts]))),
        }

    def refit(self, losses: Losses, reselect: bool = False) -> "FittedModel":
        """The same model on other losses, with its overrides repeated.

        This is the refit of the backtests, the sensitivity cases and the bootstrap. The units,
        the scenarios, the form of each distribution and the amount at which any tail begins are
        kept. The parameters are estimated again, and are not tested. Weighed tails are weighed
        again.

        Parameters
        ----------
        losses
            The result of `read_losses`, in the same money.
        reselect
            If true, nothing is kept but the choices and overrides: the units are formed, and the
            candidates tested, afresh.

        Examples
        --------
        >>> from oprisk_lib import LDA, example_table, read_losses
        >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
        >>> recent = fitted.refit(read_losses(example_table(), threshold=10_000, start=2015))
        >>> recent.losses.start.year
        2015
        """
        losses, work = require_losses(losses, "refit"), self._work
        study = self.study.model_copy(update={"data": losses.settings})
        if not reselect:
            return FittedModel(work.refitted(study, losses))
        fits = Fits(plan := plan_for(study, losses), work.fits.workers)
        plan.check_all()
        for override in self.overrides:
            if gone := [name for name in override.units if name not in plan.cells]:
                raise InputError(
                    f"An override is for {formats.listing(gone)}, which these losses do not form "
                    "into a unit. Refit the model that has no override, and make it again."
                )
        return FittedModel(Workings(fits, self.overrides))

    def scaled(
        self,
        severity: float = 1,
        frequency: float = 1,
        *,
        reason: str = "",
        unit: str | Iterable[str] | None = None,
    ) -> "FittedModel":
        """A new model whose losses are larger, or more frequent, by a factor.

        The factors apply after external losses, scenarios and scores, and before any cap on a
        loss and insurance. Every refit repeats them, and they are a finding.

        Parameters
        ----------
        severity, frequency
            The factors on the size of every loss, and on the number of losses.
        reason
            Why. It is required, and the report prints it.
        unit
            One unit or several, with the scenarios that add to them. By default all.

        Examples
        --------
        >>> from oprisk_lib import LDA, example_table, read_losses
        >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
        >>> overlaid = fitted.scaled(severity=1.5, reason="Overlay for the new product")
        >>> round(overlaid.capital().car / fitted.capital().car, 3)
        1.5
        """
        given = {"severity": severity, "frequency": frequency, "reason": reason}
        return self._with(validate(Scaling, given | {"units": self._units(unit)}))

    def forced(
        self,
        severity: str | None = None,
        frequency: str | None = None,
        *,
        reason: str = "",
        unit: str | Iterable[str] | None = None,
    ) -> "FittedModel":
        """A new model with the named candidates, whatever the tests say of them.

        It is the model that a study with the same `force` would give, and is a finding.

        Parameters
        ----------
        severity
            A family such as "lognormal", "mixture", "empirical", or a splice as "empirical+gpd".
        frequency
            A family such as "poisson".
        reason
            Why. It is required, and the report prints it.
        unit
            One fitted unit or several. By default all.

        Examples
        --------
        >>> from oprisk_lib import LDA, example_table, read_losses
        >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
        >>> policy = fitted.forced(severity="empirical+gpd", reason="The model policy")
        >>> policy.severity.distribution().spec()["tail"]["family"]
        'gpd'
        """
        units, fitted = self._units(unit), self._work.plan.fitted
        if unfitted := [name for name in units if name not in fitted]:
            raise InputError(
                f"{formats.listing(unfitted)} has its distributions from a scenario, so none can "
                "be forced. Change the scenario, or scale the unit."
            )
        given = {"severity": severity, "frequency": frequency, "reason": reason}
        return self._with(validate(Forcing, given | {"units": units}))

    def describe_overrides(self) -> str:
        return " ".join(override.describe() for override in self.overrides)

    def brief(self) -> str:
        work = self._work
        units = formats.plural(len(work.parts), "unit")
        overrides = f", with {formats.plural(len(self.overrides), 'override')}"
        losses = formats.plural(len(work.plan.history.events), "loss")
        return f"Fitted model of {losses} in {units}{overrides if self.overrides else ''}"

    def card(self) -> Card:
        facts = {f"Override {n}": one.describe() for n, one in enumerate(self.overrides, start=1)}
        if len(self._work.parts) > 1:
            facts["Dependence"] = self.study.dependence.method
        fits, rows = self._work.unit_fits, []
        for unit in self._work.independent.units:
            fit = None if unit.adds_to else fits.get(unit.name)
            rows.append(
                {
                    "Unit": unit.name,
                    "Severity": _in_a_word(fit.own) if fit else "from a scenario",
                    "Frequency": (fit or unit).frequency.family,
                    "Losses a year": formats.number(unit.losses_per_year),
                    "Expected loss": formats.amount(unit.expected_loss()),
                }
            )
        return Card(self.brief(), facts, rows)

    @cached_property
    def _results(self) -> dict[str, Any]:
        """They cost nothing until they are asked, and each then keeps its own work."""
        return {
            "annual loss": AnnualLoss(self._work),
            "evidence": Evidence._of(self._work),
            "allocation": Allocation._of(self._work),
            "validation": Validation(self._work),
            "sensitivity": Sensitivity(self._work),
            "regulatory": Regulatory(self._work),
        }

    def _units(self, unit: str | Iterable[str] | None) -> tuple[str, ...]:
        if unit is None:
            return ()
        names = list(unit) if isinstance(unit, Iterable) and not isinstance(unit, str) else [unit]
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError("unit takes a unit's name, or a list of them. Leave it out for all.")
        return self._work.plan.override_scope(map(str, names), "unit")

    def _with(self, new: Override) -> "FittedModel":
        return FittedModel(Workings(self._work.fits, (*self.overrides, new)))


def _in_a_word(severity: ChosenSeverity) -> str:
    return "weighed tails" if severity.tails else outline(severity.law.spec())
