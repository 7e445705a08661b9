"""The currency of each posting, and its conversion. Currencies are never added without rates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing, plural
from oprisk_lib.losses.account import Account
from oprisk_lib.losses.columns import DATE_TESTS, Casting, holds_currencies, holds_numbers
from oprisk_lib.losses.settings import DataSettings, Rates
from oprisk_lib.losses.side_tables import SideTable
from oprisk_lib.reading.bad_rows import Problems
from oprisk_lib.reading.currency_codes import (
    SHARED_SIGNS,
    currency_code,
    currency_in_heading,
    listed_currency,
)
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.numbers import Numbers
from oprisk_lib.reading.table import Column, OpenQuestionError, respell
from oprisk_lib.reading.text import quote, words

_OLDEST_RATE = np.timedelta64(31, "D")


def row_currencies(
    casting: Casting,
    amounts: Sequence[Numbers],
    settings: DataSettings,
    problems: Problems,
    wanted: np.ndarray,
) -> pd.Series:
    """From the currency column, the signs in the cells and the headings; empty if none says."""
    reporting = listed_currency(settings.currency or "")
    column = casting.cast.get("currency")
    currency = pd.Series("", index=range(len(wanted)), dtype="str")
    if column:
        cells = column.text.mask(column.blank | column.dash, "")
        currency = respell(cells, listed_currency)
    for numbers in amounts:
        said = numbers.currency.replace("", currency_in_heading(numbers.column.name))
        for sign in SHARED_SIGNS.keys() & set(said.unique()):
            context = currency.replace("", reporting)
            said = said.mask((said == sign) & context.isin(SHARED_SIGNS[sign]), context)
        differs = (said != "") & (currency != "") & (said != currency)
        has_amount = np.nan_to_num(numbers.values) != 0
        problems.add(differs.to_numpy() & has_amount, numbers.column, "not in the row's currency")
        currency = currency.mask(currency == "", said)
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
    """The postings in the reporting currency, each at the rate of its date; and that currency.

    Insurance that has no rate becomes NaN.
    """
    said = postings["currency"]
    has_loss = (postings[["amount", "provision", "recovery"]] != 0).any(axis="columns")
    postings = postings.assign(currency=said.where(has_loss, ""))
    found = sorted(set(postings["currency"].unique()) - {""})
    reporting = listed_currency(settings.currency or "")
    has_rates = settings.rates or settings.fixed_rates
    if not reporting:
        if len(found) > 1 or has_rates:
            raise OpenQuestionError(
                f"The losses are in {listing(found, 20) or 'no stated currency'}, and currencies "
                "are never added without rates. Set data.currency to the reporting currency, and "
                "give the rates in data.rates or data.fixed_rates.",
                "data.currency",
                postings["currency"][postings["currency"] != ""].value_counts().index,
            )
        is_same = said.isin([*found, ""])
        postings["insurance"] = postings["insurance"].where(is_same | (postings["insurance"] == 0))
        return postings, next(iter(found), None)
    if has_rates and not found:
        raise InputError(
            "The study gives exchange rates, but the losses show no currency. "
            "Set data.columns.currency, or remove the rates."
        )

    fixed = {listed_currency(code): rate for code, rate in settings.fixed_rates.items()}
    for sign, family in SHARED_SIGNS.items():  # A rate for one kind of dollar says which is meant.
        if len(meant := fixed.keys() & family) == 1 and not settings.rates:
            fixed.setdefault(sign, fixed[meant.pop()])
    foreign = [code for code in found if code != reporting]
    varying = [code for code in foreign if code not in fixed]
    table = {}
    if settings.rates and varying:
        table = _read_rates(settings.rates, varying, reporting, account)
    if reporting in table and (table[reporting]["rate"] != 1).any():
        raise InputError(
            f"data.rates gives {reporting} a rate other than 1, so its rates are against another "
            "currency than data.currency. Supply rates against the reporting currency."
        )
    if missing := [code for code in varying if code not in table]:
        raise OpenQuestionError(
            f"There is no exchange rate from {listing(missing, 20)} to {reporting}. Give it in "
            f"data.rates, or in data.fixed_rates as the {reporting} that one unit is worth.",
            "data.fixed_rates",
            [dict.fromkeys(missing, "RATE")],
        )
    unmarked = postings["table"][(postings["currency"] == "") & (postings["amount"] != 0)]
    if foreign and len(unmarked):
        account.find(
            "currency-assumed",
            f"No currency is shown in {listing(unmarked.unique())}; {reporting} was assumed.",
        )
    rates = np.ones(len(postings))
    for code in foreign:
        rows = (postings["currency"] == code).to_numpy()
        rates[rows] = fixed.get(code) or _required_rates(postings[rows], table[code], code, account)
        span = " to ".join(f"{rate:.6g}" for rate in sorted({rates[rows].min(), rates[rows].max()}))
        conversion = f"1 {code} = {span} {reporting}, for {plural(int(rows.sum()), 'row')}"
        account.reading.append(("Exchange rate", conversion))
    account.change("conversion", amount=(postings["amount"] * (rates - 1)).sum())
    converted = {part: postings[part] * rates for part in ("amount", "provision", "recovery")}
    # Insurance is no part of the model, so a row that holds nothing else never stops it.
    for code in set(said[claims := ~has_loss & (postings["insurance"] != 0)]) - {reporting}:
        rows = (claims & (said == code)).to_numpy()
        if code in table:
            rates[rows] = _rates_on(postings["date"][rows], table[code])
        elif code or foreign:
            rates[rows] = fixed.get(code, np.nan)
    return postings.assign(**converted, insurance=postings["insurance"] * rates), reporting


def _read_rates(
    settings: Rates, foreign: list[str], reporting: str, account: Account
) -> dict[str, pd.DataFrame]:
    """For each currency, the direct `rate` and the days, `first` to `last`, for which it holds."""
    side = SideTable(settings.file, settings, settings.columns, "data.rates", "rate")
    casting, table, codes = side.casting, side.table, [*foreign, reporting]
    casting.detect("date", *DATE_TESTS)
    casting.detect(
        "currency",
        lambda column: holds_currencies(column) and _only_currency(column) != reporting,
        holds_currencies,
        lambda column: says(column.name, "currency"),
    )
    if "currency" in casting.cast:
        for base in casting.candidates(holds_currencies):
            if _only_currency(base) not in (reporting, ""):
                raise InputError(
                    f"Column {quote(base.name)} of {table.name} shows rates against another "
                    "currency than data.currency. Supply rates against the reporting currency."
                )
        column = casting.require(
            "rate",
            lambda column: says(column.name, "rate") and holds_numbers(column),
            lambda column: not says(column.name, "period", "units") and holds_numbers(column),
        )
        # The yen is often quoted by the hundred.
        units = casting.candidates(lambda one: says(one.name, "units") and holds_numbers(one))
        values, *per = side.values([column, *units[:1]])
        if per:
            values = values / np.nan_to_num(per[0], nan=1)
            table.reading.append(("Units column", units[0].name))
        currency = casting.cast["currency"].text.map(listed_currency).to_numpy()
        by_code = {code: np.where(currency == code, values, np.nan) for code in codes}
    else:  # A column for each currency, as central banks publish them.
        wide = {}
        for code in codes:
            names = {code, f"{code} RATE", f"{code} {reporting}", f"{reporting} {code}"}
            found = [
                column
                for column in table.columns
                if currency_code(column.name) == code or words(column.name).upper() in names
            ]
            if len(found) == 1:
                wide[code] = found[0]
        by_code = dict(zip(wide, side.values([*wide.values()]), strict=True))

    if "date" in casting.cast:
        dates = side.dates()
        first = dates.days
        period_end = (first.astype("M8[M]") + dates.months).astype("M8[D]") - 1
        last = np.where(dates.months > 0, period_end, first + _OLDEST_RATE)
    else:
        first, last = (np.full(len(table), day, "M8[D]") for day in ("0001-01-01", "9999-12-31"))
    side.close("Rates", account)

    rates = {}
    for code, values in by_code.items():
        frame = pd.DataFrame({"first": first, "last": last, "rate": values, "line": table.lines})
        frame = frame[side.data].dropna().drop_duplicates(["first", "rate"]).sort_values("first")
        clash = frame["line"][frame.duplicated("first", keep=False)]
        if len(clash):
            raise InputError(
                f"{table.name} gives {code} different rates for one date, on lines "
                f"{listing(map(str, clash))}. Keep one, or check data.rates.columns.date."
            )
        if len(frame):
            _require_quote(settings, table.name, code, frame["rate"].iloc[0])
            rates[code] = (
                frame if settings.quote == "direct" else frame.assign(rate=1 / frame["rate"])
            )
    return rates


def _only_currency(column: Column) -> str:
    codes = {currency_code(cell) for cell in column.sample}
    return codes.pop() if len(codes) == 1 else ""


def _require_quote(settings: Rates, name: str, code: str, rate: float) -> None:
    if settings.quote is None:
        raise OpenQuestionError(
            f"{name} does not show which way its rates are quoted. Set data.rates.quote to direct "
            f"if 1 {code} is worth {rate:g} of the reporting currency, or to indirect if one unit "
            f"of the reporting currency is worth {rate:g} {code}.",
            "data.rates.quote",
            ["direct", "indirect"],
        )


def _rates_on(dates: pd.Series, rates: pd.DataFrame) -> np.ndarray:
    """The latest rate on or before each date, if it still holds then, and otherwise NaN."""
    days = dates.to_numpy().astype("M8[D]")
    latest = np.searchsorted(rates["first"].to_numpy().astype("M8[D]"), days, side="right") - 1
    uncovered = (latest < 0) | (days > rates["last"].to_numpy()[latest])
    return np.where(uncovered, np.nan, rates["rate"].to_numpy()[latest])


def _required_rates(
    postings: pd.DataFrame, rates: pd.DataFrame, code: str, account: Account
) -> np.ndarray:
    found = _rates_on(postings["date"], rates)
    # The rates need not reach back to the first postings of an event from before the window.
    if (early := np.isnan(found) & (postings["date"] < postings["event_date"]).to_numpy()).any():
        found[early] = _rates_on(postings["event_date"][early], rates)
        rows = f"{plural(int(early.sum()), 'row')} in {code} from before the window"
        account.reading.append(("Exchange rate", f"that of the event's date, for {rows}"))
    if np.isnan(found).any():
        days = postings["date"].to_numpy().astype("M8[D]")[np.isnan(found)]
        raise InputError(
            f"data.rates has no rate for {quote(code)} on {listing(np.unique(days).astype(str))}. "
            "A rate holds for its month, quarter or year, or for 31 days from its day. "
            "Add the missing rates."
        )
    return found
