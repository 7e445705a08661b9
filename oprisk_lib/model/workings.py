"""The steps from one model's fits to its capital. Each is taken when first needed, and once."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib.aggregation import Band, Estimate, Model, total
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.aggregation.correlation import Correlations
from oprisk_lib.aggregation.settings import Basis
from oprisk_lib.capital import RiskMeasures, diversification, insurance
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.contributions import Split, UnitShares, to_cells, unit_shares
from oprisk_lib.capital.measures import in_total
from oprisk_lib.capital.policies import Cover, covers
from oprisk_lib.data import LossHistory
from oprisk_lib.errors import InputError
from oprisk_lib.formats import Money, listing
from oprisk_lib.model.calibration import Assembly, Calibration, UnitFit
from oprisk_lib.model.fits import Fits, by_cascade
from oprisk_lib.model.interval import Interval, capital_interval
from oprisk_lib.model.overrides import Forcing, Override, Scaling
from oprisk_lib.model.plan import Plan
from oprisk_lib.model.refit import refit
from oprisk_lib.model.study import Study
from oprisk_lib.workers import Workers

if TYPE_CHECKING:  # Simulation loads the compiler, which the FFT does not need.
    from oprisk_lib.aggregation.monte_carlo import Simulated

SIMULATED = "By Monte Carlo, in place of the FFT"


@dataclass(frozen=True, eq=False)
class Workings:
    """Every figure of one model comes from here, so no two of them can disagree.

    `recall` gives what an earlier chapter of a run has recorded of this model's annual loss, so
    that a long simulation is not repeated in every later one. `results` has the one view of each
    kind, so that what a view computes is not repeated either.
    """

    fits: Fits
    overrides: tuple[Override, ...] = ()
    recall: Callable[[], dict[str, Any]] = dict
    results: dict[type, Any] = field(default_factory=dict, init=False, repr=False)

    # The choices.

    @cached_property
    def plan(self) -> Plan:
        plan = self.fits.plan
        for one in self.overrides:
            if isinstance(one, Forcing):
                units = {name: one.apply(unit) for name, unit in plan.units.items()}
                plan = replace(plan, units=units, whole=one.apply(plan.whole))
        return plan

    @property
    def study(self) -> Study:
        return self.plan.study

    @property
    def level(self) -> float:
        return self.study.capital.level

    @property
    def money(self) -> Money:
        return Money(self.plan.history.currency)

    def workers(self, task: str) -> Workers:
        return self.fits.workers(task)

    # From the fits to the model.

    @cached_property
    def unit_fits(self) -> dict[str, UnitFit]:
        return {name: self.fits.chosen(unit) for name, unit in self.plan.fitted.items()}

    @cached_property
    def assembly(self) -> Assembly:
        scores = self.study.environment
        scalings = [one for one in self.overrides if isinstance(one, Scaling)]
        caps = {name: cap.amount for name, cap in self.plan.caps.items()}
        adjusts = scores.adjusts if scores else "capital"
        return Assembly(self.plan.unit_factors, adjusts, scalings, caps)

    @cached_property
    def calibrations(self) -> dict[str, Calibration]:
        return self.assembly.stages(self.unit_fits, self.plan.scenarios)

    @cached_property
    def stages(self) -> dict[str, Model]:
        return {title: one.model for title, one in self.calibrations.items()}

    @property
    def independent(self) -> Model:
        """The model before its units are joined."""
        return list(self.stages.values())[-1]

    @cached_property
    def recorded(self) -> Model:
        """The model of the losses that the bank records, before any override scales it."""
        fits = self.unit_fits.values()
        fitted = (model_unit(one.unit, one.frequency, one.own.law, recorded=True) for one in fits)
        return Model((*fitted, *(one.unit for one in self.plan.scenarios if one.stands_in)))

    @cached_property
    def top_down(self) -> Model | None:
        """All losses as one unit, for a bottom-up study to be compared with."""
        if not self.plan.bottom_up:
            return None
        whole = self.fits.chosen(self.plan.whole)
        return Model((model_unit(whole.unit, whole.frequency, whole.own.law),))

    @property
    def weighs(self) -> bool:
        """Whether any unit's severity comes from weighed tails."""
        return any(unit.severity.weighs for unit in self.plan.fitted.values())

    @property
    def parts(self) -> list[str]:
        return list(self.independent.parts())

    @cached_property
    def correlations(self) -> dict[Basis, Correlations]:
        plan = self.plan
        losses = {name: unit.losses for name, unit in plan.units.items()}
        data = losses, plan.common_window, plan.parts_named, plan.history.finest_period == "year"
        return diversification.correlations(self.study.dependence, self.parts, *data)

    @cached_property
    def _joined(self) -> Model:
        if len(self.parts) == 1:
            return self.independent
        choices = self.study.dependence, self.correlations, self.study.simulation
        return self.independent.under(diversification.dependence(*choices))

    @cached_property
    def model(self) -> Model:
        """With its dependence. A copula states the years that its precision turned out to need."""
        dependence = self._joined.dependence
        if not (dependence.is_copula and self.study.simulation.precision):
            return self._joined
        saved = self.recall()
        years = saved["model"]["dependence"]["years"] if saved else self.simulation.years
        return self._joined.under(replace(dependence, years=years))

    def refitted(self, study: Study, history: LossHistory) -> "Workings":
        """The same units, forms and overrides on other losses, which the `study` names."""
        fits = Fits(replace(self.fits.plan, study=study).on(history), self.fits.workers)
        other = Workings(fits, self.overrides)
        result = refit(self.unit_fits, other.plan.fitted)
        if result.faults:
            name, reason = next(iter(result.faults.items()))
            raise InputError(
                f"{listing(result.faults, 3)} cannot be refitted in the form that was selected. "
                f"{name}: {reason} Give more losses, or refit with reselect=True."
            )
        for name, (fit,) in result.fits.items():
            fits.keep(self.fits, self.plan.units[name], fit)
        return other

    # From the model to capital.

    @cached_property
    def simulation(self) -> "Simulated":
        workers = self.workers("simulating")
        return total.simulate(self._joined, self.study.simulation, self.level, workers)

    @property
    def engine(self) -> str:
        """The one whose quantiles are reported."""
        is_copula = self._joined.dependence.is_copula
        return "monte_carlo" if is_copula else self.study.simulation.headline

    def estimate(self, level: float) -> Estimate:
        """Under the study's dependence: by the FFT, or from the copula's simulation."""
        if self._joined.dependence.is_copula:
            return self.simulation.estimate(level)
        return total.estimate(self.model, level)

    def quantile(self, level: float) -> Band:
        """By the headline engine, with the limits of its numerical error."""
        if self.engine == "monte_carlo":
            return self.simulation.estimate(level).var
        return self.estimate(level).var

    @cached_property
    def band(self) -> Band:
        saved = self.recall()
        return Band(*saved["band"]) if saved else self.quantile(self.level)

    @cached_property
    def measures(self) -> RiskMeasures:
        if saved := self.recall():
            return RiskMeasures(**saved["measures"])
        levels = self.study.capital.levels
        car, appetite = (self.quantile(level).value for level in levels)
        means = RiskMeasures.of(*map(self.estimate, levels))
        return replace(means, car=car, risk_appetite=appetite)

    @cached_property
    def levels(self) -> pd.DataFrame | None:
        """Capital at each level that the study tabulates."""
        if not (wanted := self.study.capital.table_levels(len(self.parts))):
            return None
        if saved := self.recall():
            return pd.DataFrame(saved["published"]["levels"])
        return in_total(map(self.estimate, wanted))

    @cached_property
    def methods(self) -> pd.DataFrame | None:
        """Capital under each dependence."""
        if len(self.parts) == 1:
            return None
        if saved := self.recall():
            return pd.DataFrame(saved["published"]["dependence"]["methods"])
        choices = self.study.dependence, self.correlations, self.study.simulation
        others = diversification.alternatives(self.model, *choices)
        own, workers = self.estimate(self.level), self.workers("simulating")
        return diversification.side_by_side(self.model, own, others, workers)

    @cached_property
    def staged(self) -> dict[str, float]:
        """Capital as each source of information is added."""
        if saved := self.recall():
            steps = {step["title"]: step["car"] for step in saved.get("steps", ())}
            if steps.keys() >= self.stages.keys():
                return {
                    title: steps[title] for title in (*self.stages, SIMULATED) if title in steps
                }
        *earlier, last = self.stages
        staged, car = {}, self.measures.car
        for title in earlier:
            stage = self.stages[title].under(self.model.dependence)
            estimate = total.estimate(stage, self.level, workers=self.workers("simulating"))
            staged[title] = estimate.var.value
        staged[last] = self.estimate(self.level).var.value if earlier else car
        if staged[last] != car:  # Sampling noise must not pass for the last source's effect.
            staged[SIMULATED] = car
        return staged

    # From capital to the cells, and to the adjusted capital.

    @cached_property
    def shares(self) -> UnitShares | None:
        workers = self.workers("sharing among units")
        return unit_shares(self.model, self.measures, self.study.capital, workers)

    @cached_property
    def split(self) -> Split | None:
        return self.plan.split(self.model, self.workers("measuring cells"))

    @cached_property
    def cells_alone(self) -> pd.DataFrame:
        if self.split:
            return self.split.observed
        return self.plan.measure_cells(self.workers("measuring cells"))

    @cached_property
    def cells(self) -> pd.DataFrame:
        method, cells = self.study.allocation.method, self.plan.cells
        return to_cells(self.measures, self.shares, method, cells, self.cells_alone, self.split)

    @property
    def policies(self) -> list[Cover]:
        settings = self.study.insurance
        return covers(settings, self.parts, self.plan.parts_named) if settings else []

    @cached_property
    def relief(self) -> insurance.Relief | None:
        if not self.study.insurance:
            return None
        how = self.level, self.study.simulation, self.workers("simulating insurance")
        return insurance.relief(self.model, self.policies, self.measures.car, *how)

    @cached_property
    def adjustments(self) -> Adjustments:
        if saved := self.recall():
            return Adjustments(**saved["adjustments"])
        study, steps = self.study, Adjustments(self.measures.car)
        if study.capital.basis == "unexpected_loss":
            steps = replace(steps, provided=self.measures.expected_loss)
        if (factors := self.plan.capital_factors) is not None:
            steps = steps.with_scores(self.cells, factors)
        if study.insurance and self.relief:
            steps = replace(steps, offered=self.relief.amount.value, cap=study.insurance.cap)
        return steps

    def record(self) -> dict[str, Any]:
        """The model and its capital, in JSON's types."""
        return {
            "model": self.model.spec(),
            "engine": self.engine,
            "band": list(self.band),
            "measures": asdict(self.measures),
            "adjustments": asdict(self.adjustments),
            "adjusted_car": self.adjustments.adjusted_car,
            "steps": self.adjustments.steps(self.staged),
        }

    def published_overrides(self) -> dict[str, Any]:
        """For `results.json`, which has the key only if there are any."""
        specs = [one.model_dump(mode="json") for one in self.overrides]
        return {"overrides": specs} if specs else {}

    # Variants of the model.

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.model, self.unit_fits, self.assembly)

    @cached_property
    def coarse_capital(self) -> CoarseCapital:
        return CoarseCapital(self.model, self.level, self.measures.car)

    @cached_property
    def interval(self) -> Interval:
        """For parameters, threshold and form together, wherever tails are weighed."""
        return capital_interval(self.calibration, self.coarse_capital, self.study.sensitivity)

    @cached_property
    def interval_given_form(self) -> Interval:
        """As if each unit's tail of the greatest weight were known to be right."""
        if not self.weighs:
            return self.interval
        choices = self.coarse_capital, self.study.sensitivity
        return capital_interval(self.calibration, *choices, given_form=True)

    @cached_property
    def staged_intervals(self) -> dict[str, Interval]:
        """The interval as each source of information is added."""
        *earlier, last = self.calibrations
        intervals = {}
        for title in earlier:
            stage = self.calibrations[title]
            stage = replace(stage, model=stage.model.under(self.model.dependence))
            gauge = CoarseCapital(stage.model, self.level, self.staged[title])
            intervals[title] = capital_interval(stage, gauge, self.study.sensitivity)
        return intervals | {last: self.interval}

    @cached_property
    def by_cascade(self) -> float:
        """Capital had González's cascade selected the severities that are weighed."""
        selected = {
            name: replace(self.fits.chosen(by_cascade(fit.unit)), unit=fit.unit)
            for name, fit in self.unit_fits.items()
            if fit.own.tails
        }
        return self.coarse_capital.exactly(self.calibration.rebuilt(selected))
