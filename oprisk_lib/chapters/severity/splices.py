"""Where a spliced severity's tail begins: the thresholds tried, and the checks on the tail."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import log_label, size_column
from oprisk_lib.chapters.effects import too_low_if_serious
from oprisk_lib.chapters.selections import FIT_TESTS, key_to_tests, parameter_heading
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.fitting import Selection, splice
from oprisk_lib.fitting.sample import Amounts, Sample
from oprisk_lib.fitting.settings import FitTests
from oprisk_lib.fitting.splice import Piece, SpliceFit
from oprisk_lib.formats import Money, headed
from oprisk_lib.report import Column, Table, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TAIL_OPTION_UNUSED = FindingType(
    "tail-option-unused",
    topic="fits",
    levels=["note"],
    when=(
        "`severity.tail_weight` or `severity.tail_form` is set, but the selected distribution is "
        "not a splice."
    ),
    advice=(
        "To apply them, force a distribution that has a tail, such as an empirical body with a "
        "lognormal tail."
    ),
)
SHARED_TAIL_UNREACHED = FindingType(
    "shared-tail-unreached",
    topic="fits",
    levels=["warning"],
    when="The unit has no loss in the shared tail.",
    advice="Check against a scenario that the unit can have losses of that size.",
    articles=["31(e), (f)"],
    assumption="severity",
)
SHARED_TAIL_CONTRADICTED = FindingType(
    "shared-tail-contradicted",
    topic="fits",
    levels=["warning", "serious"],
    when=(
        "The unit's own large losses fail an exact test of their summed log survival, or of the "
        "largest. Serious if they are too large."
    ),
    advice="To give the unit a tail of its own, set severity.shared_tail to false.",
    effect="either",
    articles=["31(e), (f)"],
    assumption="severity",
    summary="A model of large losses that is shared does not fit every part.",
    priority=590,
    measure=too_low_if_serious,
)
THIN_TAIL = FindingType(
    "thin-tail",
    topic="fits",
    levels=["warning"],
    when="The tail is fitted to under 50 losses.",
    advice="Try other values of the setting severity.tail_threshold, and compare the capital.",
    effect="either",
    articles=["31(e), (f)"],
    assumption="severity",
    summary="The model of large losses rests on few of them.",
    priority=640,
)
TAIL_WEIGHT_BY_AMOUNT = FindingType(
    "tail-weight-by-amount",
    topic="fits",
    levels=["serious"],
    when="The selected tail is weighted by amount. The finding gives the move in the mean loss.",
    advice="Set severity.tail_weight to count, except to reproduce Monteiro's method.",
    effect="raised",
    articles=["31(e), (f)"],
    assumption="severity",
    summary="A chosen option makes large losses more frequent than on record.",
    priority=570,
)
SHIFTED_TAIL = FindingType(
    "shifted-tail",
    topic="fits",
    levels=["serious"],
    when=(
        "The selected tail counts its threshold twice. The finding gives the move in the mean loss."
    ),
    advice="Set severity.tail_form to truncated, except to reproduce Monteiro's method.",
    effect="raised",
    articles=["31(e), (f)"],
    assumption="severity",
    summary="A chosen option makes large losses larger than on record.",
    priority=580,
)

TAIL_LOSSES_WANTED = 50
_TOO_FEW = "Too few different losses"


def threshold_search(tried: Sequence[Piece], money: Money) -> Table:
    """Tabulate the thresholds `tried` for one family of tail. The one that fits is in bold."""
    lowest = min(tail.threshold for tail in tried)
    columns: dict[str, Column | str] = {
        "threshold": size_column("Threshold", lowest),
        "losses": "Losses above",
    }
    rows = []
    for tail in tried:
        row = {"threshold": tail.threshold, "losses": tail.fit.size, **tail.fit.estimates}
        columns |= {name: parameter_heading(name) for name in tail.fit.estimates}
        for name, outcome in tail.tests.items():
            test = FIT_TESTS[name]
            row[test.p_value_id] = outcome.p_value
            columns[test.p_value_id] = test.p_value
        rows.append(row)
    fits = [not tail.objections for tail in tried]
    return Table(
        pd.DataFrame(rows).assign(fits=fits),
        columns=columns | {"fits": "Fits"},
        note=f"Amounts in {money.unit}.{key_to_tests(columns)}",
        strong=np.flatnonzero(fits),
    )


def peaks_over_threshold(amounts: Amounts, money: Money, threshold: float | None = None) -> Figure:
    """Draw the mean excess, Hill's estimate and the fitted shape, and mark a `threshold`."""
    figure, (excess, hill, shape) = style.new_figure(4.1, 3, sharex=True)
    hill.sharey(shape)
    means = splice.mean_excess(amounts)
    lack = _TOO_FEW if Sample.of(amounts).censored is None else "Unknown, as amounts are censored"
    logs = np.log10([means.values, means.low, means.high])
    _draw_curve(excess, "Mean excess", means, logs, threshold, lack)
    if len(means.values):
        style.log_axis(excess.yaxis, style.in_money("Excess", money) + ",\nlog scale", 5)

    hills = splice.hill(amounts)
    shapes = splice.shape_stability(amounts)
    # The bands of the last few losses would otherwise set the scale.
    estimates = np.concatenate([[0, 1], hills.values, shapes.values])
    shape.set_ylim(np.nanmin(estimates) - 0.3, np.nanmax(estimates) + 0.3)
    for axes, title, curve in (
        (hill, "Hill's estimate", hills),
        (shape, "Generalised Pareto fit", shapes),
    ):
        _draw_curve(axes, title, curve, np.array([curve.values, curve.low, curve.high]), threshold)
        axes.axhline(1, color=style.GREY, linewidth=0.6, linestyle=":", label="Infinite mean above")
        axes.set_ylabel("Shape of the tail")
    if len(hills.values):
        style.log_axis(shape.xaxis, log_label("Threshold", money))
        style.legend(figure, hill)
    figure.align_ylabels()
    return figure


