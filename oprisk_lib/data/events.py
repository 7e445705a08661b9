"""From postings to events: their ids, their net losses, and what was booked on each day."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from oprisk_lib.data.columns import ColumnRoles
from oprisk_lib.data.currencies import convert
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES, UNASSIGNED
from oprisk_lib.data.thresholds import Thresholds
from oprisk_lib.data.window import first_plausible_day
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.dates import date_kind
from oprisk_lib.reading.table import OpenQuestionError, Problems, RawColumn, matches
from oprisk_lib.reading.text import mentions, quote

IDS_ROUNDED = FindingType(
    "ids-rounded",
    topic="reading",
    levels=["serious", "note"],
    when="Numeric ids of over 15 digits have lost their ends, and some coincide.",
    advice=(
        "Export them as text, or set {section}.columns.event_id to false if each row is a loss."
    ),
    effect="either",
    assumption="complete data",
    summary="Separate losses may have been joined, as their numbers were cut short.",
    priority=220,
    stops_reading=True,
)
IDS_RESTART = FindingType(
    "ids-restart",
    topic="reading",
    levels=["serious", "note"],
    when="Event numbers begin again in each year, business line or part of the file.",
    advice=(
        "Set {section}.columns.event_id to false if such rows are separate losses, or to their "
        "column if they are postings of one."
    ),
    effect="either",
    assumption="complete data",
    summary="Separate losses that share a number may have been joined.",
    priority=210,
    stops_reading=True,
)
RUNNING_TOTALS = FindingType(
    "running-totals",
    topic="reading",
    levels=["serious", "note"],
    when="The amounts are cumulative.",
    advice=(
        "Set {section}.postings to totals to take each event's latest, or to movements to add its"
        " rows. Without event ids, set {section}.columns.amount to the single losses."
    ),
    effect="high",
    assumption="complete data",
    summary="The amounts seem to be running totals, but are taken as single losses.",
    priority=200,
    stops_reading=True,
)
EVENT_OF_MANY_POSTINGS = FindingType(
    "event-of-many-postings",
    topic="reading",
    levels=["warning"],
    when="One event id joins implausibly many rows.",
    advice=(
        "If the id is a stand-in, clear it; if the column holds no event ids, set "
        "{section}.columns.event_id to false."
    ),
    effect="high",
    articles=["29(h)"],
)
EVENTS_ACROSS_FILES = FindingType(
    "events-across-files",
    topic="reading",
    levels=["note"],
    when="Rows of several files share an event id.",
    advice="Check that the files do not overlap or number their events independently.",
    articles=["29(h)"],
)
EVENTS_ACROSS_CELLS = FindingType(
    "events-across-cells",
    topic="reading",
    levels=["warning"],
    when="An event's postings are in more than one cell.",
    advice=(
        "Check that the event id names one event; if not, set {section}.columns.event_id to false."
    ),
    articles=["29(h)"],
)
EVENTS_BEFORE_WINDOW = FindingType(
    "events-before-window",
    topic="reading",
    levels=["note"],
    when="An event began before the window, and has material postings inside it.",
    advice="Check that the loss file has every posting of such events.",
    articles=["29(j)"],
    assumption="complete data",
)


_ROWS_JUDGED = 50_000
_NO_ID = (
    r"(?i:[-–—−?0]+|tb[acd]|unknown|pending|new|no id|s/n|s[ie][nm] id|pendi?ente|desconocido"
    r"|desconhecido|aucun|inconnu|keine|ohne|unbekannt)"
)

_CANCELLED = 1e-13  # What floating point leaves of postings that cancel, relative to their size.
_MANY_POSTINGS = 20


def read_event_ids(roles: ColumnRoles, problems: Problems) -> pd.Series:
    """Each row's event id, or '' if it has none. Rounded ids are added to `problems`."""
    column = roles.assigned["event_id"]
    rounded = matches(column.text, r"[0-9]([.,][0-9]+)?E\+[0-9]+")
    problems.add(rounded, column, "an event id that a spreadsheet has rounded")
    return column.text.mask(column.blank | column.error | matches(column.text, _NO_ID), "")


def valuation_column(roles: ColumnRoles) -> RawColumn | None:
    """The date as at which a row states its event's total, if there is one."""
    named = roles.headed("valuation")
    return next((column for column in named if all(map(date_kind, column.sample))), None)


