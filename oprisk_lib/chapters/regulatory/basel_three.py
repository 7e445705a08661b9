"""Basel III and CRR3: from the business indicator to capital, and the loss component."""

from collections.abc import Iterator
from functools import cached_property

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital import basel
from oprisk_lib.capital.basel import BaselThree, span
from oprisk_lib.chapters.regulatory.income import IncomeSection
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import days_of_year
from oprisk_lib.data.recorded import segment_times
from oprisk_lib.data.timeline import Timeline
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Money
from oprisk_lib.reading.text import quote
from oprisk_lib.report import Column, Table

LOSS_COMPONENT_YEARS = FindingType(
    "loss-component-years",
    topic="regulatory",
    levels=["note", "warning"],
    when="There are fewer than ten complete years.",
    advice="Lengthen the window if the data allow.",
    effect="none",
)
LOSS_COMPONENT_EVENTS_EXCLUDED = FindingType(
    "loss-component-events-excluded",
    topic="regulatory",
    levels=["warning"],
    when="`regulatory.exclusions` leaves events out of the annual losses.",
    advice=(
        "Check that the supervisor has permitted each exclusion. The capital model keeps these "
        "events."
    ),
    effect="none",
)
LOSS_COMPONENT_THRESHOLD = FindingType(
    "loss-component-threshold",
    topic="regulatory",
    levels=["warning"],
    when="The history is complete only above Basel's threshold.",
    advice="Supply the smaller losses and lower the setting data.threshold.",
    effect="none",
)
LOSS_COMPONENT_EXCLUSIONS = FindingType(
    "loss-component-exclusions",
    topic="regulatory",
    levels=["warning"],
    when="Rows of the loss file were filtered out or unreadable.",
    advice="Check that the losses cover the same entity as the income figures.",
    effect="none",
)
LOSS_COMPONENT_COVERAGE = FindingType(
    "loss-component-coverage",
    topic="regulatory",
    levels=["warning"],
    when="A part of the bank was not recorded in some of the loss component's years.",
    advice=(
        "If it was acquired, or existed in that time, supply its losses: the rules ask for the ten "
        "years before an acquisition too."
    ),
    effect="none",
)
LOSS_COMPONENT_INSURANCE = FindingType(
    "loss-component-insurance",
    topic="regulatory",
    levels=["note"],
    when=(
        "The multiplier uses the losses, and the file shows no insurance, or some has no rate of "
        "exchange."
    ),
    advice="Allow for this when comparing with a figure reported to the supervisor.",
)

STEP_TITLES = {
    "ildc": "Interest, leases and dividends (ILDC)",
    "sc": "Services (SC)",
    "fc": "Financial (FC)",
    "bi": "Business indicator (BI)",
    "bic": "Business indicator component (BIC)",
    "lc": "Loss component (LC)",
    "ilm": "Internal loss multiplier (ILM)",
    "capital": "BIC × ILM",
}


