"""From a table of exchange rates to the worth of each foreign currency on any day."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oprisk_lib.data.history import Account
from oprisk_lib.data.rate_series import RateSeries, find_series, read_units, units_column
from oprisk_lib.data.series import SeriesTable, is_change
from oprisk_lib.data.settings import Rates
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing
from oprisk_lib.reading.currencies import CURRENT_CODES, listed_currency, read_pair
from oprisk_lib.reading.dates import Dates
from oprisk_lib.reading.table import OpenQuestionError
from oprisk_lib.reading.text import quote

RATE_DIRECTION = FindingType(
    "rate-direction",
    topic="reading",
    levels=["serious", "note"],
    when="The labels of a table of rates do not agree with its quote.",
    advice=(
        "Correct or remove {section}.rates.quote, or say in {section}.rates.series what each "
        "series is, such as USD per EUR."
    ),
    effect="either",
    summary="The exchange rates may have been applied the wrong way round.",
    priority=850,
    stops_reading=True,
)
RATE_AGAINST_ANOTHER = FindingType(
    "rate-against-another",
    topic="reading",
    levels=["serious", "note"],
    when=(
        "A rate is against another currency than the reporting one, and no cross rate can be made."
    ),
    advice=(
        "Supply rates against {section}.currency, or add its own rate against the same base. If "
        "the table has that, say in {section}.rates.series what each series is, such as USD per "
        "JPY. If its base was misread, set {section}.rates.base."
    ),
    effect="either",
    summary="An exchange rate seems to be against the wrong currency.",
    priority=860,
    stops_reading=True,
)


_OLDEST_RATE = np.timedelta64(31, "D")
_ONE = re.compile(r"1([.,]0+)?")
_AT_THE_DOLLAR = ("BMD", "BSD", "PAB")
_UNNAMED = "the table's base"

# Roughly the fewest and the most units that a US dollar has bought since 1995, or since the
# currency was issued. One that keeps falling has no most.
_RANGES = """USD 1 1, EUR .6 1.25, GBP .45 .95, CHF .7 1.85, JPY 75 165, CAD .9 1.65, AUD .9 2.1,
    NZD 1.1 2.6, SGD 1.2 1.9, HKD 7.7 7.9, CNY 4.7 8.8, CNH 6 7.5, TWD 24 36, KRW 680 2000,
    DKK 4.6 9.1, NOK 4.9 12, SEK 5 11.5, ISK 55 150, CZK 14 43, HUF 60 450, PLN 2 5.1,
    RON 1 5.2, BGN 1.2 2.4, HRK 4.5 9.1, RSD 45 130, ILS 2 5, INR 17 110, IDR 1800 19000,
    THB 24 57, MYR 2.4 4.9, PHP 22 65, VND 8000 30000, MXN 2.8 26, BRL .8 7, CLP 290 1100,
    COP 500 5200, PEN 1.5 4.2, ZAR 2.5 20, AED 3.6 3.7, SAR 3.7 3.8, QAR 3.6 3.7, MAD 7 12,
    KWD .26 .32, BHD .37 .38, OMR .38 .39, JOD .65 .72, XAF 250 800, XOF 250 800, XDR .6 .85,
    TRY 1 inf, RUB 5 inf, UAH 1.7 inf, KZT 35 inf, EGP 2 inf, NGN 8 inf, KES 22 inf, PKR 21 inf,
    LKR 40 inf, BDT 34 inf, ALL 70 inf, AMD 290 inf, DZD 8 inf, KHR 500 inf, UZS 25 inf,
    MNT 100 inf, PYG 1200 inf, CRC 85 inf, LBP 500 inf, TZS 190 inf, UGX 400 inf, DEM 1.3 2.4,
    FRF 4.7 8, ITL 1050 2350, ESP 90 205, NLG 1.5 2.7, BEF 28 49, ATS 9.5 17, PTE 120 245"""
_PER_DOLLAR = {
    # No other currency is worth over four dollars. Metals and units of account may be.
    **{code: (0.25, np.inf) for code in CURRENT_CODES - {"CLF", "UYW"} if code[0] != "X"},
    **{code: (float(low), float(high)) for code, low, high in map(str.split, _RANGES.split(","))},
}
_MARGIN = 2


@dataclass(frozen=True)
class Leg:
    """The worth of one `currency` in `price`. Each rate holds from a `first` to a `last` day."""

    currency: str
    price: str
    first: np.ndarray
    last: np.ndarray
    rates: np.ndarray

    def on(self, dates: pd.Series) -> np.ndarray:
        """The latest rate on or before each date, if it still holds then, and otherwise NaN."""
        days = dates.to_numpy().astype("M8[D]")
        latest = np.searchsorted(self.first, days, side="right") - 1
        return np.where((latest < 0) | (days > self.last[latest]), np.nan, self.rates[latest])


def rates_on(dates: pd.Series, legs: Sequence[Leg]) -> np.ndarray:
    """The rate on each date, as the product of a cross rate's `legs`. NaN where one lacks it."""
    return np.prod([leg.on(dates) for leg in legs], axis=0)


