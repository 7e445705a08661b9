"""Tables and sentences of the backtests, and of the tests of the model's assumptions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.formats import Format, Money, listing, plural
from oprisk_lib.model.backtests import WRONG_BY, Backtest, at_least
from oprisk_lib.report.table import Table
from oprisk_lib.validation.assumptions import Check


def checks(own: list[Check]) -> Table:
    rows = [
        (c.assumption.name, c.statistic, c.p_value, None if c.obstacle else c.failed, c.move)
        for c in own
    ]
    move = "Capital would move by"
    frame = pd.DataFrame(rows, columns=["Test", "Correlation", "p-value", "Fails", move])
    notes = [
        f"For {c.assumption.name.lower()}, capital is taken {c.remedy}." for c in own if c.remedy
    ]
    notes += [f"{c.assumption.name} is not tested, as {c.obstacle}." for c in own if c.obstacle]
    writers: dict[str, Format] = {"p-value": formats.p_value, move: formats.change}
    writers["Correlation"] = lambda value: formats.fixed(round(value, 3), 3)
    return Table(frame, writers, " ".join(notes))


def unit_checks(every: Mapping[str, list[Check]]) -> Table:
    rows = [
        {"Unit": name}
        | {c.assumption.name: c.p_value for c in own}
        | {"Tests failed": sum(c.failed for c in own)}
        for name, own in every.items()
    ]
    frame = pd.DataFrame(rows)
    writers = dict.fromkeys(frame.columns[1:-1], formats.p_value)
    note = "A unit that fails a test is in bold. A dash means that its data allow no such test."
    return Table(frame, writers, note, np.flatnonzero(frame["Tests failed"]).tolist())


def false_alarms(every: Mapping[str, list[Check]], significance: Mapping[str, float]) -> str:
    """How many tests failed, against the number that would by chance at each unit's level."""
    made = [(significance[name], c.failed) for name in every for c in every[name] if not c.obstacle]
    expected, failed = sum(level for level, _ in made), sum(fails for _, fails in made)
    text = (
        f"Of {plural(len(made), 'test')}, {failed or 'none'} failed. A test can fail by chance "
        f"alone: the number of such false alarms to expect here is {expected:.2g}."
    )
    if not failed:
        return text
    chance = at_least(failed, len(made), expected / len(made))
    odds = "under 0.1%" if chance < 0.001 else f"about {formats.share(chance)}"
    return f"{text} If every assumption held, the chance of {failed} or more would be {odds}."


def scope(backtest: Backtest) -> str:
    """What was forecast, and what could not be."""
    spans = [
        f"{plural(len(rows), horizon)} from {formats.day(rows['origin'].min())}"
        for horizon, rows in backtest.by_horizon().items()
    ]
    sentences = [f"The backtest covers {listing(spans)}."] * bool(spans)
    sentences += [f"No {name} is forecast, as {why}." for name, why in backtest.obstacles.items()]
    for why, times in backtest.gaps.items():
        sentences.append(f"There is no forecast for {plural(times, 'other period')}, with {why}.")
    if backtest.omissions:
        causes = (f"{plural(times, 'time')} for {why}" for why, times in backtest.omissions.items())
        shares = (
            f"{formats.share(lost['left_out'] / (lost.sum() or 1))} in the {horizon}s"
            for horizon, rows in backtest.by_horizon().items()
            for lost in [rows[["left_out", "total"]].sum()]
        )
        sentences.append(f"A unit was left out of a forecast and its outcome {listing(causes)}.")
        sentences.append(f"The share of the amount lost that this omits is {listing(shares)}.")
    return " ".join(sentences)


def verdict(tests: pd.DataFrame, significance: float) -> str:
    """`tests` is the result of `coverage`."""
    failed = int((tests["p_many"] <= significance).sum())
    share = formats.part_of(failed, len(tests), "test")
    return f"The forecasts were exceeded too often in {share} of coverage."


def power(tests: pd.DataFrame, capital_level: float) -> str:
    """A plain word on what the backtest can detect. `tests` is the result of `coverage`."""
    rows = tests[tests["horizon"] == tests["horizon"].iloc[0]].set_index("level")
    size, horizon = int(rows["forecasts"].iloc[0]), rows["horizon"].iloc[0]
    shown = rows.loc[sorted({0.95, 0.99, capital_level}), "power"].dropna()
    chances = (f"{formats.share(value)} at {formats.level(at)}" for at, value in shown.items())
    text = (
        f"Suppose that a quantile were exceeded {WRONG_BY} times as often as the model says. With "
        f"{plural(size, horizon)}, the chance that the test catches it is {listing(chances)}."
    )
    if shown.get(capital_level, 1) < 0.5:
        text += (
            " So a pass says little about capital: at best, the backtest exposes a model that is "
            "wrong about ordinary periods. It cannot confirm the far tail."
        )
    return text


def coverage(tests: pd.DataFrame, significance: float) -> Table:
    titles = {
        "horizon": "Horizon",
        "level": "Quantile",
        "expected": "Expected",
        "exceeded": "Exceeded",
        "p_many": "p, too many",
        "p_few": "p, too few",
        "fails_from": "Fails from",
        "power": "Power",
    }
    frame = tests.assign(horizon=tests["horizon"].str.capitalize())[list(titles)]
    writers = {
        "Quantile": formats.level,
        "Expected": lambda times: f"{times:,.4g}",
        "p, too many": formats.p_value,
        "p, too few": formats.p_value,
        "Fails from": formats.count,
        "Power": formats.share,
    }
    note = (
        f"A test fails at a p-value of {significance:g} or less, and is in bold if exceedances are "
        "too many; with too few periods, no count can fail it. Power is the chance of failing at "
        f"{WRONG_BY} times the rate, where that is possible."
    )
    failed = np.flatnonzero(tests["p_many"] <= significance).tolist()
    return Table(frame.rename(columns=titles), writers, note, failed)


def forecasts(backtest: Backtest, money: Money) -> Table:
    titles = {"q05": "5%", "q50": "Median", "q95": "95%", "q99": "99%", "total": "Outcome"}
    rows = backtest.forecasts.sort_values(["horizon", "origin"])
    frame = rows.assign(origin=rows["origin"].dt.strftime("%Y-%m-%d"))
    frame = frame[["horizon", "origin", "units", *titles, "percentile"]]
    frame = frame.rename(columns=lambda name: titles.get(name, name.capitalize()))
    write, scale = money.column(rows["q99"].max())
    writers = dict.fromkeys(titles.values(), write) | {"Percentile": formats.share}
    return Table(frame, writers, f"Amounts in {scale}.")
