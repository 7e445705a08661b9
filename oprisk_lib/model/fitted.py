"""The fitted model: the one object that every figure, table and plot comes from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Band, Estimate, Model, total
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.aggregation.dependence import Correlations
from oprisk_lib.aggregation.settings import Basis
from oprisk_lib.capital import RiskMeasures, diversification, insurance
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.allocation import Split, UnitShares, to_cells, unit_shares
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.measures import in_total
from oprisk_lib.capital.policies import PolicyCover, covers
from oprisk_lib.distributions.base import outline
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Findings, worst_first
from oprisk_lib.model.cases import Variants
from oprisk_lib.model.fits import Fits, by_cascade
from oprisk_lib.model.interval import Interval, capital_interval, prudent_capital
from oprisk_lib.model.overrides import Forcing, Override, Scaling
from oprisk_lib.model.refit import refit
from oprisk_lib.model.results import headline_results
from oprisk_lib.model.stages import ChosenSeverity, Stage, StageId, UnitBuilder, UnitFit
from oprisk_lib.model.study import Study
from oprisk_lib.representation import Card, Shown
from oprisk_lib.schema import validate
from oprisk_lib.workers import Workers

if TYPE_CHECKING:
    # Simulation loads the compiler, which the FFT does not need.
    from oprisk_lib.aggregation.monte_carlo import Simulated
    from oprisk_lib.chapters.allocation import Allocation
    from oprisk_lib.chapters.eda import Losses
    from oprisk_lib.chapters.evidence import Evidence
    from oprisk_lib.chapters.frequency import FrequencyFit
    from oprisk_lib.chapters.regulatory import Regulatory
    from oprisk_lib.chapters.sensitivity import Sensitivity
    from oprisk_lib.chapters.severity import SeverityFit
    from oprisk_lib.chapters.simulation import AnnualLoss, Capital
    from oprisk_lib.chapters.validation import Backtest, Validation
    from oprisk_lib.model.lda import LDA

R = TypeVar("R")

SIMULATED = "simulated"  # After the stages: capital by Monte Carlo, where that is the headline.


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

    _unforced: LDA
    overrides: tuple[Override, ...] = ()
    _results: dict[object, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        _ = self.stages  # So that a model which cannot be built is refused now.

    # The headline figures.

    def capital(self) -> Capital:
        """Capital at risk, which is the value at risk of a year's loss, and the other measures.

        Returns
        -------
        Capital
            With `car`, `prudent_car`, `risk_appetite`, `expected_loss`, `unexpected_loss`,
            `expected_shortfall` and `adjusted_car`.
        """
        from oprisk_lib.chapters.simulation import Capital

        return Capital(**asdict(self.measures), _fitted=self)

    def interval(self) -> Interval:
        """The interval for capital at risk.

        For a model average, it covers parameters, threshold and form together. A severity
        that is forced, or selected by the cascade, is taken to be of the right form. It includes
        the error in scenarios' amounts. The choices `sensitivity.confidence` and
        `sensitivity.replicates` set it.

        Returns
        -------
        Interval
            With `low`, `high`, `confidence` and `covers_form`.
        """
        return self._interval

    def summary(self) -> pd.DataFrame:
        """The risk measures and the ends of the interval, as one column of amounts."""
        measures, interval = self.measures, self.interval()
        figures = {
            "car": measures.car,
            "low": interval.low,
            "high": interval.high,
            "prudent_car": self.prudent_car,
            "adjusted_car": self.adjustments.adjusted_car,
            "risk_appetite": measures.risk_appetite,
            "expected_loss": measures.expected_loss,
            "unexpected_loss": measures.unexpected_loss,
            "expected_shortfall": measures.expected_shortfall,
        }
        return pd.Series(figures).rename_axis("measure").to_frame("amount")

    def results(self) -> dict[str, Any]:
        """The model, capital, its interval and their findings, under the keys of `results.json`."""
        findings = worst_first([*self.findings(), *self.sensitivity()._interval_findings()])
        return headline_results(self.lda.history, self.study, self.record()) | {
            **self.published_overrides(),
            **self.severity._record().get("published", {}),
            **self.frequency._record().get("published", {}),
            "sensitivity": {"interval": self.interval().record()},
            "findings": list(map(asdict, findings)),
        }

    def findings(self) -> Findings:
        """What a validator should know about the data, the fit and the choices, the worst first.

        They include the checks against the years observed, such as capital under the worst of them.
        Each of the other results has `findings()` of its own.
        """
        from oprisk_lib.chapters import choices
        from oprisk_lib.chapters.simulation.reliance import reliance_findings

        found = [
            *self.lda.findings(),
            *self.severity.findings(),
            *self.frequency.findings(),
            *self.validation()._year_findings(),
            *choices.override_findings(self.overrides),
            *choices.study_findings(self.lda),
            *reliance_findings(self),
        ]
        return Findings(worst_first(found))

    # One result for each chapter. They are imported here, as the chapters build on this module.

    def result(self, kind: Callable[[FittedModel], R]) -> R:
        """This model's one result of a `kind`, such as a chapter's class, made on first use."""
        if kind not in self._results:
            self._results[kind] = kind(self)
        return self._results[kind]

    @property
    def losses(self) -> Losses:
        """A copy of the losses, with the tables and plots that describe them."""
        return self.lda.losses

    @property
    def severity(self) -> SeverityFit:
        """Each unit's severity: the candidates, the choice among them, and their plots."""
        from oprisk_lib.chapters.severity import SeverityFit

        return self.result(SeverityFit)

    @property
    def frequency(self) -> FrequencyFit:
        """Each unit's frequency: the candidates, the choice among them, and the coming year."""
        from oprisk_lib.chapters.frequency import FrequencyFit

        return self.result(FrequencyFit)

    def annual_loss(self) -> AnnualLoss:
        """How capital comes about: dependence, levels, insurance, and the engines side by side."""
        from oprisk_lib.chapters.simulation import AnnualLoss

        return self.result(AnnualLoss)

    def evidence(self) -> Evidence:
        """Scenarios beside the history, and capital with its interval as each source is added."""
        from oprisk_lib.chapters.evidence import Evidence

        return self.result(Evidence)

    def allocation(self) -> Allocation:
        """Capital shared out: `by_unit()`, `by_cell()`, `by_business_line()`, `by_event_type()`."""
        from oprisk_lib.chapters.allocation import Allocation

        return self.result(Allocation)

    def validation(self) -> Validation:
        """The model against its own data, and the tests of what it assumes."""
        from oprisk_lib.chapters.validation import Validation

        return self.result(Validation)

    def backtest(self) -> Backtest:
        """Forecasts from refits to the past, against the losses that followed."""
        return self.validation().backtest

    def sensitivity(self) -> Sensitivity:
        """Capital under other distributions, on changed data, and under stress."""
        from oprisk_lib.chapters.sensitivity import Sensitivity

        return self.result(Sensitivity)

    def regulatory(self) -> Regulatory:
        """The Basel formulas beside the model. They need the choice `regulatory`."""
        from oprisk_lib.chapters.regulatory import Regulatory

        return self.result(Regulatory)

    # New models from this one.

    def refit(self, losses: Losses, reselect: bool = False) -> FittedModel:
        """The same model on other losses, with its overrides repeated.

        This is the refit of the backtests, the sensitivity cases and the bootstrap. The units,
        the scenarios, the form of each distribution and the amount at which any tail begins are
        kept. The parameters are estimated again, and are not tested. A model average gets a new
        posterior.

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
        lda = self._unforced.on(losses, reselect)
        if reselect:
            lda.check_all()
            for override in self.overrides:
                gone = [name for name in override.units if name not in lda.cells]
                if gone:
                    raise InputError(
                        f"An override is for {formats.listing(gone)}, which these losses do not "
                        "form into a unit. Refit the model that has no override, and make it again."
                    )
            return FittedModel(lda, self.overrides)

        refitted = refit(self.unit_fits, _forced(lda, self.overrides).fitted_units)
        if refitted.faults:
            name, reason = next(iter(refitted.faults.items()))
            raise InputError(
                f"{formats.listing(refitted.faults, 3)} cannot be refitted in the form that was "
                f"selected. {name}: {reason} Give more losses, or refit with reselect=True."
            )
        for name, (fit,) in refitted.fits.items():
            lda.fits.keep(self.fits, self.lda.units_of_measure[name], fit)
        return FittedModel(lda, self.overrides)

    def scaled(
        self,
        severity: float = 1,
        frequency: float = 1,
        *,
        reason: str = "",
        unit: str | Iterable[str] | None = None,
    ) -> FittedModel:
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
    ) -> FittedModel:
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
        units, fitted = self._units(unit), self.lda.fitted_units
        unfitted = [name for name in units if name not in fitted]
        if unfitted:
            raise InputError(
                f"{formats.listing(unfitted)} has its distributions from a scenario, so none can "
                "be forced. Change the scenario, or scale the unit."
            )
        given = {"severity": severity, "frequency": frequency, "reason": reason}
        return self._with(validate(Forcing, given | {"units": units}))

    def describe_overrides(self) -> str:
        """A sentence on each override, with its reason. Empty if there are none."""
        return " ".join(override.describe() for override in self.overrides)

    def brief(self) -> str:
        units = formats.plural(len(self.parts), "unit")
        overrides = f", with {formats.plural(len(self.overrides), 'override')}"
        losses = formats.plural(len(self.lda.history.events), "loss")
        return f"Fitted model of {losses} in {units}{overrides if self.overrides else ''}"

    def card(self) -> Card:
        facts = {f"Override {n}": one.describe() for n, one in enumerate(self.overrides, start=1)}
        if len(self.parts) > 1:
            facts["Dependence"] = self.study.dependence.method
        fits, rows = self.unit_fits, []
        for unit in self.independent.units:
            fit = None if unit.adds_to else fits.get(unit.name)
            count = fit.unit.expected_count if fit else unit.losses_per_year
            rows.append(
                {
                    "Unit": unit.name,
                    "Severity": _in_a_word(fit.severity) if fit else "from a scenario",
                    "Frequency": unit.frequency.family,
                    "Losses a year": formats.number(count),
                    "Modelled rate": formats.number(unit.losses_per_year),
                    "Expected loss": formats.amount(unit.expected_loss()),
                }
            )
        return Card(self.brief(), facts, rows)

    def _units(self, unit: str | Iterable[str] | None) -> tuple[str, ...]:
        if unit is None:
            return ()
        names = list(unit) if isinstance(unit, Iterable) and not isinstance(unit, str) else [unit]
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError("unit takes a unit's name, or a list of them. Leave it out for all.")
        return self.lda.override_scope(map(str, names), "unit")

    def _with(self, new: Override) -> FittedModel:
        return FittedModel(self._unforced, (*self.overrides, new))

    # The choices.

    @cached_property
    def lda(self) -> LDA:
        """The losses and choices, with any distribution that an override forces."""
        return _forced(self._unforced, self.overrides)

    @property
    def study(self) -> Study:
        """Every choice, with its default filled in."""
        return self.lda.study

    @property
    def level(self) -> float:
        """The confidence level of capital at risk."""
        return self.study.capital.level

    @property
    def money(self) -> formats.Money:
        """Writes an amount in the losses' currency."""
        return self.lda.money

    @property
    def fits(self) -> Fits:
        """The candidate distributions, each fitted when it is first asked for."""
        return self.lda.fits

    def workers(self, task: str) -> Workers:
        """The threads or the cluster, reporting progress under the name `task`."""
        return self.fits.workers(task)

    # From the fits to the model.

    @cached_property
    def unit_fits(self) -> dict[str, UnitFit]:
        """The frequency and severity chosen for each fitted unit."""
        return {name: self.fits.chosen(unit) for name, unit in self.lda.fitted_units.items()}

    @cached_property
    def builder(self) -> UnitBuilder:
        """Applies this model's scores, overrides and caps to any fit."""
        scores = self.study.environment
        return UnitBuilder(
            scores=self.lda.unit_factors,
            adjusts=scores.adjusts if scores else "capital",
            scalings=[one for one in self.overrides if isinstance(one, Scaling)],
            caps={name: cap.amount for name, cap in self.lda.caps.items()},
        )

    @cached_property
    def stages(self) -> dict[StageId, Stage]:
        """The model as each source of information is added, with its units still independent."""
        return self.builder.stages(self.unit_fits, self.lda.scenarios)

    @property
    def independent(self) -> Model:
        """The model before its units are joined."""
        return list(self.stages.values())[-1].model

    @cached_property
    def recorded(self) -> Model:
        """The model of the losses that the bank records, before any override scales it."""
        fits = self.unit_fits.values()
        fitted = (
            model_unit(one.unit, one.frequency, one.severity.distribution, recorded=True)
            for one in fits
        )
        return Model((*fitted, *(one.unit for one in self.lda.scenarios if one.stands_in)))

    @cached_property
    def top_down(self) -> Model | None:
        """All losses as one unit, for a bottom-up study to be compared with."""
        if not self.lda.bottom_up:
            return None
        whole = self.fits.chosen(self.lda.whole)
        return Model((model_unit(whole.unit, whole.frequency, whole.severity.distribution),))

    @property
    def averages_tails(self) -> bool:
        """Whether any unit's severity is a Bayesian model average."""
        return any(unit.severity.is_averaged for unit in self.lda.fitted_units.values())

    @property
    def parts(self) -> list[str]:
        """The names of the parts between which there is dependence."""
        return list(self.independent.parts())

    @cached_property
    def correlations(self) -> dict[Basis, Correlations]:
        """The correlations between the parts, of annual losses and of counts."""
        lda = self.lda
        return diversification.correlations(
            self.study.dependence,
            self.parts,
            {name: unit.losses for name, unit in lda.units_of_measure.items()},
            lda.common_window,
            lda.parts_named,
            lda.history.finest_period == "year",
            lda.history.coverage,
        )

    @cached_property
    def _joined(self) -> Model:
        if len(self.parts) == 1:
            return self.independent
        study = self.study
        dependence = diversification.dependence(
            study.dependence, self.correlations, study.simulation
        )
        return self.independent.under(dependence)

    @cached_property
    def model(self) -> Model:
        """The distributions and their dependence, as a model file has them."""
        return self._with_years(lambda: self.simulation.years)

    def _with_years(self, years: Callable[[], int]) -> Model:
        """A copula states the years that its precision turned out to need."""
        dependence = self._joined.dependence
        if not (dependence.is_copula and self.study.simulation.precision):
            return self._joined
        return self._joined.under(replace(dependence, years=years()))

    # From the model to capital.

    @cached_property
    def simulation(self) -> Simulated:
        """The simulated years."""
        workers = self.workers("simulating")
        return total.simulate(self._joined, self.study.simulation, self.level, workers)

    @property
    def engine(self) -> str:
        """The one whose quantiles are reported."""
        is_copula = self._joined.dependence.is_copula
        return "monte_carlo" if is_copula else self.study.simulation.headline

    def estimate(self, level: float) -> Estimate:
        """The risk measures at a `level`: by the FFT, or from a copula's simulation."""
        if self._joined.dependence.is_copula:
            return self.simulation.estimate(level)
        return total.estimate(self.model, level)

    def quantile(self, level: float) -> Band:
        """The quantile at a `level` by the headline engine, with its numerical error."""
        if self.engine == "monte_carlo":
            return self.simulation.estimate(level).var
        return self.estimate(level).var

    @cached_property
    def capital_band(self) -> Band:
        """Capital at risk, with the limits of its numerical error."""
        return self.quantile(self.level)

    @cached_property
    def measures(self) -> RiskMeasures:
        """The quantiles are the headline engine's, and the means are those of `estimate`."""
        levels = self.study.capital.levels
        car, appetite = (self.quantile(level).value for level in levels)
        means = RiskMeasures.of(*map(self.estimate, levels))
        return replace(means, car=car, risk_appetite=appetite)

    @cached_property
    def capital_by_level(self) -> pd.DataFrame | None:
        """Capital at each level that the study tabulates."""
        levels = self.study.capital.table_levels(len(self.parts))
        return in_total(map(self.estimate, levels)) if levels else None

    @cached_property
    def capital_by_dependence(self) -> pd.DataFrame | None:
        """Capital under each way of joining the parts, if there are several."""
        if len(self.parts) == 1:
            return None
        study = self.study
        others = diversification.alternatives(
            self.model, study.dependence, self.correlations, study.simulation
        )
        return diversification.side_by_side(
            self.model, self.estimate(self.level), others, self.workers("simulating")
        )

    @cached_property
    def capital_by_stage(self) -> dict[str, float]:
        """Capital as each source of information is added, by the stage's id."""
        *earlier, last = self.stages
        capital: dict[str, float] = {}
        for stage in earlier:
            model = self.stages[stage].model.under(self.model.dependence)
            estimate = total.estimate(model, self.level, workers=self.workers("simulating"))
            capital[stage] = estimate.var.value
        car = self.measures.car
        capital[last] = self.estimate(self.level).var.value if earlier else car
        if capital[last] != car:  # Sampling noise must not pass for the last source's effect.
            capital[SIMULATED] = car
        return capital

    # From capital to the cells, and to the adjusted capital.

    @cached_property
    def unit_shares(self) -> UnitShares | None:
        """Each part's share of capital under each method, if there are several parts."""
        workers = self.workers("sharing among units")
        return unit_shares(self.model, self.measures, self.study.capital, workers)

    @cached_property
    def split(self) -> Split | None:
        """How parts share capital with their scenarios, if any must."""
        return self.lda.split(self.model, self.workers("measuring cells"))

    @cached_property
    def cells_alone(self) -> pd.DataFrame:
        """The risk measures that each cell would have by itself."""
        if self.split:
            return self.split.observed
        return self.lda.measure_cells(self.workers("measuring cells"))

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The risk measures allocated to each cell."""
        method = self.study.allocation.method
        return to_cells(
            self.measures, self.unit_shares, method, self.lda.cells, self.cells_alone, self.split
        )

    @property
    def policies(self) -> list[PolicyCover]:
        """Each insurance policy, with the parts that it covers."""
        settings = self.study.insurance
        return covers(settings, self.parts, self.lda.parts_named) if settings else []

    @cached_property
    def relief(self) -> insurance.Relief | None:
        """What the policies would take off capital, before the cap on that."""
        if not self.study.insurance:
            return None
        return insurance.relief(
            self.model,
            self.policies,
            self.measures.car,
            self.level,
            self.study.simulation,
            self.workers("simulating insurance"),
        )

    @cached_property
    def adjustments(self) -> Adjustments:
        """From capital at risk to the adjusted capital: expected loss, scores and insurance."""
        study, steps = self.study, Adjustments(self.measures.car)
        if study.capital.basis == "unexpected_loss":
            steps = replace(steps, provided=self.measures.expected_loss)
        factors = self.lda.capital_factors
        if factors is not None:
            steps = steps.with_scores(self.cells, factors)
        if study.insurance and self.relief:
            steps = replace(steps, offered=self.relief.amount.value, cap=study.insurance.cap)
        return steps

    @property
    def steps(self) -> list[dict[str, Any]]:
        """The `title` of each stage and adjustment, and the capital, `car`, after it."""
        titles: dict[str, str] = {name: stage.title for name, stage in self.stages.items()}
        titles[SIMULATED] = "By Monte Carlo, in place of the FFT"
        stages = {titles[name]: car for name, car in self.capital_by_stage.items()}
        return self.adjustments.steps(stages)

    # Variants of the model.

    @cached_property
    def final_stage(self) -> Stage:
        """The model together with its fits, from which its variants are built."""
        scenarios = list(self.stages.values())[-1].scenarios
        return Stage(self.model, self.unit_fits, self.builder, scenarios=scenarios)

    @cached_property
    def coarse_capital(self) -> CoarseCapital:
        """A quick approximation to the capital of a model that is like this one."""
        return CoarseCapital(self.model, self.level, self.measures.car)

    @cached_property
    def variants(self) -> Variants:
        """Makes the sensitivity cases."""
        history = self.lda.history
        return Variants(
            self.final_stage, self.coarse_capital, history.start, history.end, self.money
        )

    @property
    def uncapped_car(self) -> float:
        """Capital at risk with every cap on a single loss lifted."""
        if "cap" not in self.stages:
            return self.measures.car
        before, after = (self.capital_by_stage[stage] for stage in list(self.stages)[-2:])
        return self.measures.car * before / after if after else before

    def capital_under_caps(self, caps: Mapping[str, float]) -> float:
        """Capital if these `caps`, by part and none lower, took the place of the study's."""
        units = list(self.stages.values())[-2].model.units
        model = replace(self.model, units=tuple(map(UnitBuilder(caps=caps).capped, units)))
        return min(self.coarse_capital.exactly(model), self.uncapped_car)

    @cached_property
    def prudent_car(self) -> float:
        """Capital at risk with a margin for estimation error."""
        return prudent_capital(self.final_stage, self.coarse_capital)

    @cached_property
    def _interval(self) -> Interval:
        return capital_interval(self.final_stage, self.coarse_capital, self.study.sensitivity)

    @cached_property
    def interval_given_form(self) -> Interval:
        """The interval if each unit's most probable tail were known to be right."""
        if not self.averages_tails:
            return self.interval()
        settings = self.study.sensitivity
        return capital_interval(self.final_stage, self.coarse_capital, settings, given_form=True)

    @cached_property
    def interval_by_stage(self) -> dict[StageId, Interval]:
        """The interval as each source of information is added."""
        *earlier, last = self.stages
        intervals = {}
        for name in earlier:
            stage = self.stages[name]
            stage = replace(stage, model=stage.model.under(self.model.dependence))
            coarse = CoarseCapital(stage.model, self.level, self.capital_by_stage[name])
            intervals[name] = capital_interval(stage, coarse, self.study.sensitivity)
        intervals[last] = self.interval()
        return intervals

    @cached_property
    def capital_by_cascade(self) -> float:
        """Capital had González's cascade selected the severities that are model averages."""
        selected = {
            name: replace(self.fits.chosen(by_cascade(fit.unit)), unit=fit.unit)
            for name, fit in self.unit_fits.items()
            if fit.severity.tails
        }
        return self.coarse_capital.exactly(self.final_stage.rebuilt(selected))

    # What a run keeps.

    def record(self) -> dict[str, Any]:
        """The model and its capital, in JSON's types."""
        return {
            "model": self.model.spec(),
            "engine": self.engine,
            "band": list(self.capital_band),
            "measures": asdict(self.measures),
            "adjustments": asdict(self.adjustments),
            "adjusted_car": self.adjustments.adjusted_car,
            "prudent_car": self.prudent_car,
            "stages": self.capital_by_stage,
            "steps": self.steps,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take over what the simulation chapter `saved`, so as not to simulate again."""
        published = saved.get("published", {})
        figures = {
            "model": self._with_years(lambda: saved["model"]["dependence"]["years"]),
            "capital_band": Band(*saved["band"]),
            "measures": RiskMeasures(**saved["measures"]),
            "adjustments": Adjustments(**saved["adjustments"]),
            "capital_by_stage": saved["stages"],
            "prudent_car": saved["prudent_car"],
        }
        if "levels" in published:
            figures["capital_by_level"] = pd.DataFrame(published["levels"])
        if "dependence" in published:
            figures["capital_by_dependence"] = pd.DataFrame(published["dependence"]["methods"])
        vars(self).update(figures)

    def published_overrides(self) -> dict[str, Any]:
        """For `results.json`, which has the key only if there are any."""
        specs = [one.model_dump(mode="json") for one in self.overrides]
        return {"overrides": specs} if specs else {}


def _forced(lda: LDA, overrides: Iterable[Override]) -> LDA:
    for override in overrides:
        if isinstance(override, Forcing):
            lda = lda.forced(override)
    return lda


def _in_a_word(severity: ChosenSeverity) -> str:
    return "weighed tails" if severity.tails else outline(severity.distribution.spec())
