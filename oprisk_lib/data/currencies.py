"""The currency of each posting, and its conversion. Currencies are never added without rates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oprisk_lib.data.columns import ColumnRoles
from oprisk_lib.data.history import Account
from oprisk_lib.data.rates import RATE_AGAINST_ANOTHER, Leg, RateTable, is_possible, rates_on
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.currencies import (
    CODES,
    COMMON_CODES,
    SHARED_SIGNS,
    currency_in_heading,
    listed_currency,
)
from oprisk_lib.reading.numbers import Numbers
from oprisk_lib.reading.table import OpenQuestionError, Problems, map_distinct
from oprisk_lib.reading.text import quote

CURRENCY_ASSUMED = FindingType(
    "currency-assumed",
    topic="reading",
    levels=["warning"],
    when="Rows that name no currency are taken to be in the reporting one.",
    advice="If that is wrong, add a currency column.",
)
RATE_IMPLAUSIBLE = FindingType(
    "rate-implausible",
    topic="reading",
    levels=["serious", "note"],
    when="An exchange rate is far from any that its two currencies have had.",
    advice=(
        "Correct the rate, or how it is read: {section}.fixed_rates is the reporting currency for"
        " one foreign unit, and {section}.rates.quote and {section}.rates.series say what a "
        "table's values are."
    ),
    effect="either",
    summary="An exchange rate looks wrong, and so may the amounts be.",
    priority=840,
    stops_reading=True,
)


# The currencies whose numbers the first release knew.
_ALWAYS_NUMBERED = ("EUR", "USD", "GBP", "CHF", "JPY", "BRL", "MXN", "CAD")


def row_currencies(
    roles: ColumnRoles,
    amounts: Sequence[Numbers],
    settings: DataSettings,
    problems: Problems,
    wanted: np.ndarray,
) -> pd.Series:
    """Each row's currency, from its column, the signs in the cells or the headings; else ''.

    Contradictions are added to `problems`, as is a `wanted` row without a currency where others
    have several.
    """
    reporting = listed_currency(settings.currency or "")
    column = roles.assigned.get("currency")
    currency = pd.Series("", index=range(len(wanted)), dtype="str")
    if column:
        cells = column.text.mask(column.blank | column.dash, "")
        currency = map_distinct(cells, listed_currency)
        if (cells.str.isdecimal() & (currency != cells) & ~currency.isin(_ALWAYS_NUMBERED)).any():
            roles.table.log.record_adjustment("currencies by their ISO numbers")
    for numbers in amounts:
        marked = numbers.currency
        headed = currency_in_heading(numbers.column.name)
        if headed in CODES - COMMON_CODES:
            roles.table.log.record_adjustment("a rare currency in a heading")
        if headed:
            marked = marked.replace("", headed)
        elif (marked == "").all():
            continue
        for sign in SHARED_SIGNS.keys() & set(marked.unique()):
            context = currency.replace("", reporting)
            marked = marked.mask((marked == sign) & context.isin(SHARED_SIGNS[sign]), context)
        differs = (marked != "") & (currency != "") & (marked != currency)
        has_amount = np.nan_to_num(numbers.values) != 0
        problems.add(differs.to_numpy() & has_amount, numbers.column, "not in the row's currency")
        currency = currency.mask(currency == "", marked)
    for sign in (sign for sign, family in SHARED_SIGNS.items() if reporting in family):
        currency = currency.replace(sign, reporting)

    found = set(currency[wanted].unique()) - {""}
    if len(found) > 1 or (found and reporting and found != {reporting}):
        unknown = wanted & (currency == "").to_numpy()
        problems.add(unknown, column or amounts[0].column, "no currency, where there are several")
    return currency


def convert(
    postings: pd.DataFrame, settings: DataSettings, account: Account
) -> tuple[pd.DataFrame, str | None]:
    """The postings in the reporting currency, each at the rate of its date, and that currency.

    The currency is None if neither the study nor the files name one. Insurance that has no rate
    becomes NaN.
    """
    marked = postings["currency"]
    has_loss = (postings[["amount", "provision", "recovery"]] != 0).any(axis="columns")
    postings = postings.assign(currency=marked.where(has_loss, ""))
    found = sorted(set(postings["currency"].unique()) - {""})
    reporting = listed_currency(settings.currency or "")
    has_rates = settings.rates or settings.fixed_rates
    if not reporting:
        if len(found) > 1 or has_rates:
            raise OpenQuestionError(
                f"The losses are in {listing(found, 20) or 'no stated currency'}, and currencies "
                f"are never added without rates. Set {settings.section}.currency to the reporting "
                f"currency, and give the rates in {settings.section}.rates or "
                f"{settings.section}.fixed_rates.",
                f"{settings.section}.currency",
                postings["currency"][postings["currency"] != ""].value_counts().index,
            )
        is_same = marked.isin([*found, ""])
        postings["insurance"] = postings["insurance"].where(is_same | (postings["insurance"] == 0))
        return postings, next(iter(found), None)
    if has_rates and not found:
        raise InputError(
            "The study gives exchange rates, but the losses show no currency. "
            f"Set {settings.section}.columns.currency, or remove the rates."
        )

    fixed = {listed_currency(code): rate for code, rate in settings.fixed_rates.items()}
    for sign, family in SHARED_SIGNS.items():  # A rate for one kind of dollar says which is meant.
        meant = fixed.keys() & family
        if len(meant) == 1 and not settings.rates:
            fixed.setdefault(sign, fixed[meant.pop()])
    foreign = [code for code in found if code != reporting]
    varying = [code for code in foreign if code not in fixed]
    if fixed.get(reporting, 1) != 1:
        message = f"{settings.section}.fixed_rates gives {reporting} itself a rate other than 1."
        advice = f"Give {settings.section}.fixed_rates against {settings.section}.currency."
        account.report(RATE_AGAINST_ANOTHER, message, advice=advice)
    read = (
        RateTable(settings.rates, varying, reporting, account)
        if settings.rates and varying
        else None
    )
    table = read.legs if read else {}
    missing = [code for code in varying if code not in table]
    if missing:
        raise OpenQuestionError(
            f"There is no exchange rate from {listing(missing, 20)} to {reporting}. Give it in "
            f"{settings.section}.rates, or in {settings.section}.fixed_rates as the {reporting} "
            "that one unit is worth." + (read.what_it_holds(missing[0]) if read else ""),
            f"{settings.section}.fixed_rates",
            [dict.fromkeys(missing, "RATE")],
        )
    unmarked = postings["table"][(postings["currency"] == "") & (postings["amount"] != 0)]
    if foreign and len(unmarked):
        account.report(
            CURRENCY_ASSUMED,
            f"No currency is shown in {listing(unmarked.unique())}; {reporting} was assumed.",
        )
    rates = np.ones(len(postings))
    for code in foreign:
        rows = (postings["currency"] == code).to_numpy()
        rates[rows] = fixed.get(code) or _required_rates(postings[rows], table[code], account)
        _check_plausible(rates[rows], code, reporting, code in fixed, account)
        span = " to ".join(f"{rate:.6g}" for rate in sorted({rates[rows].min(), rates[rows].max()}))
        conversion = f"1 {code} = {span} {reporting}, for {plural(int(rows.sum()), 'row')}"
        account.record("Exchange rate", conversion)
    account.change("conversion", amount=(postings["amount"] * (rates - 1)).sum())
    converted = {part: postings[part] * rates for part in ("amount", "provision", "recovery")}
    # Insurance is no part of the model, so a row that holds nothing else never stops it.
    claims = ~has_loss & (postings["insurance"] != 0)
    for code in set(marked[claims]) - {reporting}:
        rows = (claims & (marked == code)).to_numpy()
        if code in table:
            rates[rows] = rates_on(postings["date"][rows], table[code])
        elif code or foreign:
            rates[rows] = fixed.get(code, np.nan)
    return postings.assign(**converted, insurance=postings["insurance"] * rates), reporting


def _check_plausible(
    rates: np.ndarray, code: str, reporting: str, is_fixed: bool, account: Account
) -> None:
    possible = is_possible(rates, code, reporting)
    if possible.all():
        return
    rate = rates[~possible][0]
    key = f"{account.section}.fixed_rates" if is_fixed else f"{account.section}.rates"
    meaning = f"{code}: {reporting} per 100 {code}"
    remedy = "If it is for several units, " + (
        "divide it." if is_fixed else f"say so in {account.section}.rates.series, as {{{meaning}}}."
    )
    if is_possible(1 / rates, code, reporting).all():
        turn = (
            f"its inverse is {1 / rate:.6g}" if is_fixed else f"check {account.section}.rates.quote"
        )
        inverted = f"It looks upside down: {turn}."
        is_either = is_possible(rates / 100, code, reporting).all()
        remedy = f"{inverted} {remedy}" if is_either else inverted
    account.report(
        RATE_IMPLAUSIBLE,
        f"By {key}, 1 {code} is worth {rate:.6g} {reporting}, far from any rate that it has had. "
        + remedy,
    )


def _required_rates(postings: pd.DataFrame, legs: Sequence[Leg], account: Account) -> np.ndarray:
    found = rates_on(postings["date"], legs)
    code = legs[0].currency
    # The rates need not reach back to the first postings of an event from before the window.
    early = np.isnan(found) & (postings["date"] < postings["event_date"]).to_numpy()
    if early.any():
        found[early] = rates_on(postings["event_date"][early], legs)
        rows = f"{plural(int(early.sum()), 'row')} in {code} from before the window"
        account.record("Exchange rate", f"that of the event's date, for {rows}")
    if np.isnan(found).any():
        dates = postings["date"][np.isnan(found)]
        days = listing(np.unique(dates.to_numpy().astype("M8[D]")).astype(str))
        gaps = [f"{leg.currency} to {leg.price}" for leg in legs if np.isnan(leg.on(dates)).any()]
        cross = f" Its cross rate lacks {listing(gaps)}." if len(legs) > 1 else ""
        raise InputError(
            f"{account.section}.rates has no rate for {quote(code)} on {days}.{cross} A rate holds "
            "for its month, quarter or year, or for 31 days from its day. Add the missing rates, "
            f"or set {account.section}.rates.period if each day in the table stands for its month, "
            "quarter or year."
        )
    return found
