"""The engines side by side: the FFT checked against Monte Carlo, Panjer and the single loss."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Band, Estimate, Model, single_loss, total
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.chapters.common import in_words
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    # Monte Carlo and Panjer's recursion load the compiler, which a fit does not need.
    from oprisk_lib.aggregation.monte_carlo import Simulated

ENGINES_DISAGREE = FindingType(
    "engines-disagree",
    topic="capital",
    levels=["serious"],
    when="An engine's range misses the FFT's.",
    advice=(
        "Change the setting simulation.seed and rerun. If they still differ, use neither figure."
    ),
    effect="either",
    articles=["32(a), (b), (c), (f)"],
    assumption="computation",
    summary="Two ways of computing the figure disagree, so it may be wrong.",
    priority=10,
)
NUMERICAL_ERROR = FindingType(
    "numerical-error",
    topic="capital",
    levels=["warning"],
    when=(
        "The FFT's band is over ±0.05%, a simulated headline misses its `precision` (or ±5%), or "
        "the range of insurance relief is over 5% of capital."
    ),
    advice=(
        "Compare the other engines. To narrow Monte Carlo's range, raise the setting "
        "simulation.years."
    ),
    articles=["32(a), (b), (c), (f)", "32(d), (e)"],
    assumption="computation",
)


# Several figures are compared, and a 95% interval would raise a false alarm in one run in six.
ALARM_CONFIDENCE = 0.999
# The relative numerical errors beyond which a figure is reported as imprecise.
WIDE_FFT_BAND = 5e-4
WIDE_SIMULATION_BAND = 0.05

ENGINE_TITLES = {
    "fft": "FFT",
    "monte_carlo": "Monte Carlo",
    "panjer": "Panjer",
    "single_loss": "Single loss",
    "single_loss_plus_mean": "Single loss plus mean",
}
Verdict = Literal["reference", "agrees", "disagrees", "approximation", "not_judged"]


@dataclass(frozen=True)
class EngineComparison:
    """One engine's `figure` for one measure, beside the FFT's, which is the `reference`.

    The two agree if the reference overlaps the `limits`. Those are None if the engine has no
    error bound that can be trusted.
    """

    measure: str
    engine: str
    reference: Band
    figure: Band
    limits: Band | None = None

    @property
    def difference(self) -> float:
        """The relative difference from the FFT's figure. NaN if that is zero or infinite."""
        if self.engine == "fft" or not 0 < self.reference.value < np.inf:
            return np.nan
        return self.figure.value / self.reference.value - 1

    @property
    def agrees(self) -> bool | None:
        """Whether the two agree within their errors, or None if that cannot be decided."""
        if not self.limits:
            return None
        return bool(
            self.limits.low <= self.reference.high and self.reference.low <= self.limits.high
        )

    @property
    def verdict(self) -> Verdict:
        """Whether the two agree, or why they are not compared."""
        if self.limits:
            return "agrees" if self.agrees else "disagrees"
        if self.engine == "fft":
            return "reference"
        return "approximation" if np.isnan(self.figure.low) else "not_judged"

    def record(self) -> dict[str, Any]:
        """Return the row of `engines` in results.json."""
        return {
            "measure": MEASURE_TITLES[self.measure],
            "engine": ENGINE_TITLES[self.engine],
            **self.figure._asdict(),
            "agrees": self.agrees,
        }


