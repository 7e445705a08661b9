"""The Basel formulas: Basel II's two on gross income, and Basel III's standardised approach.

The last is in the Basel Framework, OPE25. CRR3 takes its business indicator component (BIC).
"""

import datetime as dt
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import days_of_year
from oprisk_lib.data.income import INCOME_YEARS, Income, RegulatorySettings
from oprisk_lib.data.income_table import ITEMS
from oprisk_lib.data.recorded import recorded_time
from oprisk_lib.data.taxonomy import BUSINESS_LINES
from oprisk_lib.data.window import financial_year
from oprisk_lib.errors import InputError
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.reading.text import quote

ALPHA = 0.15
BETAS = dict(zip(BUSINESS_LINES, (0.18, 0.18, 0.12, 0.15, 0.18, 0.15, 0.12, 0.12), strict=True))
# Proposed in 2001 as the least share of the standardised charge that a model could give.
MODEL_FLOOR = 0.75

ASSET_CAP = 0.0225
# Where each bucket starts and ends, in euros, and its marginal coefficient.
BUCKETS = ((0.0, 1e9, 0.12), (1e9, 30e9, 0.15), (30e9, math.inf, 0.18))
LOSS_FACTOR = 15
LOSS_YEARS = 10
FEWEST_LOSS_YEARS = 5
ASSETS_PER_CAPITAL = 12.5


def basic_indicator(gross_incomes: Sequence[float]) -> float:
    """15% of the mean gross income of those of the three years in which it was positive.

    With no such year the formula has no value, and the result is NaN.
    """
    _require_three_years(gross_incomes, "gross income")
    positive = [income for income in gross_incomes if income > 0]
    return ALPHA * math.fsum(positive) / len(positive) if positive else math.nan


def standardised(incomes: Mapping[str, Sequence[float]]) -> float:
    """The mean over three years of the yearly charge, a negative one counting as zero.

    `incomes` has each business line's gross income by year, under its Basel name.
    """
    return math.fsum(max(charge, 0.0) for charge in yearly_charges(incomes)) / INCOME_YEARS


def yearly_charges(incomes: Mapping[str, Sequence[float]]) -> list[float]:
    """Each year's sum of beta times gross income, in which the lines offset one another."""
    if not incomes:
        raise InputError("The standardised approach needs the gross income of a business line.")
    for line, figures in incomes.items():
        _require_three_years(figures, line)
    return [
        math.fsum(_line_charge(line, figures[year]) for line, figures in incomes.items())
        for year in range(INCOME_YEARS)
    ]


