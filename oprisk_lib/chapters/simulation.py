"""Capital, and how it comes about: dependence, levels, insurance, and the engines side by side."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, conversion, fft, total
from oprisk_lib.aggregation.correlation import Correlations
from oprisk_lib.capital import RiskMeasures, diversification, insurance
from oprisk_lib.capital.measures import by_unit
from oprisk_lib.chapters.choices import override_findings
from oprisk_lib.findings import Finding
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.sentences import capital as sentences
from oprisk_lib.report.tables import aggregation
from oprisk_lib.report.tables import capital as tables
from oprisk_lib.representation import Card
from oprisk_lib.validation import capital as checks
from oprisk_lib.validation.sources import stage_findings
from oprisk_lib.validation.units import approach_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from oprisk_lib.aggregation.monte_carlo import Simulated


@dataclass(frozen=True)
class Capital(RiskMeasures):
    """The risk measures of the coming year's loss.

    Attributes
    ----------
    car
        Capital at risk: the value at risk, or quantile, at `level`.
    risk_appetite
        The quantile at the lower `capital.appetite_level`.
    expected_loss, unexpected_loss
        The mean, and capital at risk less the mean.
    expected_shortfall
        The mean loss of the years beyond capital at risk.
    adjusted_car
        Capital at risk after any deduction of expected loss, scores on capital and insurance.
    """

    _fitted: FittedModel = field(compare=False)

    @property
    def level(self) -> float:
        return self._fitted.level

    @property
    def adjusted_car(self) -> float:
        return self._fitted.adjustments.adjusted_car

    def as_dict(self) -> dict[str, float]:
        return self._fitted.measures.as_dict() | {"adjusted_car": self.adjusted_car}

    def brief(self) -> str:
        return f"Capital at risk at {formats.level(self.level)}: {self._fitted.money(self.car)}"

    def card(self) -> Card:
        adjusted = {"Measure": "Adjusted capital", "Attribute": "adjusted_car"}
        rows = [*super().card().rows, adjusted | {"Amount": formats.amount(self.adjusted_car)}]
        return Card(self.brief(), {}, rows)


class AnnualLoss(Result):
    """The distribution of a year's total loss, and the steps from it to the adjusted capital.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> losses = read_losses(example_table(), threshold=10_000)
    >>> annual = LDA(losses, capital={"more_levels": [0.99]}).fit().annual_loss()
    >>> annual.levels().index.tolist()
    [0.99, 0.999]
    """

    def measures(self) -> pd.DataFrame:
        """Each risk measure's `amount`."""
        work, measures = self._fitted, self._fitted.measures
        assert measures.car <= measures.expected_shortfall or work.engine == "monte_carlo"
        # The square-root formula is no distribution's quantile, so it need not rise with the level.
        is_ordered = 0 <= measures.risk_appetite <= measures.car * (1 + 2 * fft.TOLERANCE)
        assert is_ordered or work.model.dependence.method == "square_root"
        numbers = pd.Series(measures.as_dict()).rename_axis("measure").to_frame("amount")
        return ResultFrame(tables.measures(measures, work.study.capital, self._money), numbers)

    def plot_distribution(self) -> "Figure | None":
        """The simulated years with each measure marked. The square-root formula has none."""
        work = self._fitted
        if work.model.dependence.method == "square_root":
            return None
        return figures.capital.annual_loss(work.model, work.simulation, work.measures, self._money)

    def correlations(self) -> pd.DataFrame | None:
        """The correlations between the units, after any repair."""
        used = self._correlations
        return pd.DataFrame(used.matrix.copy(), used.names, used.names) if used else None

    def loss_correlations(self) -> pd.DataFrame | None:
        """Under `dependence.on: counts`, the correlations of annual losses that those imply."""
        used = self._correlations
        if not used or self._fitted.study.dependence.on != "counts":
            return None
        matrix = conversion.loss_correlations(self._fitted.model, used.matrix)
        return pd.DataFrame(matrix, used.names, used.names)

    def plot_correlations(self) -> "Figure | None":
        """The same as a heat map, unless they are all alike."""
        used = self._correlations
        varies = used and used.pairs.min() < used.pairs.max()
        return figures.capital.correlations(used) if used and varies else None

    def by_dependence(self) -> pd.DataFrame | None:
        """Capital under each way of joining the units, with its numerical error."""
        if (methods := self._fitted.capital_by_dependence) is None:
            return None
        return ResultFrame(aggregation.methods(methods, self._money), methods.set_index("title"))

    def levels(self) -> pd.DataFrame | None:
        """Capital at each of `capital.more_levels`, or at the usual ones for several units."""
        if (table := self._fitted.capital_by_level) is None:
            return None
        printed = aggregation.levels(table, self._fitted.level, self._money)
        return ResultFrame(printed, table.set_index("level"))

    def levels_by_unit(self) -> pd.DataFrame | None:
        """The same for each unit by itself."""
        if (table := self._alone) is None:
            return None
        printed = aggregation.levels_by_unit(table, self._fitted.level, self._money)
        return ResultFrame(printed, table.set_index(["unit", "level"]))

    def against_top_down(self) -> pd.DataFrame | None:
        """A bottom-up model beside all losses as one unit, both on the internal history alone."""
        if (both := self._both) is None:
            return None
        return ResultFrame(aggregation.top_down(both, self._money), both.set_index("title"))

    def policies(self) -> pd.DataFrame | None:
        """The layers of the insurance policies, in the order in which they pay."""
        policies = self._fitted.policies
        return ResultFrame(aggregation.policies(policies, self._money)) if policies else None

    def insurance(self) -> pd.DataFrame | None:
        """Capital gross of insurance, the relief before and after its cap, and capital net."""
        if not (relief := self._fitted.relief):
            return None
        steps = self._fitted.adjustments
        numbers = (
            pd.Series(insurance.record(relief, steps)).rename_axis("figure").to_frame("amount")
        )
        return ResultFrame(aggregation.gross_and_net(steps, self._money), numbers)

    def steps(self) -> pd.DataFrame | None:
        """Capital as each source, override and adjustment is added, if there is more than one."""
        staged = self._fitted.capital_by_stage
        if len(steps := self._fitted.steps) == 1:
            return None
        printed = aggregation.steps(steps, len(staged), self._money)
        return ResultFrame(printed, pd.DataFrame(steps).set_index("title"))

    def engines(self) -> pd.DataFrame:
        """Each engine's figures, their numerical error, and whether it `agrees` with the FFT."""
        numbers = pd.DataFrame(row.as_dict() for row in self._comparisons)
        printed = tables.engines(self._comparisons, self._money)
        return ResultFrame(printed, numbers.set_index(["measure", "engine"]))

    def plot_convergence(self) -> "Figure":
        """Simulated capital as the years add up, against the FFT's."""
        exact = total.estimate(self._checked, self._fitted.level)
        return figures.capital.convergence(self._check, exact, self._money)

    @property
    def joined_by(self) -> str:
        """For a caption: how several units are joined, as in ", by the sum of quantiles"."""
        return f", by {self._fitted.model.dependence.phrase}" if self._correlations else ""

    @property
    def compared_on(self) -> str:
        """For a caption: the engines meet on independent units if a copula joins them."""
        return ", for independent units" if self._is_copula else ""

    def describe_tolerance(self) -> str:
        return sentences.tolerance(self._fitted.measures)

    def describe_dependence(self) -> str:
        work, used = self._fitted, self._correlations
        if not used:
            if work.study.dependence.method == "sum":
                return ""
            return (
                "This model has only one unit, so the study's choice of dependence has no effect."
            )
        dependence, with_losses = work.model.dependence, len(work.lda.units_of_measure)
        which = ""
        if unrecorded := len(work.parts) - with_losses:
            which = f" ({with_losses} with losses, {unrecorded} of scenarios alone)"
        text = [
            f"The study joins its {len(work.parts)} units{which} by {dependence.phrase}.",
            sentences.source(used, work.study.dependence.on),
            sentences.repair(used),
        ]
        if work.study.dependence.on == "counts":
            text.append(sentences.conversion(work.model, used))
        if not dependence.has_correlations:
            text.append("The correlations bear only on the methods shown for comparison.")
        if work.lda.history.finest_period == "year" and used.estimator:
            text.append(
                "The losses are dated only to the year, so they cannot be placed in quarters."
            )
        return " ".join(text)

    def describe_simulation(self) -> str:
        work, years = self._fitted, self._check.years
        source = "the FFT" if work.engine == "fft" else "this simulation"
        if self._is_copula:
            source = f"a second simulation, of {work.simulation.years:,} years under the copula"
        shortfall = "the far tail's part of the shortfall" if self._is_copula else "shortfall"
        return (
            f"The simulation covers {years:,} years with seed {work.study.simulation.seed}: about "
            f"{formats.amount(years * work.model.losses_per_year, 2)} losses. The headline "
            f"quantiles come from {source}. Expected loss and {shortfall} come from the "
            "distributions, as a simulation tends to understate a heavy tail's mean."
        )

    def describe_methods(self) -> str:
        methods, used, money = self._fitted.capital_by_dependence, self._correlations, self._money
        if methods is None or not used:
            return ""
        text = (
            f"Capital runs from {money(methods['car'].min())} to {money(methods['car'].max())} by "
            "the choice of method alone. The t copula has "
            f"{self._fitted.study.dependence.degrees_of_freedom:g} degrees of freedom."
        )
        if used.estimator and len(used.unmeasured) < len(used.names):
            text += " Each copula takes the correlations estimated on its own basis."
        return text

    def describe_top_down(self) -> str:
        if self._both is None:
            return ""
        top, bottom = map(self._money, self._both["car"].iloc[:2])
        return f"On that history, top-down capital is {top} and bottom-up capital {bottom}."

    def describe_insurance(self) -> str:
        relief = self._fitted.relief
        return sentences.relief(relief, self._fitted.adjustments, self._money) if relief else ""

    def describe_steps(self) -> str:
        if len(self._fitted.stages) == 1 or not self._is_copula:
            return ""
        return "Each model is simulated from the same ranks. " + (
            "The losses drawn differ, so a change smaller than capital's interval may be chance."
            if self._fitted.model.dependence.on == "counts"
            else "The changes are therefore more certain than the figures themselves."
        )

    def describe_engines(self) -> str:
        from oprisk_lib.aggregation import panjer

        dependence, rows, text = self._fitted.model.dependence, self._comparisons, []
        if dependence.is_copula:
            text.append(
                "The FFT cannot compute a copula, so the engines are compared on independent units."
            )
        elif dependence.is_formula:
            text.append(
                f"Each engine computes the units one by one, and joins them by {dependence.phrase}."
            )
        gap = next(row.difference for row in rows if row.engine == "Monte Carlo")
        agree = all(row.agrees is not False for row in rows)
        text.append(
            f"The engines {'agree within' if agree else 'disagree beyond'} their stated errors. "
            f"Monte Carlo's capital differs from the FFT's by {formats.change(gap, 2)}."
        )
        if reason := panjer.obstacle(self._checked):
            text.append(f"Panjer's recursion is left out: {reason}.")
        return " ".join(text)

    def brief(self) -> str:
        return f"Annual loss of {formats.plural(len(self._fitted.parts), 'unit')}{self.joined_by}"

    def card(self) -> Card:
        return Card(self.brief(), {}, self._fitted.measures.card().rows)

    @property
    def _is_copula(self) -> bool:
        return self._fitted.model.dependence.is_copula

    @property
    def _correlations(self) -> Correlations | None:
        work = self._fitted
        return work.correlations[work.study.dependence.on] if len(work.parts) > 1 else None

    @property
    def _checked(self) -> Model:
        """The FFT cannot join units by a copula, so the engines then meet on independent ones."""
        return self._fitted.independent if self._is_copula else self._fitted.model

    @cached_property
    def _check(self) -> "Simulated":
        work = self._fitted
        if not self._is_copula:
            return work.simulation
        workers = work.workers("simulating")
        return total.simulate(self._checked, work.study.simulation, work.level, workers)

    @cached_property
    def _comparisons(self) -> list[checks.Comparison]:
        exact = total.estimates(self._checked, self._fitted.study.capital.levels)
        return checks.reconcile(self._checked, exact, self._check)

    @cached_property
    def _alone(self) -> pd.DataFrame | None:
        work = self._fitted
        levels = work.study.capital.table_levels(len(work.parts))
        return by_unit(work.model, levels) if len(work.parts) > 1 else None

    @cached_property
    def _both(self) -> pd.DataFrame | None:
        work = self._fitted
        if not work.top_down:
            return None
        history, *later = (stage.model for stage in work.stages.values())
        known = None if later else work.estimate(work.level)
        bottom_up, workers = history.under(work.model.dependence), work.workers("simulating")
        return diversification.against_top_down(
            work.top_down, bottom_up, work.level, known, workers
        )

    def _findings(self) -> Iterator[Finding]:
        work, money, settings = self._fitted, self._money, self._fitted.study.simulation
        yield from override_findings(work.overrides)
        if self._correlations and work.capital_by_dependence is not None:
            yield from checks.correlation_findings(self._correlations, work.model.dependence)
            yield from checks.method_findings(work.capital_by_dependence, settings.precision, money)
        if self._both is not None:
            history = work.stages["internal"].model
            independent = total.estimate(history, work.level).var.value
            yield from approach_findings(self._both["car"].iloc[0], independent, money)
        yield from checks.step_findings(work.adjustments, work.relief, money)
        yield from stage_findings(work.capital_by_stage, money)
        yield from checks.engine_findings(self._comparisons, settings, money)

    def _record(self) -> dict[str, Any]:
        work, published = self._fitted, self._fitted.published_overrides()
        if self._correlations and work.capital_by_dependence is not None:
            published["dependence"] = diversification.record(
                work.capital_by_dependence, self._correlations
            )
        tabled = {
            "levels": work.capital_by_level,
            "stand_alone": self._alone,
            "top_down": self._both,
        }
        published |= {key: one.to_dict("records") for key, one in tabled.items() if one is not None}
        if work.relief:
            published["insurance"] = insurance.record(work.relief, work.adjustments)
        engines = [row.as_dict() for row in self._comparisons]
        return work.record() | {"engines": engines, "published": published}