def _draw_curve(
    axes: Axes,
    title: str,
    curve: splice.ThresholdCurve,
    heights: Array,
    threshold: float | None,
    lack: str = _TOO_FEW,
) -> None:
    """`heights` has the curve's values and the ends of its band, on the scale of the axes."""
    axes.set_title(title)
    if not len(curve.thresholds):
        axes.text(0.5, 0.5, lack, ha="center", transform=axes.transAxes)
        axes.tick_params(left=False, labelleft=False)
        return
    places = np.log10(curve.thresholds)
    values, low, high = heights
    axes.plot(places, values, ".-", color=style.NAVY, markersize=2, label="Estimate")
    axes.fill_between(places, low, high, color=style.FILL, linewidth=0, label="95% band")
    if threshold:
        axes.axvline(np.log10(threshold), color=style.RED, linestyle="--", label="Tail threshold")


def splice_findings(
    unit: str, selection: Selection[Severity], tests: FitTests, money: Money
) -> Iterator[Finding]:
    """Check the tail of the splice selected for `unit`, and the study's options for it."""
    fit = selection.fit
    if not isinstance(fit, SpliceFit):
        if any(
            isinstance(one.fit, SpliceFit) and one.fit.sound_means for one in selection.candidates
        ):
            message = (
                "the study's choices for the weight and form of a tail have no effect, as the "
                f"distribution selected ({selection.chosen.title}) is not a body and a tail."
            )
            yield Finding.of(TAIL_OPTION_UNUSED, headed(unit, message))
        return

    agreement = fit.agreement  # Of the unit's losses with a tail that it shares.
    if agreement and not fit.own_tail_size:
        message = (
            "no loss of its own reaches the shared tail, which is given the weight of half a loss. "
            "The unit's capital rests on that convention."
        )
        yield Finding.of(SHARED_TAIL_UNREACHED, headed(unit, message))
    elif agreement and not agreement.p_value > tests.significance:
        size, error = ("larger", "understated") if agreement.heavier else ("smaller", "overstated")
        message = (
            f"its own losses in the shared tail ({fit.own_tail_size:,} of them) are {size} than "
            f"that tail makes likely (p-value {formats.p_value(agreement.p_value)}), so its "
            f"capital is probably {error}."
        )
        yield Finding.of(
            SHARED_TAIL_CONTRADICTED,
            headed(unit, message),
            "serious" if agreement.heavier else "warning",
        )
    if fit.tail_size < TAIL_LOSSES_WANTED:
        message = f"the tail distribution is fitted to only {fit.tail_size} losses."
        yield Finding.of(THIN_TAIL, headed(unit, message))
    if "tail_weight" in fit.sound_means:
        message = (
            "the tail's share of the money is used as the chance that a loss is in the tail. That "
            f"sends {formats.share(fit.estimates['tail weight'])} of the losses to a tail that "
            f"held {formats.share(fit.own_tail_size / fit.size)} of them. "
            + _effect_on_mean(fit, "tail_weight", money)
        )
        yield Finding.of(TAIL_WEIGHT_BY_AMOUNT, headed(unit, message))
    if "tail_form" in fit.sound_means:
        message = (
            "the tail distribution is fitted to whole amounts, and the threshold of "
            f"{money(fit.estimates['tail threshold'])} is then added to each loss, so it counts "
            "twice. The tests of fit are of the truncated tail, not of this one. "
            + _effect_on_mean(fit, "tail_form", money)
        )
        yield Finding.of(SHIFTED_TAIL, headed(unit, message))


def _effect_on_mean(fit: SpliceFit, option: str, money: Money) -> str:
    before = fit.sound_means[option]
    after = fit.distribution.mean()
    change = (
        f" ({formats.change(after / before - 1)})" if np.isfinite([before, after]).all() else ""
    )
    return f"The mean loss moves from {money(before)} to {money(after)}{change}."