class BaselThreeSection(IncomeSection):
    """The methods of `Regulatory` on the current rules."""

    def basel_three(self) -> Table | None:
        """Return the steps from the business indicator to capital under Basel III.

        Returns
        -------
        Table or None
            Indexed by `step`: ildc, sc, fc, bi, bic, lc, ilm and capital. Each has an `amount`,
            but for the multiplier, which has a `factor`. None if the income table lacks an item.
        """
        result = self._basel_three
        if not result:
            return None
        indicator = result.indicator
        cap = "is capped at" if indicator.is_capped else "is within"
        years = result.losses.index.tolist()
        period = f"15 times the mean loss of {span(years)}" if years else "No year is complete"
        rows = [
            ("ildc", indicator.ildc, None, f"Net interest {cap} 2.25% of assets"),
            ("sc", indicator.sc, None, "Fees and other operating items"),
            ("fc", indicator.fc, None, "Trading and banking books"),
            ("bi", indicator.total, None, f"Their sum, in bucket {result.bucket}"),
            ("bic", result.bic, None, "The capital under CRR3"),
            ("lc", result.lc, None, period),
            ("ilm", None, result.ilm, "Set to 1" if result.why_one else "From LC and BIC"),
            ("capital", result.capital, None, "The capital under Basel III"),
        ]
        numbers = pd.DataFrame(rows, columns=["step", "amount", "factor", "meaning"])
        write, scale = self._money.column(indicator.total)
        return Table(
            numbers.set_index("step"),
            columns={
                "step": Column("Step", label=STEP_TITLES.__getitem__),
                "amount": Column("Amount", write),
                "factor": Column("Factor", formats.like(1, 4)),
                "meaning": "Meaning",
            },
            note=f"Amounts in {scale}.",
            strong=[4, -1],
            print_only=["meaning"],
        )

    def describe_basel_three(self) -> str:
        """Return sentences on the euro rate and the multiplier, or why there is no figure."""
        result = self._basel_three
        if not result:
            return f"Basel III and CRR3 give no figure: {self._obstacles['basel_three']}."
        text = []
        if self._money.currency != "EUR":
            text.append(f"The limits in euros are converted at {result.euro_rate:g} to the euro.")
        if result.why_one:
            text.append(f"The multiplier is set to 1, as {result.why_one}.")
            if result.formula_ilm > 0:
                text.append(f"By the formula it would be {formats.fixed(result.formula_ilm, 3)}.")
        return " ".join(text)

    def loss_component(self) -> Table | None:
        """Return the annual losses of Basel III's loss component, by the year of booking.

        Returns
        -------
        Table or None
            Indexed by `year`: the number of `events`, their `gross` amount, `recovery`, `insurance`
            and `net` amount, the part of that from `earlier` events, the `excluded_events` and
            their amount `excluded`, and the `total` that is left. None without a complete year or a
            rate for the euro.
        """
        if not self._annual_losses:
            return None
        _, years = self._annual_losses
        if years.empty:
            return None
        write, scale = self._money.column(years["gross"].abs().max())
        columns = {
            "year": Column("Year", label=str),
            "events": Column("Number of losses"),
            "gross": Column("Gross", write),
            "recovery": Column("Recovered", write),
            "insurance": Column("Insurance", write),
        }
        if years["excluded_events"].any():
            columns["net"] = Column("Net", write)
            columns["excluded_events"] = Column("Number excluded")
            columns["excluded"] = Column("Excluded", write)
        columns["total"] = Column("Total", write)
        columns["earlier"] = Column("Of earlier events", write)
        note = (
            f"Amounts in {scale}, not indexed, by the year of booking. The total is net of all "
            "recoveries and any exclusions. The last column is the net amount booked on events "
            "that began in an earlier year."
        )
        return Table(years, columns=columns, note=note)

    @property
    def loss_threshold(self) -> str:
        """The amount from which Basel III counts losses, written for a caption."""
        return self._money(self._annual_losses[0]) if self._annual_losses else ""

    def describe_exclusions(self) -> str:
        """Return a sentence on each event that the study excludes from the annual losses."""
        excluded = self._settings.exclusions.items()
        return " ".join(f"Event “{event}” is excluded: “{why}”." for event, why in excluded)

    @cached_property
    def _annual_losses(self) -> tuple[float, pd.DataFrame] | None:
        """The threshold and the losses above it. They need no income, only a rate for the euro."""
        if self._income.euro_rate is None:
            return None
        return basel.annual_losses(self._income, self._fitted.lda.history, self._settings)

    @cached_property
    def _basel_three(self) -> BaselThree | None:
        if "basel_three" in self._obstacles:
            return None
        return BaselThree.of(self._income, self._fitted.lda.history, self._settings)