def check_event_ids(roles: ColumnRoles, postings: pd.DataFrame, shared: np.ndarray) -> None:
    """Report ids that separate losses seem to share, because they were rounded or restart.

    `postings` are the table's kept rows, and `shared` marks the table's rows that share an id.
    """
    table = roles.table
    column = roles.assigned["event_id"]
    # A number in a cell keeps 15 digits, and the rest are saved as zeros.
    is_long = matches(column.text, r"[0-9]{16,}|[0-9](\.[0-9]+)?e\+(1[5-9]|[2-9][0-9])")
    if (is_long & shared).any():
        is_cut = column.typed | matches(column.text, r"[0-9]{15}0+")
        if is_cut[is_long].all():
            message = (
                f"{table.locate(column)} has ids that were rounded to 15 "
                f"digits, so that rows share one: {table.examples(column, is_long & shared)}."
            )
            roles.table.log.report(IDS_ROUNDED, message)
    offices = roles.headed("office", "entity", "country")
    if "event_id" not in roles.stated and _restarts(postings[postings["event_id"] != ""], offices):
        message = (
            f"The numbers in column {quote(column.name)} of {table.name} seem to start again, so "
            f"that separate losses share one: {table.examples(column, shared)}."
        )
        roles.table.log.report(IDS_RESTART, message)


def _restarts(postings: pd.DataFrame, offices: list[RawColumn]) -> bool:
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


def check_running_totals(roles: ColumnRoles, postings: pd.DataFrame) -> None:
    """Report amounts that seem to be cumulative, for each event or for the whole table."""
    table = roles.table
    loss = roles.loss_column()
    # In a title, 'year to date' is the span of the report.
    titles = (title for title in table.titles if not re.search("(?i)year.to.date|ytd", title))
    is_headed = any(mentions(text, "cumulative") for text in (loss.caption, *titles))
    rows = postings[postings["event_id"] != ""]
    valuation = valuation_column(roles)
    if is_headed and rows["event_id"].duplicated().any():
        evidence = "rows of one event give its total so far"
    elif valuation and _is_revalued(rows.assign(valued=valuation.text)):
        evidence = f"rows of one event give its total at each {quote(valuation.name)}"
    elif is_headed and len(postings) > 3 and _never_falls(postings):
        evidence = "each row includes those before it"
    else:
        return
    message = f"{quote(loss.name)} of {table.name} seems to be a running total: {evidence}."
    roles.table.log.report(RUNNING_TOTALS, message)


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


def number_events(postings: pd.DataFrame, settings: DataSettings, account: Account) -> pd.DataFrame:
    """The postings with a number for their `event`, and its first date as `event_date`.

    A posting without an id is an event by itself.
    """
    has_id = (postings["event_id"] != "").to_numpy()
    if not has_id.any():
        return postings.assign(event=np.arange(len(postings)), event_date=postings["date"])
    codes, ids = pd.factorize(postings["event_id"])
    _check_shared_ids(np.bincount(codes[has_id], minlength=len(ids)), ids, account)
    postings = postings.assign(event=np.where(has_id, codes, len(ids) + np.arange(len(postings))))
    if postings["table"].nunique() > 1:
        _check_ids_across_tables(postings[has_id], settings, account)
    return postings.assign(event_date=postings.groupby("event")["date"].transform("min"))


def _check_shared_ids(counts: np.ndarray, ids: pd.Index, account: Account) -> None:
    """A stand-in such as 999999 or MIGRATED would turn many small losses into one large one."""
    if counts.max() >= max(_MANY_POSTINGS, 0.01 * counts.sum()):
        account.report(
            EVENT_OF_MANY_POSTINGS,
            f"Event {quote(ids[counts.argmax()])} has {counts.max():,} postings, which were added "
            "up as one loss.",
        )


def _check_ids_across_tables(
    postings: pd.DataFrame, settings: DataSettings, account: Account
) -> None:
    """Files that each number their events from 1, or that overlap, must not be merged by id."""
    events = postings.drop_duplicates(["table", "event"])
    shared = events.duplicated("event", keep=False)
    if not shared.any():
        return
    ids = events["event_id"][shared].unique()
    cause = f"The same event ids are in several files or sheets: {listing(map(quote, ids[:5]))}"
    if shared.groupby(events["table"]).mean().min() > 0.5 and not settings.columns.event_id:
        raise OpenQuestionError(
            f"{cause}. Set {settings.section}.columns.event_id to their column if these are "
            "further postings of the same events, or to false if each file numbers its own. If the "
            "files overlap, remove the overlap.",
            f"{settings.section}.columns.event_id",
            [account.columns.get("event_id"), False],
        )
    account.report(
        EVENTS_ACROSS_FILES,
        f"{cause} ({len(ids):,} in all). The postings of each were added up as one loss.",
    )


