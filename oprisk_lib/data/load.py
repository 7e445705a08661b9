"""From the study's `data:` section to the losses that are modelled, step by step."""

import numpy as np
import pandas as pd

from oprisk_lib.data.censoring import as_written, mark_censored
from oprisk_lib.data.checks import NO_LOSS, check_duplicates, check_labels, places
from oprisk_lib.data.coverage import Coverage
from oprisk_lib.data.currencies import convert
from oprisk_lib.data.dating import settle_dating
from oprisk_lib.data.events import bookings_of, carry_in, net_losses, number_events
from oprisk_lib.data.gaps import check_coverage
from oprisk_lib.data.history import Account, LossHistory
from oprisk_lib.data.inflation import read_indexation
from oprisk_lib.data.postings import read_postings
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.thresholds import Thresholds
from oprisk_lib.data.unstated_thresholds import check_steps, check_truncation
from oprisk_lib.data.window import (
    drop_impossible_dates,
    settle_window,
    within_stated_window,
)
from oprisk_lib.findings import FindingType, worst_first
from oprisk_lib.formats import Money, listing, plural, share
from oprisk_lib.reading.dates import PERIODS

NON_POSITIVE_LOSSES = FindingType(
    "non-positive-losses",
    topic="reading",
    levels=["note", "warning"],
    when="Net losses of zero or less are left out; a warning if over 5% are negative.",
    advice=(
        "If negative rows reverse other rows, link them by the setting {section}.columns.event_id."
    ),
)
PLACEHOLDER_AMOUNTS = FindingType(
    "placeholder-amounts",
    topic="reading",
    levels=["note", "serious"],
    when=(
        "Amounts over fifteen orders of magnitude under the largest are left out; serious if they"
        " are typically 0.01 or more."
    ),
    advice="Check that these are not losses, and that the largest is one.",
    effect="low",
    assumption="complete data",
    summary="Some losses were left out, as implausibly small beside the largest.",
    priority=110,
)
LOSSES_UNDER_THRESHOLD = FindingType(
    "losses-under-threshold",
    topic="reading",
    levels=["warning"],
    when="`data.threshold` leaves recorded losses out.",
    advice=(
        "If losses are recorded completely from a lower amount, lower the setting "
        "{section}.threshold to it."
    ),
    effect="low",
    articles=["29(e)"],
    assumption="threshold",
    summary="",
    priority=80,
)


_ROUNDING = 1e-11  # A loss this close to the threshold, relatively, is equal to it.


def load_losses(settings: DataSettings) -> LossHistory:
    """Read the study's loss files. Bad input raises `InputError`, with its cause and remedy."""
    return load_with_account(settings, Account())