def loss_component_findings(result: BaselThree, history: LossHistory) -> Iterator[Finding]:
    """Report each way in which the loss history falls short of what Basel III asks for."""
    money = Money(history.currency)
    years = len(result.losses)
    if result.multiplier_allowed and result.bucket > 1 and years < basel.LOSS_YEARS:
        too_few = years < basel.FEWEST_LOSS_YEARS
        effect = "The multiplier is set to 1." if too_few else "Five or more serve in transition."
        if too_few and result.formula_ilm > 1:
            effect += f" By the formula it would be {formats.fixed(result.formula_ilm, 3)}."
        left_out_years = set(basel.window_years(history, result.year_end)) - {*result.losses.index}
        missing = ""
        if left_out_years:
            missing = f", as the coverage leaves out all or part of {span(sorted(left_out_years))}"
        yield Finding.of(
            LOSS_COMPONENT_YEARS,
            f"Basel III's loss component asks for ten years of losses, and the window has "
            f"{formats.plural(years, 'complete year')}{missing}. {effect}",
            "warning" if too_few else "note",
        )
    if result.exclusions:
        events = (f"{quote(event)} (“{why}”)" for event, why in result.exclusions.items())
        yield Finding.of(
            LOSS_COMPONENT_EVENTS_EXCLUDED,
            f"The study excludes {formats.listing(events, 20)} from the annual losses, which "
            f"takes {money(result.losses['excluded'].sum())} off their total.",
        )
    if result.why_one:  # The losses then have no effect on capital.
        return

    steps = history.thresholds
    collected = history.nominal_threshold if steps is None else steps["nominal"].max()
    if history.bookings is None:  # Only the losses above the indexed threshold are known.
        deflator = (history.events["nominal"] / history.events["amount"]).max()
        collected = max(collected, history.threshold * deflator)
    if collected > result.threshold * (1 + 1e-9):
        yield Finding.of(
            LOSS_COMPONENT_THRESHOLD,
            f"Basel III counts losses from {money(result.threshold)}, but the history is complete "
            f"only from {money(collected)}. The loss component and the capital are understated by "
            "any that were not recorded.",
        )
    yield from _unrecorded_parts(result, history)
    left_out = sum(history.excluded.get(step, 0) for step in ("filtered", "bad_row"))
    if left_out:
        yield Finding.of(
            LOSS_COMPONENT_EXCLUSIONS,
            f"Basel III's loss component omits {formats.plural(left_out, 'row')} that the study "
            "filters out or cannot read.",
        )
    claims = pd.Series() if history.bookings is None else history.bookings["insurance"]
    unconverted = int(claims.isna().sum())
    if unconverted or not claims.any():
        lack = "the file shows none"
        if unconverted:
            lack = f"{formats.plural(unconverted, 'such payment')} had no rate of exchange"
        yield Finding.of(
            LOSS_COMPONENT_INSURANCE,
            f"Basel III's loss component is net of insurance recoveries, and {lack}. The "
            f"multiplier of {formats.fixed(result.ilm, 3)} is too high if any are missing.",
        )


def _unrecorded_parts(result: BaselThree, history: LossHistory) -> Iterator[Finding]:
    """Report segments that lack some of the years, with what they would add at their own rate."""
    if history.coverage is None:
        return
    years = Timeline.union(days_of_year(year, result.year_end) for year in result.losses.index)
    events = history.events
    totals = events[events["nominal"] >= result.threshold].groupby("segment")["nominal"].sum()
    continues = history.coverage.groupby("segment")["continues"].all()
    added = {}
    for segment, time in segment_times(history.coverage).items():
        existed = Timeline.between(None, None if continues[segment] else time.dates()[-1][1])
        missing = years & existed & ~time
        if missing.days:
            added[segment] = totals.get(segment, 0.0) * missing.days / time.days
    if not added:
        return
    lc = result.lc + basel.LOSS_FACTOR * sum(added.values()) / len(result.losses)
    yield Finding.of(
        LOSS_COMPONENT_COVERAGE,
        f"Basel III's loss component averages years in which {formats.listing(added)} "
        f"{'was' if len(added) == 1 else 'were'} not recorded. With losses in that time at the "
        f"recorded rate, the multiplier would be about "
        f"{formats.fixed(basel.loss_multiplier(lc, result.bic), 3)}, and not "
        f"{formats.fixed(result.ilm, 3)}.",
    )