class EnginesSection(Result):
    """The methods of `AnnualLoss` that check one engine against another."""

    def engines(self) -> Table:
        """Return each engine's figures beside the FFT's.

        Returns
        -------
        Table
            Indexed by the titles of the `measure` and the `engine`: the `value`, the `low` and
            `high` limits of its numerical error, and whether it `agrees` with the FFT's (None if
            no error bound can decide).
        """
        rows = self._comparisons
        numbers = pd.DataFrame(
            row.record() | {"difference": row.difference, "verdict": row.verdict} for row in rows
        )
        write, scale = self._money.estimates(rows[0].figure.value, 5)
        note = (
            f"Amounts in {scale}. Low and high bound the numerical error: the grid's for the FFT "
            "and Panjer, and a 95% interval for Monte Carlo. The FFT's expected loss is analytic."
        )
        if any(row.verdict == "not_judged" for row in rows):
            note += (
                " Simulated means are not judged, as the tail is too heavy or the years too few "
                "for their standard errors to be trusted."
            )
        return Table(
            numbers.set_index(["measure", "engine"]),
            columns={
                "measure": "Measure",
                "engine": "Engine",
                "value": Column("Figure", write),
                "low": Column("Low", write),
                "high": Column("High", write),
                "difference": Column(
                    "Against FFT", partial(formats.change, decimals=2), kind="change"
                ),
                "verdict": Column("Verdict", label=in_words),
            },
            note=note,
            print_only=["difference", "verdict"],
        )

    def describe_engines(self) -> str:
        """Return sentences on how the engines were compared, and whether they agree."""
        from oprisk_lib.aggregation import panjer

        dependence = self._fitted.model.dependence
        sentences = []
        if dependence.is_copula:
            sentences.append(
                "The FFT cannot compute a copula, so the engines are compared on independent units."
            )
        elif dependence.is_formula:
            sentences.append(
                f"Each engine computes the units one by one, and joins them by {dependence.phrase}."
            )
        gap = next(row.difference for row in self._comparisons if row.engine == "monte_carlo")
        agree = all(row.verdict != "disagrees" for row in self._comparisons)
        sentences.append(
            f"The engines {'agree within' if agree else 'disagree beyond'} their stated errors. "
            f"Monte Carlo's capital differs from the FFT's by {formats.change(gap, 2)}."
        )
        obstacle = panjer.obstacle(self._compared_model)
        if obstacle:
            sentences.append(f"Panjer's recursion is left out: {obstacle}.")
        return " ".join(sentences)

    def describe_simulation(self) -> str:
        """Return sentences on the size of the simulation, and on where each measure comes from."""
        fitted = self._fitted
        years = self._compared_simulation.years
        source = "the FFT" if fitted.engine == "fft" else "this simulation"
        shortfall = "shortfall"
        if self._is_copula:
            source = f"a second simulation, of {fitted.simulation.years:,} years under the copula"
            shortfall = "the far tail's part of the shortfall"
        return (
            f"The simulation covers {years:,} years with seed {fitted.study.simulation.seed}: "
            f"about {formats.amount(years * fitted.model.losses_per_year, 2)} losses. The headline "
            f"quantiles come from {source}. Expected loss and {shortfall} come from the "
            "distributions, as a simulation tends to understate a heavy tail's mean."
        )

    def plot_convergence(self) -> Figure:
        """Plot simulated capital and its 95% interval as the years add up, against the FFT's."""
        level = self._fitted.level
        exact = total.estimate(self._compared_model, level).var.value
        simulation = self._compared_simulation
        size = simulation.years
        years = np.unique(np.geomspace(min(1000, size / 10), size, 25).round().astype(int))
        value, low, high = np.array([simulation.first(n).estimate(level).var for n in years]).T
        reach = max(np.abs(value - exact).max(), 4 * (value[-1] - low[-1])) * 1.2 or 1
        top = exact + reach
        logs = np.log10(years)

        figure, axes = style.new_figure(2.3)
        axes.fill_between(logs, low, np.minimum(high, top), color=style.FILL, label="95% interval")
        axes.plot(logs, value, color=style.NAVY, marker=".", label="Monte Carlo")
        axes.axhline(exact, label="FFT", color=style.RED, linestyle="--")
        axes.set(ylim=(max(exact - reach, 0), top), xlim=logs[[0, -1]])
        style.log_axis(axes.xaxis, "Years simulated, log scale")
        style.amount_axis(axes.yaxis, style.in_money("Capital at risk", self._money))
        style.legend(figure, axes)
        return figure

    @property
    def compared_on(self) -> str:
        """The end of a caption, which says so if the engines are compared on independent units."""
        return ", for independent units" if self._is_copula else ""

    @property
    def _is_copula(self) -> bool:
        return self._fitted.model.dependence.is_copula

    @property
    def _compared_model(self) -> Model:
        """The FFT cannot join units by a copula, so independent units are then compared."""
        return self._fitted.independent if self._is_copula else self._fitted.model

    @cached_property
    def _compared_simulation(self) -> Simulated:
        fitted = self._fitted
        if not self._is_copula:
            return fitted.simulation
        workers = fitted.workers("simulating")
        return total.simulate(fitted.independent, fitted.study.simulation, fitted.level, workers)

    @cached_property
    def _comparisons(self) -> list[EngineComparison]:
        exact = total.estimates(self._compared_model, self._fitted.study.capital.levels)
        return reconcile(self._compared_model, exact, self._compared_simulation)