def charges_by_line(incomes: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """Each line's part of `standardised`. A year that counts as zero does so for every line."""
    years = [year for year, charge in enumerate(yearly_charges(incomes)) if charge > 0]
    return {
        line: math.fsum(_line_charge(line, figures[year]) for year in years) / INCOME_YEARS
        for line, figures in incomes.items()
    }


def _line_charge(line: str, income: float) -> float:
    """Beta times the `income` of a business `line`. An unknown line takes the highest charge."""
    betas = [BETAS[line]] if line in BETAS else BETAS.values()
    return max(beta * income for beta in betas)


def _require_three_years(figures: Sequence[float], name: str) -> None:
    """Raise `InputError` unless the `figures`, called `name`, are three finite numbers."""
    if len(figures) != INCOME_YEARS:
        raise InputError(f"Give three years of {name}, not {plural(len(figures), 'year')}.")
    if not all(map(math.isfinite, figures)):
        raise InputError(f"A year of {name} is not a finite number. Give all three.")


@dataclass(frozen=True)
class BusinessIndicator:
    """The business indicator of Basel III, in its three components.

    `ildc` is interest, leases and dividends, `sc` services and `fc` financial. `is_capped` says
    whether the cap on net interest, relative to assets, applied.
    """

    ildc: float
    sc: float
    fc: float
    is_capped: bool

    @property
    def total(self) -> float:
        """BI = ILDC + SC + FC."""
        return self.ildc + self.sc + self.fc


def business_indicator(items: pd.DataFrame) -> BusinessIndicator:
    """From the rows of `Income.items`.

    Absolute values are taken year by year. The minimum and the maxima compare three-year means.
    """
    for name, title in ITEMS.items():
        _require_three_years(items.loc[name].tolist(), title.lower())
    mean = items.abs().mean(axis=1)
    net_interest = (items.loc["interest_income"] - items.loc["interest_expense"]).abs().mean()
    cap = ASSET_CAP * mean["interest_earning_assets"]
    other = max(mean["other_operating_income"], mean["other_operating_expense"])
    return BusinessIndicator(
        ildc=float(min(net_interest, cap) + mean["dividend_income"]),
        sc=float(other + max(mean["fee_income"], mean["fee_expense"])),
        fc=float(mean["trading_book"] + mean["banking_book"]),
        is_capped=bool(cap < net_interest),
    )


def indicator_component(indicator: float, euro_rate: float = 1.0) -> float:
    """BIC, for a business indicator in a currency of which `euro_rate` buy one euro."""
    return sum(
        coefficient * max(min(indicator, end * euro_rate) - start * euro_rate, 0.0)
        for start, end, coefficient in BUCKETS
    )


def loss_multiplier(loss_component: float, component: float) -> float:
    """ILM = ln(e - 1 + (LC / BIC)^0.8), for the `loss_component` LC and the `component` BIC."""
    return math.log(math.e - 1 + (loss_component / component) ** 0.8)


def window_years(history: LossHistory, year_end: int = 12) -> list[int]:
    """The last ten financial years wholly inside the window, by the year in which they end."""
    day = dt.timedelta(days=1)
    before, after = history.start - day, history.end + day
    first, beyond = (financial_year(date, year_end) for date in (before, after))
    return list(range(first + 1, beyond))[-LOSS_YEARS:]


def complete_years(history: LossHistory, year_end: int = 12) -> list[int]:
    """Those of the `window_years` of which the coverage leaves no day out for the whole bank.

    A missing year is not a year without losses, and no earlier year takes its place.
    """
    recorded = recorded_time(history)
    years = window_years(history, year_end)
    return [year for year in years if days_of_year(year, year_end) in recorded]


def yearly_losses(
    history: LossHistory, threshold: float, year_end: int = 12, excluded: Collection[str] = ()
) -> pd.DataFrame:
    """The annual operational risk loss of each complete year, as in CRR articles 316 to 318.

    Each posting falls in the year of its booking, in nominal money. An event counts if its net loss
    over these years reaches `threshold`. The columns are the `events` with a posting in the year,
    `gross`, `recovery`, `insurance` and `net`; the part of that from `earlier` years' events; the
    `excluded_events` and their `excluded` net loss; and the `total` that is left.

    The losses of a part that has ended stay in: only the supervisor may permit their exclusion.
    """
    rows = history.bookings
    years = complete_years(history, year_end)
    if rows is None:  # A history that was stored without them knows only whole events.
        rows = history.events.assign(gross=history.events["nominal"], recovery=0.0, insurance=0.0)
        rows = rows.assign(event=np.arange(len(rows)), event_id=rows.get("event_id", ""))
    rows = rows.fillna({"insurance": 0.0})
    rows["year"] = financial_year(rows["date"].dt, year_end)
    rows["net"] = rows["gross"] - rows["recovery"] - rows["insurance"]
    rows["earlier"] = rows["net"] * (rows["year"] > rows.groupby("event")["year"].transform("min"))
    rows = rows[rows["year"].isin(window_years(history, year_end))]
    rows = rows[rows.groupby("event")["net"].transform("sum") >= threshold * (1 - 1e-11)]
    by_year = rows.groupby("year")
    left_out = rows[rows["event_id"].isin(excluded)].groupby("year")
    table = by_year[["gross", "recovery", "insurance", "net", "earlier"]].sum()
    table.insert(0, "events", by_year["event"].nunique())
    table = table.reindex(years, fill_value=0)
    table["excluded_events"] = left_out["event"].nunique().reindex(years, fill_value=0)
    table["excluded"] = left_out["net"].sum().reindex(years, fill_value=0.0)
    return table.assign(total=table["net"] - table["excluded"])


def annual_losses(
    income: Income, history: LossHistory, settings: RegulatorySettings
) -> tuple[float, pd.DataFrame]:
    """The study's threshold in the losses' currency, and the `yearly_losses` from there up."""
    assert income.euro_rate is not None
    # Rounded so that a loss at the threshold is not lost to the last bit of a product.
    threshold = float(f"{settings.loss_threshold * income.euro_rate:.12g}")
    return threshold, yearly_losses(history, threshold, income.year_end, settings.exclusions.keys())


def require_excluded_events(history: LossHistory, settings: RegulatorySettings) -> None:
    """Raise `InputError` if an exclusion in `settings` names no event of `history`."""
    known = history.events if history.bookings is None else history.bookings
    named = pd.Index(list(settings.exclusions), dtype="str")
    unknown = named[~named.isin(known.get("event_id", [])) | (named == "")]
    if len(unknown):
        raise InputError(
            f"regulatory.exclusions names {listing(map(quote, unknown))}, which is the id of no "
            "event with a loss in the window. Correct it, or check data.columns.event_id."
        )


@dataclass(frozen=True, eq=False)
class BaselThree:
    """The steps of Basel III's standardised approach.

    `threshold` is the loss threshold in the losses' currency, of which `euro_rate` buy one euro.
    `losses` is the result of `yearly_losses`.
    """

    indicator: BusinessIndicator
    euro_rate: float
    threshold: float
    losses: pd.DataFrame = field(repr=False)
    multiplier_allowed: bool
    exclusions: Mapping[str, str] = field(default_factory=dict)
    year_end: int = 12

    @classmethod
    def of(cls, income: Income, history: LossHistory, settings: RegulatorySettings) -> "BaselThree":
        """The steps for an `income` table, which must have a euro rate, and a loss `history`."""
        assert income.euro_rate is not None
        threshold, losses = annual_losses(income, history, settings)
        return cls(
            indicator=business_indicator(income.items),
            euro_rate=income.euro_rate,
            threshold=threshold,
            losses=losses,
            multiplier_allowed=settings.loss_multiplier,
            exclusions=settings.exclusions,
            year_end=income.year_end,
        )

    @property
    def bucket(self) -> int:
        """The bucket of the business indicator, from 1 to 3."""
        return 1 + sum(self.indicator.total > end * self.euro_rate for _, end, _ in BUCKETS)

    @property
    def bic(self) -> float:
        """The business indicator component."""
        return indicator_component(self.indicator.total, self.euro_rate)

    @property
    def lc(self) -> float:
        """The loss component: 15 times the mean annual loss. NaN without a complete year."""
        return LOSS_FACTOR * float(self.losses["total"].mean())

    @property
    def formula_ilm(self) -> float:
        """The multiplier by the formula, whether or not it applies."""
        return loss_multiplier(self.lc, self.bic) if self.bic else math.nan

    @property
    def why_one(self) -> str | None:
        """Why the multiplier is set to 1, if it is."""
        if not self.multiplier_allowed:
            return "the study takes the national choice to leave losses out"
        if self.bucket == 1:
            return "the business indicator is in the first bucket"
        if len(self.losses) < FEWEST_LOSS_YEARS:
            return "there are fewer than five complete years of losses"
        return None

    @property
    def ilm(self) -> float:
        """The internal loss multiplier that applies."""
        return 1.0 if self.why_one else self.formula_ilm

    @property
    def capital(self) -> float:
        """The capital requirement, BIC times ILM."""
        return self.bic * self.ilm


REGULATORY_LEVEL = 0.999


class Approach(NamedTuple):
    """A regulatory formula's `title`, and its legal `standing` in words."""

    title: str
    standing: str
    is_current: bool = False


APPROACHES = {
    "basel_three": Approach("Basel III standardised approach", "Current Basel standard", True),
    "crr3": Approach("CRR3 business indicator component", "Current EU rule", True),
    "basic_indicator": Approach("Basel II basic indicator approach", "Withdrawn"),
    "standardised": Approach("Basel II standardised approach", "Withdrawn"),
    "floor": Approach("Floor: 75% of Basel II standardised", "Proposal of 2001, not in force"),
}


def obstacles(income: Income) -> dict[str, str]:
    """For each approach that `income` does not allow, the reason as a clause."""
    lacks = {name: f"the income table lacks {gaps}" for name, gaps in income.missing.items()}
    if "basic_indicator" not in lacks and (income.gross <= 0).all():
        lacks["basic_indicator"] = "gross income was positive in none of the three years"
    if "business_indicator" not in lacks and income.euro_rate is None:
        lacks["business_indicator"] = (
            "the buckets are in euros, the losses are not known to be, and the study gives no rate "
            "for the euro"
        )
    needs = dict.fromkeys(("basel_three", "crr3"), "business_indicator") | {"floor": "standardised"}
    needed = {name: needs.get(name, name) for name in APPROACHES}
    return {name: lacks[need] for name, need in needed.items() if need in lacks}


def headline(capital: Mapping[str, float], model: float, money: Money) -> str:
    """The summary's sentence that compares each approach's `capital` with that of the `model`."""
    given = [name for name in ("basic_indicator", "standardised") if name in capital]
    if "crr3" in capital:
        text = (
            f"Basel III's standardised approach gives {money(capital['basel_three'])} and the "
            f"EU's CRR3 {money(capital['crr3'])}"
        )
    elif given:
        text = " and ".join(
            f"the withdrawn {APPROACHES[name].title} gives {money(capital[name])}" for name in given
        )
    else:
        return "The income figures give no regulatory figure to set beside the model's."
    return f"For comparison only, {text}, against the model's {money(model)}."


def published(
    income: Income, capital: Mapping[str, float], current: BaselThree | None, model: float
) -> dict[str, Any]:
    """The chapter's part of `results.json`. A figure that was not computed is None."""
    return {
        "years": income.years,
        "model": model,
        "capital": {name: capital.get(name) for name in APPROACHES},
        "risk_weighted_assets": {
            name: ASSETS_PER_CAPITAL * capital[name] if name in capital else None
            for name in APPROACHES
            if name != "floor"
        },
        "not_computed": obstacles(income),
        "basel_three": current and _steps(current),
    }


def span(years: list[int]) -> str:
    """Ascending `years` in words, such as "2015 and 2019 to 2021"."""
    words: list[str] = []
    for run in np.split(years, np.flatnonzero(np.diff(years) > 1) + 1):
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run)
    return formats.listing(words, LOSS_YEARS)


def _steps(current: BaselThree) -> dict[str, Any]:
    indicator = current.indicator
    return {
        "ildc": indicator.ildc,
        "sc": indicator.sc,
        "fc": indicator.fc,
        "bi": indicator.total,
        "bucket": current.bucket,
        "bic": current.bic,
        "lc": None if math.isnan(current.lc) else current.lc,
        "ilm": current.ilm,
        "loss_years": current.losses.index.tolist(),
        "loss_threshold": current.threshold,
        "euro_rate": current.euro_rate,
    }
