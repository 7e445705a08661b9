"""From the study's `data:` section to the losses that are modelled, step by step."""

import pandas as pd

from oprisk_lib.findings import worst_first
from oprisk_lib.formats import Money, listing, plural, share
from oprisk_lib.losses.account import Account
from oprisk_lib.losses.currencies import convert
from oprisk_lib.losses.events import net_losses, number_events
from oprisk_lib.losses.history import LossHistory
from oprisk_lib.losses.inflation import read_indexation
from oprisk_lib.losses.postings import read_postings
from oprisk_lib.losses.quality import (
    NO_LOSS,
    check_duplicates,
    check_labels,
    check_truncation,
    places,
)
from oprisk_lib.losses.settings import DataSettings
from oprisk_lib.losses.window import (
    dating_period,
    drop_impossible_dates,
    settle_window,
    within_stated_window,
)
from oprisk_lib.reading.dates import PERIODS

_ROUNDING = 1e-11  # A loss this close to the threshold, relatively, is equal to it.


def load_losses(settings: DataSettings) -> LossHistory:
    """Read the study's loss files. Bad input raises `InputError`, with its cause and remedy."""
    return load_with_account(settings, Account())


def load_with_account(settings: DataSettings, account: Account) -> LossHistory:
    """As `load_losses`; the account keeps what was found, even if the reading stops."""
    postings = drop_impossible_dates(read_postings(settings, account), settings, account)
    postings = within_stated_window(number_events(postings, settings, account), settings, account)
    months = dating_period(postings, account)
    postings, currency = convert(postings, settings, account)
    account.money = Money(currency)
    check_duplicates(postings, account)
    losses = _positive(net_losses(postings, account), account)
    losses, window = settle_window(losses, settings, months, account)

    threshold, reference_month = float(settings.threshold), None
    losses = _from_stated_threshold(losses, threshold, account)
    losses = losses.assign(nominal=losses["amount"])
    check_truncation(losses["nominal"].to_numpy(), threshold, account)
    if settings.price_index:
        index = read_indexation(settings.price_index, window, months, account)
        losses["amount"] = losses["nominal"] * index.on(losses["date"].to_numpy())
        account.change("indexing", amount=(losses["amount"] - losses["nominal"]).sum())
        threshold, reference_month = threshold * float(index.factors.max()), index.reference_month
        losses = _from_indexed_threshold(losses, threshold, account)

    events = losses[["date", "amount", "nominal", "business_line", "event_type"]]
    check_labels(events, settings, account)
    return LossHistory(
        events=events.reset_index(drop=True),
        start=window.start,
        end=window.end,
        threshold=threshold,
        nominal_threshold=float(settings.threshold),
        reference_month=reference_month,
        currency=currency,
        finest_period=PERIODS[months],
        ledger=account.ledger(events["amount"]),
        excluded=account.excluded(),
        bad_rows=account.bad_rows(),
        reading=account.reading,
        findings=worst_first(account.findings),
    )


def _positive(losses: pd.DataFrame, account: Account) -> pd.DataFrame:
    zero, negative = losses["amount"] == 0, losses["amount"] < 0
    if (zero | negative).any():
        sizes = {"zero": zero.sum(), "negative": negative.sum()}
        kinds = listing(
            f"{n:,} {'is' if n == 1 else 'are'} {kind}" for kind, n in sizes.items() if n
        )
        account.find(
            "non-positive-losses",
            f"Of {plural(len(losses), 'event')}, {kinds} after recoveries, and so left out "
            f"({places(losses[zero | negative])}).",
            "warning" if negative.mean() > 0.05 else "note",
        )
    losses = account.drop(losses, zero | negative, "non_positive")
    largest = losses["amount"].max()
    tiny = losses["amount"] < NO_LOSS * largest
    if tiny.any():
        typical = losses["amount"][tiny].median()
        account.find(
            "placeholder-amounts",
            f"The model leaves out {plural(int(tiny.sum()), 'amount')} such as "
            f"{account.money(typical, 3)}, which it takes to stand for no loss: that is over "
            f"fifteen orders of magnitude under the largest, {account.money(largest)} "
            f"({places(losses[losses['amount'] == largest])}).",
            "serious" if typical >= 0.01 else "note",
        )
    return account.drop(losses, tiny, "placeholder_amount")


def _from_stated_threshold(
    losses: pd.DataFrame, threshold: float, account: Account
) -> pd.DataFrame:
    kept = _at_or_above(losses, threshold, "under_threshold", account)
    if under := len(losses) - len(kept):
        weight = 1 - kept["amount"].sum() / losses["amount"].sum()
        account.find(
            "losses-under-threshold",
            f"The threshold of {account.money.exact(threshold)} leaves out {under:,} of "
            f"{plural(len(losses), 'loss')}, {share(under / len(losses))} by number and "
            f"{share(weight)} by amount.",
        )
    return kept


def _from_indexed_threshold(
    losses: pd.DataFrame, threshold: float, account: Account
) -> pd.DataFrame:
    kept = _at_or_above(losses, threshold, "under_indexed_threshold", account)
    if under := len(losses) - len(kept):
        account.find(
            "threshold-indexed",
            f"Restated for inflation, the threshold is {account.money.exact(threshold)} at its "
            f"highest over the window. That leaves out {under:,} of {plural(len(losses), 'loss')} "
            f"({share(under / len(losses))}).",
        )
    return kept


def _at_or_above(
    losses: pd.DataFrame, threshold: float, step: str, account: Account
) -> pd.DataFrame:
    kept = account.drop(losses, losses["amount"] < threshold * (1 - _ROUNDING), step)
    return kept.assign(amount=kept["amount"].clip(lower=threshold))
