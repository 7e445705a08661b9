"""Restating other banks' losses as those of a bank of this one's size."""

from dataclasses import replace

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data.describe import CELL
from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.size_exponent import fit_exponent
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding

SCALED_BY_SIZE = "external-scaled-by-size"
_OTHER_UNIT = 100  # A size this many times beyond all others is taken for a slip of the unit.
_DOUBTFUL = 0.1  # A standard error of the exponent.


def scale_by_size(history: LossHistory, own: float, stated: float | None) -> LossHistory:
    """Multiply each loss and its threshold by (own / its `bank_size`) ^ exponent.

    The exponent is fitted unless it is `stated`.
    """
    events = history.events.drop(columns="group", errors="ignore")
    sizes = events["bank_size"].to_numpy()
    span = f"{formats.amount(sizes.min())} to {formats.amount(sizes.max())}"
    if not sizes.min() / _OTHER_UNIT < own < sizes.max() * _OTHER_UNIT:
        raise InputError(
            f"external.own_size is {formats.amount(own)}, but the sizes in the external file run "
            f"from {span}. Give it in the unit of external.columns.size."
        )
    events = events.assign(threshold=events.get("threshold", history.threshold))
    exponent, source, is_doubtful = _exponent(events) if stated is None else (stated, "", False)
    factors = (own / sizes) ** exponent
    # Further down only the largest banks report, and a few of their losses would decide what
    # share of all losses is large.
    typical = float(np.quantile(factors, 0.5, method="lower"))
    floor = history.threshold * typical
    scaled = events.assign(
        amount=events["amount"] * factors,
        threshold=np.maximum(events["threshold"] * factors, floor),
    )
    kept = scaled["amount"] >= floor

    is_outside = not sizes.min() <= own <= sizes.max()
    text = [
        "Each external loss is scaled by the ratio of this bank's size to its own bank's, to the "
        f"power of {formats.number(exponent, 3)}, {source or 'as the study states'}.",
        f"This bank's size is {formats.amount(own)}, {'outside' if is_outside else 'within'} the "
        f"others' range of {span}.",
        f"The factors run from {formats.number(factors.min(), 3)} to "
        f"{formats.number(factors.max(), 3)}, with a median of {formats.number(typical, 3)}.",
    ]
    ledger, excluded = history.ledger, history.excluded
    if under := int((~kept).sum()):
        text.append(
            f"That leaves out {formats.plural(under, 'loss')}, under the median bank's threshold."
        )
        lost = events["amount"][~kept].sum()
        last, rows, amount = ledger.iloc[-1]
        steps = [("Under the threshold once scaled by size", -under, -lost)]
        ending = pd.DataFrame([*steps, (last, rows - under, amount - lost)], columns=ledger.columns)
        ledger = pd.concat([ledger.iloc[:-1], ending], ignore_index=True)
        excluded = excluded | {"under_scaled_threshold": under}
    is_weighty = is_outside or is_doubtful or typical < 1
    found = Finding.of(SCALED_BY_SIZE, " ".join(text), "warning" if is_weighty else "note")
    return replace(
        history,
        events=scaled[kept].reset_index(drop=True),
        threshold=floor,
        thresholds=None,
        ledger=ledger,
        excluded=excluded,
        findings=[*history.findings, found],
    )


def _exponent(events: pd.DataFrame) -> tuple[float, str, bool]:
    """The fitted one, the words for it, and whether it is in doubt."""
    columns = (events[name].to_numpy(float) for name in ("amount", "threshold", "bank_size"))
    amounts, thresholds, sizes = columns
    fit = fit_exponent(amounts, thresholds, sizes, events.groupby(CELL).ngroup().to_numpy())
    words = (
        f"fitted with a standard error of {formats.number(fit.standard_error, 2)} (95% interval "
        f"{formats.fixed(fit.low)} to {formats.fixed(fit.high)})"
    )
    return fit.value, words, fit.standard_error > _DOUBTFUL or not 0 <= fit.value <= 1
