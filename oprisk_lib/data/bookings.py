"""Postings by the day on which each was booked, whenever its event began."""

import datetime as dt

import pandas as pd

from oprisk_lib.data.account import Account
from oprisk_lib.data.currencies import convert
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.thresholds import Thresholds
from oprisk_lib.data.window import first_plausible_day
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.text import quote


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
    added = convert(wanted, settings, Account())[0].loc[late[late].index]
    net, by_event = _net(added), added["event"]
    most = net.clip(lower=net.groupby(by_event).transform("sum"))
    is_material = (most > 0) & (most >= thresholds.on(added)["threshold"])
    is_carried = by_event.isin(by_event[is_material])
    if is_carried.any():
        ids = added["event_id"][is_carried].unique()
        account.find(
            "events-before-window",
            f"The model keeps {plural(len(ids), 'event')} that began before the window, for the "
            f"material postings inside it: {listing(map(quote, ids), 10)}. Each is taken whole, "
            "and dated by its first posting inside.",
        )
    dates = postings["event"].map(added[is_carried].groupby("event")["date"].min().to_dict())
    redated = postings["event_date"].mask(dates.notna(), pd.to_datetime(dates))
    return postings.assign(event_date=redated), added[~is_carried]


def bookings_of(postings: pd.DataFrame) -> pd.DataFrame:
    """What was booked on each `date` for each `event`: `gross`, `recovery` and `insurance`.

    A recovery that has a date of its own gets a row of its own.
    """
    money = ["gross", "recovery", "insurance"]
    rows = postings.assign(gross=postings["amount"] + postings["provision"])
    moved = []
    for part in money[1:]:
        if (own := f"{part}_date") in rows:
            later = rows[own].notna() & (rows[part] != 0)
            others = dict.fromkeys({*money} - {part}, 0.0)
            moved.append(rows[later].assign(date=rows[own][later], **others))
            rows[part] = rows[part].mask(later, 0.0)
    return pd.concat([rows, *moved], ignore_index=True)[["event", "event_id", "date", *money]]


def _net(postings: pd.DataFrame) -> pd.Series:
    return postings["amount"] + postings["provision"] - postings["recovery"]