class RateTable:
    """The rates from each `foreign` currency to the `reporting` one, read from the study's table.

    `legs` has each foreign currency that the table covers, with its one rate or the two of a cross
    rate. The reading is recorded in the `account`.
    """

    def __init__(
        self, settings: Rates, foreign: Sequence[str], reporting: str, account: Account
    ) -> None:
        self.observations = observations = SeriesTable(
            settings.file, settings, settings.columns, f"{account.section}.rates", "rate"
        )
        self.name = observations.table.name
        self.reporting = reporting
        self.account = account
        self.stated_quote = self.quote = settings.quote
        observations.roles.detect("date", *observations.date_tests())
        self.series, shown = find_series(observations, settings, [*foreign, reporting])
        # The ECB's history and Eurostat's tables give no base, as theirs is always the euro.
        if "eurofxref" in self.name or any(
            series.name == "statinfo" for series in observations.table.columns
        ):
            shown = "EUR"
            self.quote = self.quote or "indirect"
            if self.quote == "direct":
                message = (
                    f"The publisher of {self.name} quotes for one euro, "
                    f"and {account.section}.rates.quote is not indirect."
                )
                account.report(RATE_DIRECTION, message)
        self._read_cells({*foreign, reporting})
        self.base = self._find_base(listed_currency(settings.base or ""), shown or self._at_par())
        self.has_base = bool(settings.base)

        routes = {code: self._route(code) for code in foreign}
        routes = {code: route for code, route in routes.items() if route}
        used = [*dict.fromkeys(series for route in routes.values() for series in route)]
        rows = {series: self._rows(series) for series in used}
        observations.close("Rates", account)
        self._settle_direction(used, [route for route in routes.values() if len(route) > 1])
        self.legs: dict[str, list[Leg]] = {}
        for code, route in routes.items():
            leg = self._leg(route[0], rows[route[0]], code)
            self.legs[code] = [leg]
            self.legs[code] += [self._leg(series, rows[series], leg.price) for series in route[1:]]
            if route[1:]:
                account.record("Cross rate", f"{code} to {reporting} through {leg.price}")

    def what_it_holds(self, missing: str) -> str:
        """Sentences on the table's series, for the error that `missing` has no rate."""
        labels = (
            listing((quote(series.label) for series in self.series), 12) or "no series of rates"
        )
        label = next((series.label for series in self.series if not series.pair.codes), "HEADING")
        example = json.dumps({label: f"{missing} per {self.reporting}"}, ensure_ascii=False)
        return (
            f" {self.name} has {labels}. If one of them is the rate, say what it is in "
            f"{self.observations.key}.series, as {example}. If they are all against another "
            f"currency, such as {missing}, set {self.observations.key}.base to it; the table then "
            f"needs a rate for {self.reporting}."
        )

    def _read_cells(self, known: set[str]) -> None:
        observations = self.observations
        always = Dates(
            np.full(len(observations.table), "0001-01-01", "M8[D]"),
            np.zeros(len(observations.table), int),
        )
        self.dates = observations.dates() if "date" in observations.roles.assigned else always
        self.units = units_column(observations) if "rate" in observations.roles.assigned else None
        wanted = [series for series in self.series if {*series.pair.codes} & known]
        columns = [
            *dict.fromkeys([*(series.column for series in wanted), *filter(None, [self.units])])
        ]
        self.values = dict(zip(columns, observations.values(columns), strict=True))
        self.per = np.ones(len(observations.table))
        if self.units:
            self.per = read_units(self.units, self.values[self.units])
            observations.table.log.record("Units column", self.units.name)
            if not self.units.mentions("units") and (self.per != 1).any():
                self.account.record_adjustment("rates for several units of a currency")
        self.wanted = [series for series in wanted if len(self._numbers(series))]

    def _numbers(self, series: RateSeries) -> np.ndarray:
        """Its cells that are not blank; NaN for an unreadable one."""
        values = self.values[series.column] / self.per
        return values[series.rows & self.observations.is_filled(series.column)]

    def _find_base(self, stated: str, shown: str) -> str:
        """The currency against which the series that name only one are quoted."""
        bare = [series for series in self.wanted if len(series.pair.codes) == 1]
        best = min(
            (series.rank for series in bare if series.pair.codes != (self.reporting,)), default=3
        )
        of_reporting = [
            series
            for series in bare
            if series.pair.codes == (self.reporting,) and series.rank <= max(best, 2)
        ]
        self.wanted = [
            series
            for series in self.wanted
            if series.pair.codes != (self.reporting,) or series in of_reporting
        ]
        if any((np.nan_to_num(self._numbers(series), nan=1) != 1).any() for series in of_reporting):
            return next(
                (base for base in (stated, shown) if base not in ("", self.reporting)), _UNNAMED
            )
        is_linked = any({*series.pair.codes} == {shown, self.reporting} for series in self.wanted)
        if bare and not stated and shown not in ("", self.reporting) and not is_linked:
            self._report_other_base(f"its rates against {shown}")
            return self.reporting
        return stated or shown or self.reporting

    def _at_par(self) -> str:
        """A currency whose rate is always 1, while those of others move, is their base."""
        cells = {
            series.pair.codes[0]: {*series.column.text[series.rows].head(100)} - {""}
            for series in self.series
            if len(series.pair.codes) == 1
        }
        ones = [
            code for code, stated in cells.items() if stated and all(map(_ONE.fullmatch, stated))
        ]
        moves = any(len(stated) > 1 for stated in cells.values())
        is_base = moves and self.reporting not in (*ones, *_AT_THE_DOLLAR)
        return ones[0] if len(ones) == 1 and is_base else ""

    def _report_other_base(self, what: str) -> None:
        message = f"{self.name} gives {what}, and not against {self.reporting}."
        self.account.report(RATE_AGAINST_ANOTHER, message)

    def _ends(self, series: RateSeries) -> tuple[str, str]:
        """The series' two currencies. If it names only one, the other is the base."""
        codes = series.pair.codes
        return codes[0], codes[1] if len(codes) > 1 else self.base

    def _between(self, code: str, price: str) -> RateSeries | None:
        found = [
            series
            for series in self.wanted
            if len(series.pair.codes) < 3 and {*self._ends(series)} == {code, price}
        ]

        def rank(series: RateSeries) -> tuple[int, bool]:
            return series.rank, series.pair.is_sure and series.pair.codes[0] != code

        found = [series for series in found if rank(series) == min(map(rank, found))]
        if len({(id(series.column), str(series.pair)) for series in found}) > 1:
            example = json.dumps({found[0].label: f"{price} per {code}"}, ensure_ascii=False)
            raise InputError(
                f"{self.name} has several series for {code}: "
                f"{listing(quote(series.label) for series in found)}. Name the one to use in "
                f"{self.observations.key}.series, with what it is, as {example}."
            )
        # 'usd' and 'USD' in one column are one series.
        if len(found) > 1:
            merged = replace(found[0], rows=np.any([series.rows for series in found], axis=0))
            self.wanted = [merged, *(series for series in self.wanted if series not in found)]
            return merged
        return found[0] if found else None

    def _route(self, code: str) -> list[RateSeries]:
        """The series against the reporting currency; or else two against a common base."""
        direct = self._between(code, self.reporting)
        if direct:
            return [direct]
        quoted = [
            series
            for series in self.wanted
            if len(series.pair.codes) < 3 and code in self._ends(series)
        ]
        for base in sorted({end for series in quoted for end in self._ends(series)} - {code}):
            first = self._between(code, base)
            second = self._between(base, self.reporting)
            if first and second:
                sides = {self._ends(series).index(base) for series in (first, second)}
                if (
                    len(sides) == 1
                    or (first.pair.is_sure and second.pair.is_sure)
                    or not first.rank
                ):
                    return [first, second]
        # Rows that name a second currency were once read as if it were the reporting one.
        for series in quoted:
            is_row = "currency" in self.observations.roles.assigned and not series.rows.all()
            if (
                is_row
                and len(series.pair.codes) == 2
                and series.pair.codes[0] == code
                and series.rank
            ):
                self._report_other_base(f"{code} against {series.pair.codes[1]}")
                return [replace(series, pair=replace(series.pair, codes=(code, self.reporting)))]
        return []

    def _rows(self, series: RateSeries) -> np.ndarray:
        observations = self.observations
        values = self.values[series.column]
        rows = observations.of_one_period(self.dates, series.rows)
        rows = observations.one_series(series.column, self.dates, rows, is_change)
        observations.require_positive(series.column, values, rows)
        if (
            self.units
            and self.units.mentions("units")
            and not np.isnan(self.values[self.units]).all()
        ):
            observations.require_positive(self.units, self.values[self.units], rows)
        return rows & ~np.isnan(values)

    def _settle_direction(
        self, used: Sequence[RateSeries], crosses: Sequence[Sequence[RateSeries]]
    ) -> None:
        """Set `inverted`: the series that give their second currency's price in the first.

        A label such as USD/EUR is written either way round, so the study's quote has to tell.
        """
        bases = dict.fromkeys(used, self.reporting)
        for first, second in crosses:
            (common,) = {*self._ends(first)} & {*self._ends(second)}
            bases[first] = bases[second] = common
        bases |= {
            series: self.base
            for series in used
            if len(series.pair.codes) == 1 or (self.has_base and self.base in series.pair.codes)
        }
        by_quote = {
            series: (self._ends(series)[1] == bases[series]) != (self.quote == "direct")
            for series in used
        }
        unsure = [series for series in used if not series.pair.is_sure]
        self.inverted = {series for series in unsure if by_quote[series]}
        if unsure and not self.quote:
            raise self._ask_quote(unsure[0], bases[unsure[0]])

        paired = [series for series in unsure if len(series.pair.codes) == 2]
        ways = {by_quote[series] for series in paired}
        # In a cross, the study may have meant its quote of the base or of the reporting currency.
        is_open = crosses and not self.has_base and ways == {True}
        if (len(ways) > 1 and not self._values_confirm_quote(paired, by_quote)) or is_open:
            fits = [
                way for way in (False, True) if all(self._fits(series, way) for series in paired)
            ]
            is_credible = not is_open and all(
                self._fits(series, by_quote[series]) for series in paired
            )
            if len(fits) == 1 and not is_credible:
                self.inverted = self.inverted - {*paired} | {*(paired if fits[0] else ())}
                self.account.record_adjustment("rates quoted in both directions")
            elif is_open:
                raise self._ask_quote(paired[0], bases[paired[0]])
            else:
                labels = listing(quote(series.label) for series in paired)
                message = (
                    f"{self.name} quotes {labels} in opposite directions, so one "
                    f"{self.observations.key}.quote cannot fit them all."
                )
                self.account.report(RATE_DIRECTION, message)
        self._check_other_series(unsure)
        self._check_quote(used, by_quote)

    def _check_other_series(self, used: Sequence[RateSeries]) -> None:
        """An inverted dollar looks right against the euro, but not the yen and krona beside it."""
        inverted = {series in self.inverted for series in used if len(series.pair.codes) == 1}
        if len(inverted) != 1:
            return
        verdicts = {}
        for series in self.series:
            cells = series.column.text[series.rows].head(100).str.replace(",", ".")
            rates = (
                pd.to_numeric(cells, errors="coerce").to_numpy(float) / self.per[series.rows][:100]
            )
            rates = rates[rates > 0]
            if len(series.pair.codes) == 1 and series.rank < 3 and len(rates):
                rate = np.median(rates) ** (-1 if True in inverted else 1)
                fits = is_possible(np.array([rate, 1 / rate]), series.pair.codes[0], self.base)
                verdicts[series] = int(fits[0]) - int(fits[1])
        against = [series for series, verdict in verdicts.items() if verdict < 0]
        # A series that is in use is reported as implausible instead.
        if len(against) > 1 and 1 not in verdicts.values() and not {*against} & {*used}:
            self.account.report(
                RATE_DIRECTION,
                f"By {self.observations.key}.quote: {self.quote}, the rates in {self.name} for "
                f"{listing(series.label for series in against)} are upside down.",
            )

    def _check_quote(self, used: Sequence[RateSeries], by_quote: dict[RateSeries, bool]) -> None:
        sure = [series for series in used if series.pair.is_sure and series.rank]
        name_reporting = all(
            self.reporting in series.pair.codes for series in self.series if series.pair.is_sure
        )
        if self.stated_quote and name_reporting and sure and all(map(by_quote.get, sure)):
            unit, price = sure[0].pair.codes
            self.account.record_adjustment("the direction that a table gives its rates")
            self.account.report(
                RATE_DIRECTION,
                f"{self.name} gives {quote(sure[0].label)} as {price} per {unit}, which is not "
                f"{self.observations.key}.quote: {self.quote}. The file is followed.",
            )

    def _values_confirm_quote(
        self, paired: Sequence[RateSeries], by_quote: dict[RateSeries, bool]
    ) -> bool:
        """Whether the values themselves bear the quote out, whatever the order in the labels."""
        return all(
            self._fits(series, by_quote[series]) > self._fits(series, not by_quote[series])
            for series in paired
        )

    def _fits(self, series: RateSeries, is_inverted: bool) -> bool:
        first, second = self._ends(series)[:: -1 if is_inverted else 1]
        rate = np.median(self._numbers(series)) * self._lot(series, first, second)
        return bool(is_possible(rate, first, second))

    def _lot(self, series: RateSeries, first: str, second: str) -> float:
        """The factor that makes a value the worth of a single `first` in single `second`s."""
        pair = series.pair
        if self.units and (self.per[series.rows] != 1).any():
            return 1
        if pair.lots or pair.per > 1:
            return pair.lots.get(second, 1) / pair.lots.get(first, 1) / pair.per
        for stated in (
            read_pair(title, (first, second)) for title in self.observations.table.titles
        ):
            lot = stated.lots.get(first, stated.per)
            is_meant = first in stated.codes or {*stated.codes} <= {second}
            if (
                lot > 1
                and is_meant
                and is_possible(np.median(self._numbers(series)) / lot, first, second)
            ):
                return 1 / lot
        return 1

    def _ask_quote(self, series: RateSeries, base: str) -> InputError:
        (code,) = {*self._ends(series)} - {base}
        rate = self._numbers(series)[0]
        cause = f"{self.name} does not show which way its rates are quoted. Set "
        if base != self.reporting and len(series.pair.codes) == 2:
            cause += f"{self.observations.key}.base to {base}, and "
        base = "the reporting currency" if base == self.reporting else base
        message = (
            f"{cause}{self.observations.key}.quote to direct if 1 {code} is worth {rate:g} of "
            f"{base}, or to indirect if one unit of {base} is worth {rate:g} {code}."
        )
        if self.quote:
            return InputError(message)
        return OpenQuestionError(message, f"{self.observations.key}.quote", ["direct", "indirect"])

    def _leg(self, series: RateSeries, rows: np.ndarray, code: str) -> Leg:
        first, second = self._ends(series)[:: -1 if series in self.inverted else 1]
        lot = self._lot(series, first, second)
        if lot != 1:
            self.account.record_adjustment("rates for several units of a currency")
            self.account.record("Rates: units", f"{series.label} is multiplied by {lot:g}")
        frame = self._spans(rows, series.pair.is_sure)
        frame["rate"] = (self.values[series.column] / self.per * lot)[frame.index]
        frame = frame.drop_duplicates(["first", "rate"]).sort_values("first")
        clash = frame.index[frame.duplicated("first", keep=False)]
        if len(clash):
            lines = listing(np.unique(self.observations.table.lines[clash]).astype(str))
            raise InputError(
                f"{self.name} gives {series.label} different rates for one date, on lines {lines}. "
                f"Keep one, or check {self.observations.key}.columns.date and "
                f"{self.observations.key}.select."
            )
        if frame.empty:
            raise InputError(
                f"{self.name} has no rate for {series.label}. Check {self.observations.key}.period."
            )
        starts, ends = (frame[end].to_numpy().astype("M8[D]") for end in ("first", "last"))
        rates = frame["rate"].to_numpy()
        if first == code:
            return Leg(code, second, starts, ends, rates)
        return Leg(code, first, starts, ends, 1 / rates)

    def _spans(self, rows: np.ndarray, is_published: bool) -> pd.DataFrame:
        """The `first` and `last` day of each row's rate, by its position in the table."""
        first = self.dates.days[rows]
        months = self.dates.months[rows]
        span = self.observations.span
        starts = np.unique(first).astype("M8[M]")
        # FRED dates a year's or a quarter's average by its first day.
        if span is None and is_published and len(starts) > 2 and not months.any():
            is_first = (starts == np.unique(first)).all()
            span = next((n for n in (12, 3) if is_first and not (starts.astype(int) % n).any()), 0)
        if span:
            months = np.full(len(first), span)
            first = (
                (first.astype("M8[M]").astype(int) // span * span).astype("M8[M]").astype("M8[D]")
            )
        period_end = (first.astype("M8[M]") + months).astype("M8[D]") - 1
        last = np.where(months > 0, period_end, first + _OLDEST_RATE)
        if "date" not in self.observations.roles.assigned:
            last = np.full(len(first), "9999-12-31", "M8[D]")
        frame = pd.DataFrame({"first": first, "last": last}, np.flatnonzero(rows))
        # A period that opens with a shorter one is the average of those within it.
        shortest = pd.Series(months).groupby(first).transform("min").to_numpy()
        is_average = months > shortest
        for span in np.unique(months[is_average]):
            finer = np.sort(first[months < span])
            within = np.searchsorted(finer, last, "right") > np.searchsorted(finer, first)
            is_average |= (months == span) & within
        return frame[~is_average]


def is_possible(rates: np.ndarray | float, currency: str, price: str) -> np.ndarray:
    """Whether one unit of `currency` can be worth each of `rates` in the currency `price`.

    It tells orders of magnitude and no more. Any rate is possible for an unknown currency.
    """
    if not {currency, price} <= _PER_DOLLAR.keys():
        return np.ones_like(rates, dtype=bool)
    fewest, most = _PER_DOLLAR[currency]
    low, high = _PER_DOLLAR[price]
    return np.logical_and(rates >= low / most / _MARGIN, rates <= high / fewest * _MARGIN)