def reconcile(model: Model, exact: list[Estimate], simulation: Simulated) -> list[EngineComparison]:
    """Compare every engine with `exact`, the FFT's estimates at the capital and appetite levels."""
    from oprisk_lib.aggregation import panjer

    rows = []
    for measure, estimate in zip(("car", "risk_appetite"), exact, strict=True):
        level = estimate.level
        compare = partial(EngineComparison, measure, reference=estimate.var)
        simulated = simulation.estimate(level).var
        limits = simulation.estimate(level, ALARM_CONFIDENCE).var
        rows.append(compare("fft", figure=estimate.var))
        rows.append(compare("monte_carlo", figure=simulated, limits=limits))
        if not panjer.obstacle(model):
            recursion = panjer.estimate(model, level).var
            rows.append(compare("panjer", figure=recursion, limits=recursion))
        if measure == "car":
            for name, mean_corrected in (("single_loss", False), ("single_loss_plus_mean", True)):
                engine = partial(single_loss.estimate, mean_corrected=mean_corrected)
                rows.append(compare(name, figure=total.by_engine(engine, model, level).var))

    at_capital = exact[0]
    sampled = simulation.estimate(at_capital.level)
    alarms = simulation.estimate(at_capital.level, ALARM_CONFIDENCE)
    is_judged = _means_are_normal(model, simulation.years, at_capital.level)
    for measure in ("expected_loss", "expected_shortfall"):
        reference = getattr(at_capital, measure)
        bounds = getattr(alarms, measure) if is_judged else None
        rows.append(EngineComparison(measure, "fft", reference, reference))
        rows.append(
            EngineComparison(measure, "monte_carlo", reference, getattr(sampled, measure), bounds)
        )
    return rows


def _means_are_normal(model: Model, years: int, level: float) -> bool:
    """Whether the tail is light enough, where the largest draws fall, to trust a standard error."""
    for unit in model.units:
        if not unit.losses_per_year:
            continue
        rarest = min(1 / (years * unit.losses_per_year), 0.1)
        far, further = unit.severity.isf([rarest, rarest / 10])
        if np.log10(further / far) > 1 / 3:  # Locally, the tail has no third moment.
            return False
    return bool(np.isfinite(model.expected_loss()) and years * (1 - level) >= 500)


def engine_findings(
    comparisons: list[EngineComparison], settings: SimulationSettings, money: Money
) -> list[Finding]:
    """Report engines that disagree with the FFT, and a capital figure that is imprecise."""
    found = []
    gaps = [
        f"{MEASURE_TITLES[row.measure].lower()} by {ENGINE_TITLES[row.engine]} "
        f"({formats.change(row.difference, 2)})"
        for row in comparisons
        if row.verdict == "disagrees"
    ]
    if gaps:
        message = (
            "These figures differ from the FFT's by more than the stated errors allow: "
            f"{formats.listing(gaps)}."
        )
        found.append(Finding.of(ENGINES_DISAGREE, message))
    usual = WIDE_SIMULATION_BAND if settings.headline == "monte_carlo" else np.inf
    for engine, limit in (("fft", WIDE_FFT_BAND), ("monte_carlo", settings.precision or usual)):
        capital = next(row.figure for row in comparisons if row.engine == engine)
        if capital.precision > limit:
            message = (
                f"The {ENGINE_TITLES[engine]} engine places capital only between "
                f"{money(capital.low)} and {money(capital.high)}."
            )
            found.append(Finding.of(NUMERICAL_ERROR, message))
    return found
