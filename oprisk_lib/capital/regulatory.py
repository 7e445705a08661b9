"""The regulatory figures side by side: what each is, and why one is absent."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from oprisk_lib import formats
from oprisk_lib.capital.basel import ASSETS_PER_CAPITAL, BaselThree
from oprisk_lib.data.income import Income
from oprisk_lib.formats import Money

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
    """Consecutive `years` in words, such as "2019 to 2021"."""
    return f"{years[0]} to {years[-1]}" if len(years) > 2 else formats.listing(map(str, years))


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
