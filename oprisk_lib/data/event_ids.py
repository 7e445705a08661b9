"""A table's event ids, and whether rows that share one can be added up."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from oprisk_lib.data.columns import Casting
from oprisk_lib.findings import Finding
from oprisk_lib.reading.bad_rows import Problems
from oprisk_lib.reading.dates import date_kind
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.table import Column, matches
from oprisk_lib.reading.text import quote

_ROWS_JUDGED = 50_000
_NO_ID = (
    r"(?i:[-–—−?0]+|tb[acd]|unknown|pending|new|no id|s/n|s[ie][nm] id|pendi?ente|desconocido"
    r"|desconhecido|aucun|inconnu|keine|ohne|unbekannt)"
)


def read_event_ids(casting: Casting, problems: Problems) -> pd.Series:
    """Empty where a row has none."""
    column = casting.cast["event_id"]
    rounded = matches(column.text, r"[0-9]([.,][0-9]+)?E\+[0-9]+")
    problems.add(rounded, column, "an event id that a spreadsheet has rounded")
    return column.text.mask(column.blank | column.error | matches(column.text, _NO_ID), "")


def valuation_column(casting: Casting) -> Column | None:
    """The date as at which a row states its event's total, if there is one."""
    named = casting.candidates(lambda column: says(column.name, "valuation"))
    return next((column for column in named if all(map(date_kind, column.sample))), None)


def id_doubts(casting: Casting, postings: pd.DataFrame, shared: np.ndarray) -> Iterator[Finding]:
    """`postings` are the table's kept rows, and `shared` marks those that share an id."""
    table, column = casting.table, casting.cast["event_id"]
    # A number in a cell keeps 15 digits, and the rest are saved as zeros.
    is_long = matches(column.text, r"[0-9]{16,}|[0-9](\.[0-9]+)?e\+(1[5-9]|[2-9][0-9])")
    if (is_long & shared).any():
        is_cut = column.typed | matches(column.text, r"[0-9]{15}0+")
        if is_cut[is_long].all():
            message = (
                f"Column {quote(column.name)} of {table.name} has ids that were rounded to 15 "
                f"digits, so that rows share one: {table.examples(column, is_long & shared)}."
            )
            yield Finding.of("ids-rounded", message)
    offices = casting.candidates(lambda one: says(one.name, "office", "entity", "country"))
    if "event_id" not in casting.stated and _restarts(
        postings[postings["event_id"] != ""], offices
    ):
        message = (
            f"The numbers in column {quote(column.name)} of {table.name} seem to start again, so "
            f"that separate losses share one: {table.examples(column, shared)}."
        )
        yield Finding.of("ids-restart", message)


def _restarts(postings: pd.DataFrame, offices: list[Column]) -> bool:
    """Whether the same numbers rise with the date in each year, line, office or stretch."""
    ids = postings["event_id"]
    if not matches(ids, r"\D*\d{1,9}").all() or ids.nunique() > 0.9 * len(ids):
        return False
    number = ids.str.replace(r"\D", "", regex=True).astype("int64[pyarrow]").astype(int)
    number = number[postings["amount"] > 0]
    stretch = (2 * number <= number.shift()).cumsum()
    # In a long file, every so many numbers show it as well as all do.
    number = number[number % (len(number) // _ROWS_JUDGED + 1) == 0]
    rows = postings.loc[number.index, ["event_id", "date", "business_line"]]
    events = rows["event_id"].nunique()
    places = (column.text[rows.index] for column in offices)
    for group in (rows["date"].dt.year, rows["business_line"], stretch[rows.index], *places):
        firsts = rows.assign(number=number, group=group).drop_duplicates(["group", "event_id"])
        sizes = firsts["group"].value_counts()
        again = firsts.drop_duplicates(["event_id", "date"]).duplicated("event_id").sum()
        # A later posting for a few events is usual. A second series has most of its numbers again.
        if sizes.median() < 3 or again < max(2, events / 10, (len(firsts) - sizes.max()) / 2):
            continue
        spans = firsts.groupby("group")["number"].agg(["min", "max"]) - number.min()
        if (spans["min"] > spans["max"] / 4).mean() > 0.25:  # They begin higher and higher.
            continue
        ranks = firsts.groupby("group")[["number", "date"]].rank(pct=True)
        if (ranks["number"] - ranks["date"]).abs().mean() < 0.15:  # A third, if unrelated.
            return True
    return False


def running_doubts(casting: Casting, postings: pd.DataFrame) -> Iterator[Finding]:
    """Totals so far, which must not be added: of each event, or of the whole table."""
    table, loss = casting.table, casting.loss_column()
    # In a title, 'year to date' is the span of the report.
    titles = (title for title in table.titles if not re.search("(?i)year.to.date|ytd", title))
    is_headed = any(says(text, "cumulative") for text in (loss.caption, *titles))
    rows = postings[postings["event_id"] != ""]
    valuation = valuation_column(casting)
    if is_headed and rows["event_id"].duplicated().any():
        evidence = "rows of one event give its total so far"
    elif valuation and _is_revalued(rows.assign(valued=valuation.text)):
        evidence = f"rows of one event give its total at each {quote(valuation.name)}"
    elif is_headed and len(postings) > 3 and _never_falls(postings):
        evidence = "each row includes those before it"
    else:
        return
    message = f"{quote(loss.name)} of {table.name} seems to be a running total: {evidence}."
    yield Finding.of("running-totals", message)


def _is_revalued(rows: pd.DataFrame) -> bool:
    dated = rows.drop_duplicates(["event_id", "date", "valued"])
    return bool(dated.duplicated(["event_id", "date"]).any())


def _never_falls(postings: pd.DataFrame) -> bool:
    """Within each year, as a total for the year to date begins again."""
    in_order = postings.sort_values("date", kind="stable")
    steps = in_order.groupby(in_order["date"].dt.year)["amount"].diff().dropna()
    return len(steps) > 2 and bool((steps >= 0).all())


def as_movements(postings: pd.DataFrame) -> pd.DataFrame:
    """Each event's running totals as the changes from one to the next, which add up to the last."""
    money = ["amount", "provision", "recovery", "insurance"]
    order = [*postings.columns.intersection(["valued"]), "date"]
    rows = postings[postings["event_id"] != ""].sort_values(order, kind="stable")
    earlier = rows.groupby("event_id")[money].shift().reindex(postings.index).fillna(0)
    return postings.assign(**{part: postings[part] - earlier[part] for part in money})