def load_with_account(settings: DataSettings, account: Account) -> LossHistory:
    """As `load_losses`, but into an `account` that keeps what was found if reading stops."""
    account.section = settings.section
    account.accept = settings.accept
    postings = drop_impossible_dates(read_postings(settings, account), settings, account)
    thresholds = Thresholds.of(settings, postings)
    coverage = Coverage.of(settings, postings)
    postings = number_events(postings, settings, account)
    postings, left_out = carry_in(postings, thresholds, settings, account)
    postings = within_stated_window(postings, settings, account)
    dating = settle_dating(postings, settings, account)
    written = as_written(postings)
    postings, currency = convert(postings, settings, account)
    account.money = Money(currency)
    check_duplicates(postings, account)
    losses = _drop_non_positive(net_losses(postings, account), account)
    coverage = coverage.settled(losses, dating, account)
    losses = coverage.select(losses, account)
    losses, window = settle_window(losses, settings, dating, account)
    gaps = check_coverage(losses, coverage, thresholds, window, dating, account)

    losses = losses.assign(**thresholds.on(losses))
    check_steps(losses, thresholds, dating, account)
    losses = _drop_under_threshold(losses, account)
    losses = mark_censored(losses, written, settings, account)
    losses = losses.assign(nominal=losses["amount"])
    index = None
    if settings.price_index:
        index = read_indexation(settings.price_index, window, dating.months, account)
        losses[["amount", "threshold"]] *= index.on(losses["date"].to_numpy())[:, None]
        account.change("indexing", amount=(losses["amount"] - losses["nominal"]).sum())
    schedule = thresholds.schedule(losses, window, index, dating)
    spans = coverage.table(losses, window, account)

    threshold_varies = schedule["amount"].nunique() > 1
    columns = ["date", "amount", "nominal", "business_line", "event_type", "event_id"]
    optional = ("bank_size", "censored", "written_limit", "unstated_limit")
    columns += [name for name in optional if name in losses]
    if threshold_varies:
        columns += ["threshold", "group"]
    events = losses[columns].reset_index(drop=True)
    if spans is not None:
        events["segment"] = losses["segment"].astype("str").array
    check_labels(events, settings, account)
    return LossHistory(
        events=events.astype({"group": "str"}) if threshold_varies else events,
        start=window.start,
        end=window.end,
        threshold=float(schedule["amount"].min()),
        nominal_threshold=float(schedule["nominal"].min()),
        reference_month=index.reference_month if index else None,
        currency=currency,
        finest_period=PERIODS[12 if dating.coarsest == 6 else dating.coarsest],
        year_end=window.year_end,
        ledger=account.ledger(events["amount"]),
        excluded=account.excluded(),
        bad_rows=account.bad_rows(),
        reading=account.reading,
        findings=worst_first(account.findings),
        thresholds=schedule if threshold_varies else None,
        coverage=spans,
        gaps=gaps.table() if gaps.days else None,
        bookings=bookings_of(pd.concat([postings, left_out.drop(postings.index, errors="ignore")])),
    )


def _drop_non_positive(losses: pd.DataFrame, account: Account) -> pd.DataFrame:
    zero = losses["amount"] == 0
    negative = losses["amount"] < 0
    if (zero | negative).any():
        sizes = {"zero": zero.sum(), "negative": negative.sum()}
        kinds = listing(
            f"{n:,} {'is' if n == 1 else 'are'} {kind}" for kind, n in sizes.items() if n
        )
        account.report(
            NON_POSITIVE_LOSSES,
            f"Of {plural(len(losses), 'event')}, {kinds} after recoveries, and so left out "
            f"({places(losses[zero | negative])}).",
            "warning" if negative.mean() > 0.05 else "note",
        )
    losses = account.drop(losses, zero | negative, "non_positive")
    largest = losses["amount"].max()
    tiny = losses["amount"] < NO_LOSS * largest
    if tiny.any():
        typical = losses["amount"][tiny].median()
        account.report(
            PLACEHOLDER_AMOUNTS,
            f"The model leaves out {plural(int(tiny.sum()), 'amount')} such as "
            f"{account.money(typical, 3)}, which it takes to stand for no loss: that is over "
            f"fifteen orders of magnitude under the largest, {account.money(largest)} "
            f"({places(losses[losses['amount'] == largest])}).",
            "serious" if typical >= 0.01 else "note",
        )
    return account.drop(losses, tiny, "placeholder_amount")


def _drop_under_threshold(losses: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Keep the losses that reach the threshold in force for them."""
    is_under = losses["amount"] < losses["threshold"] * (1 - _ROUNDING)
    kept = account.drop(losses, is_under, "under_threshold")
    kept = kept.assign(amount=kept["amount"].clip(lower=kept["threshold"]))
    under = len(losses) - len(kept)
    if under:
        weight = 1 - kept["amount"].sum() / losses["amount"].sum()
        amounts = listing(map(account.money.exact, np.unique(losses["threshold"].drop(kept.index))))
        account.report(
            LOSSES_UNDER_THRESHOLD,
            f"The threshold of {amounts} leaves out {under:,} of "
            f"{plural(len(losses), 'loss')}, {share(under / len(losses))} by number and "
            f"{share(weight)} by amount.",
        )
    for threshold, group in kept.groupby("threshold")["amount"]:
        check_truncation(group.to_numpy(), threshold, account)
    return kept
