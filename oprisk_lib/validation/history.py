"""Whether a loss history can carry a capital model, and where it is weak."""

from oprisk_lib import formats
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import years_covered
from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money

THIN_HISTORY = 200
YEARS_WANTED = 5


def findings(history: LossHistory) -> list[Finding]:
    """Those of the reading, then a short history, few losses and one dominant loss."""
    found, money = list(history.findings), Money(history.currency)
    years, amounts = years_covered(history), history.events["amount"]
    if years < YEARS_WANTED - 0.01:
        span = "only one year" if 0.95 <= years < 1.05 else f"only {years:.1f} years"
        found.append(
            Finding.of(
                "short-history",
                f"The data cover {span} ({formats.day(history.start)} to "
                f"{formats.day(history.end)}), against the {YEARS_WANTED} years that a loss "
                "distribution model is expected to rest on. Rare large losses and the variation "
                "from year to year are barely observed.",
                "serious" if years < 3 else "warning",
            )
        )
    if len(amounts) < THIN_HISTORY:
        found.append(
            Finding.of(
                "few-losses",
                f"The model rests on {len(amounts)} losses. With so few, the tests of fit "
                "reject almost nothing and the tail is mostly assumption.",
                "serious" if len(amounts) < THIN_HISTORY / 4 else "warning",
            )
        )
    largest = history.events.loc[amounts.idxmax()]
    weight = largest["amount"] / amounts.sum()
    if weight >= 0.2:
        found.append(
            Finding.of(
                "dominant-loss",
                f"One loss dominates: the largest, {money(largest['amount'])} on "
                f"{formats.day(largest['date'])}, is {weight:.0%} of the total and "
                f"{formats.number(largest['amount'] / amounts.nlargest(2).iloc[1], 2)} times the "
                "next. The fitted tail, the capital and its allocation all lean on it.",
                "serious" if weight >= 0.5 else "warning",
            )
        )
    return found