def net_losses(postings: pd.DataFrame, account: Account) -> pd.DataFrame:
    """One row for each event, in order of date, with its `amount` net of recoveries.

    `postings` come from `number_events`. The changes are entered in the `account`.
    """
    account.change("provisions", amount=postings["provision"].sum())
    account.change("recoveries", amount=-postings["recovery"].sum())
    if "bank_size" in postings:  # As it was on the day that dates the event.
        by_date = postings.sort_values("date", kind="stable").groupby("event")
        postings = postings.assign(bank_size=by_date["bank_size"].transform("first"))
    postings = postings.assign(
        date=postings["event_date"],
        amount=_net(postings),
        size=postings["amount"].abs() + postings["provision"].abs() + postings["recovery"].abs(),
    )
    has_ids = (postings["event_id"] != "").any()
    further = postings.duplicated("event") if has_ids else np.zeros(len(postings), bool)
    labels = [
        "event_id",
        "file",
        *TAXONOMIES,
        *postings.columns.intersection(["entity", "bank_size"]),
    ]
    losses = postings.loc[~further, ["event", "table", "line", "date", "amount", "size", *labels]]
    if further.any():
        account.change("merged_postings", -further.sum())
        losses = losses.set_index("event")
        losses[["amount", "size"]] = postings.groupby("event")[["amount", "size"]].sum()
        losses.update(_cells(postings[postings.duplicated("event", keep=False)], account))
        losses = losses.reset_index()
    losses["amount"] = losses["amount"].mask(
        losses["amount"].abs() < _CANCELLED * losses["size"], 0
    )
    # There are few distinct days, and NumPy sorts small integers in linear time.
    ranks, days = pd.factorize(losses["date"], sort=True)
    order = np.argsort(ranks.astype(np.min_scalar_type(len(days))), kind="stable")
    return losses.take(order).reset_index(drop=True)


def _cells(postings: pd.DataFrame, account: Account) -> pd.DataFrame:
    """An event belongs where its largest labelled posting does."""
    postings = postings.sort_values("amount", ascending=False, kind="stable")
    labels = postings[list(TAXONOMIES)].replace(UNASSIGNED, np.nan).groupby(postings["event"])
    split = (labels.nunique() > 1).any(axis="columns")
    if split.any():
        ids = postings["event_id"][postings["event"].isin(split.index[split])].unique()
        account.report(
            EVENTS_ACROSS_CELLS,
            f"The postings of {plural(len(ids), 'event')} differ in business line or event type, "
            f"as in {listing(map(quote, ids[:5]))}. Each went to the cell of its largest posting.",
        )
    return labels.first()


def carry_in(
    postings: pd.DataFrame, thresholds: Thresholds, settings: DataSettings, account: Account
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Date an earlier event by its first posting inside the window, if those are material.

    They are if one of them, or their sum, reaches the threshold (Regulation (EU) 2018/959, article
    29(j)). The second result has the postings inside the window of earlier events that stay out.
    """
    if (postings["event_date"] == postings["date"]).all():
        return postings, postings[:0]
    start = pd.Timestamp(settings.start or first_plausible_day(postings))
    inside = postings["date"].between(start, pd.Timestamp(settings.end or dt.date.max))
    late = inside & (postings["event_date"] < start)
    late &= postings["event"].isin(postings["event"][late & (_net(postings) > 0)])
    if not late.any():
        return postings, postings[:0]
    wanted = postings[late | (inside & (postings["event_date"] >= start))]
    added = convert(wanted, settings, Account(settings.section))[0].loc[late[late].index]
    net = _net(added)
    by_event = added["event"]
    most = net.clip(lower=net.groupby(by_event).transform("sum"))
    is_material = (most > 0) & (most >= thresholds.on(added)["threshold"])
    is_carried = by_event.isin(by_event[is_material])
    if is_carried.any():
        ids = added["event_id"][is_carried].unique()
        account.report(
            EVENTS_BEFORE_WINDOW,
            f"The model keeps {plural(len(ids), 'event')} that began before the window, for the "
            f"material postings inside it: {listing(map(quote, ids), 10)}. Each is taken whole, "
            "and dated by its first posting inside.",
        )
    dates = postings["event"].map(added[is_carried].groupby("event")["date"].min().to_dict())
    redated = postings["event_date"].mask(dates.notna(), pd.to_datetime(dates))
    return postings.assign(event_date=redated), added[~is_carried]


def bookings_of(postings: pd.DataFrame) -> pd.DataFrame:
    """What was booked on each `date` for each `event`: `gross`, `recovery` and `insurance`.

    A recovery that has a separate date gets a separate row.
    """
    money = ["gross", "recovery", "insurance"]
    rows = postings.assign(gross=postings["amount"] + postings["provision"])
    moved = []
    for part in money[1:]:
        date_column = f"{part}_date"
        if date_column in rows:
            later = rows[date_column].notna() & (rows[part] != 0)
            others = dict.fromkeys({*money} - {part}, 0.0)
            moved.append(rows[later].assign(date=rows[date_column][later], **others))
            rows[part] = rows[part].mask(later, 0.0)
    return pd.concat([rows, *moved], ignore_index=True)[["event", "event_id", "date", *money]]


def _net(postings: pd.DataFrame) -> pd.Series:
    return postings["amount"] + postings["provision"] - postings["recovery"]
