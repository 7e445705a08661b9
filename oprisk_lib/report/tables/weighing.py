"""Tables about weighed tails. Each takes the numbers that `lda.tails` gives a quant."""

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.fitting.tail_families import TAIL_FAMILIES, Priors
from oprisk_lib.formats import Format, Money, sentence_case
from oprisk_lib.report.table import Table

_HEADINGS = {
    "family": "Family",
    "prior": "Prior weight",
    "weight": "Weight",
    "threshold": "Threshold",
    "losses": "Losses above",
    "shape": "Shape",
    "mixed": "With a lighter lognormal",
    "car": "Capital",
}
_SHARES: dict[str, Format] = dict.fromkeys(["Prior weight", "Weight"], formats.share)


def priors(beliefs: Priors) -> Table:
    total, usual = sum(prior.weight for _, prior in beliefs), Priors()
    frame = pd.DataFrame(
        {
            "Family": f"{_title(name)}, {TAIL_FAMILIES[name].shape_name}",
            "Prior weight": prior.weight / total,
            "Shape": prior.shape,
            "From": prior.shape / prior.within,
            "To": prior.shape * prior.within,
            "What informs the shape": TAIL_FAMILIES[name].source
            if (prior.shape, prior.within) == (default.shape, default.within)
            else "Set by the study.",
        }
        for name, prior in beliefs
        for default in [getattr(usual, name)]
    )
    writers = _SHARES | dict.fromkeys(["Shape", "From", "To"], formats.fixed)
    note = (
        "Nine times in ten, the shape is taken to lie in this range. A generalised Pareto tail "
        f"that is nearly a Pareto has its evidence multiplied by up to {beliefs.gpd.near_pareto:g}."
    )
    return Table(frame, writers, note)


def families(numbers: pd.DataFrame, capital: float, money: Money) -> Table:
    """`capital` is that of all the families together."""
    frame = numbers.rename(index=_title).reset_index()
    together = {"family": "The median of all", "prior": 1.0, "weight": 1.0, "car": capital}
    note = "Thresholds and shapes are medians, and capital is that of these losses alone. "
    return _priced(pd.concat([frame, pd.DataFrame([together])]), money, note, strong=[-1])


def thresholds(numbers: pd.DataFrame, money: Money) -> Table:
    return _priced(numbers.assign(family=numbers["family"].map(_title)), money, "", strong=[])


def against_data(numbers: pd.DataFrame, money: Money) -> Table:
    frame = numbers.set_axis(["Amount", "Losses as large", "Expected", "From", "To"], axis=1)
    writers = dict.fromkeys(
        ["Expected", "From", "To"], lambda count: formats.fixed(count, 1 if count >= 1 else 2)
    )
    note = (
        f"Amounts in {money.unit}. Nine tenths of the weight expects a number in the range given; "
        "the number seen also varies by chance."
    )
    return Table(frame, writers | {"Amount": formats.like(frame["Amount"].min())}, note)


def units(numbers: pd.DataFrame, money: Money) -> Table:
    shares = ["Weight on pooled losses", "Weight on infinite means"]
    headings = ["Unit", "Losses", shares[0], "Pooled mainly with", "Alike from", shares[1]]
    frame = numbers.reset_index().set_axis(headings, axis=1)
    writers: dict[str, Format] = dict.fromkeys(shares, formats.share)
    return Table(frame, writers | {"Alike from": _three_digits}, f"Amounts in {money.unit}.")


def _priced(numbers: pd.DataFrame, money: Money, note: str, strong: list[int]) -> Table:
    frame = numbers.rename(columns=_HEADINGS)
    write, unit = money.estimates(frame["Capital"].median())
    writers: dict[str, Format] = {"Threshold": _three_digits, "Shape": formats.fixed}
    writers |= _SHARES | {"Capital": write}
    amounts = f"Capital is in {unit}, and thresholds in {money.unit}."
    return Table(
        frame, writers, note + (f"Amounts in {unit}." if unit == money.unit else amounts), strong
    )


def _three_digits(amount: float) -> str:
    return formats.number(amount, 3)


def _title(family: str) -> str:
    return sentence_case(TAIL_FAMILIES[family].title)
