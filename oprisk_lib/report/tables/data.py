"""Tables about the losses."""

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import cell_title
from oprisk_lib.formats import Money
from oprisk_lib.report.grid import Grid
from oprisk_lib.report.table import Table

MOST_ROWS = 80
MOST_TYPES = 10
QUANTILES = {"First quartile": 0.25, "Median": 0.5, "Third quartile": 0.75, "99th percentile": 0.99}


def reading(history: LossHistory) -> Table:
    return Table(pd.DataFrame(history.reading, columns=["Item", "As read"]))


def ledger(history: LossHistory) -> Table:
    frame = history.ledger[["step", "rows", "amount"]].rename(columns=str.capitalize)
    note = f"Amounts in {Money(history.currency).unit}. The lines above the last add up to it."
    return Table(frame, {"Rows": formats.count, "Amount": formats.fixed}, note, strong=[0, -1])


def bad_rows(history: LossHistory) -> Table:
    frame = history.bad_rows.rename(columns=str.capitalize)
    shown = frame.head(500)
    rest = f"These are the first {len(shown)} of {len(frame):,}; the run's folder holds them all."
    return Table(shown, note=rest * (len(shown) < len(frame)))


def threshold_steps(steps: pd.DataFrame, history: LossHistory) -> Table:
    """`steps` is the result of `describe.threshold_steps`."""
    titles = {"group": "Applies to", "start": "From", "nominal": "Threshold"}
    note = f"Amounts in {Money(history.currency).unit}."
    if history.reference_month:
        titles |= {"lowest": "Restated, lowest", "highest": "Restated, highest"}
        note += f" Restated amounts are in the money of {formats.month(history.reference_month)}."
    frame = steps.assign(start=steps["start"].dt.strftime("%Y-%m-%d"))[[*titles, "losses"]]
    writers = dict.fromkeys(list(titles.values())[2:], formats.like(steps["nominal"].max()))
    return Table(frame.rename(columns=titles | {"losses": "Losses"}), writers, note)


def earlier_events(events: pd.DataFrame, money: Money) -> Table:
    """`events` is the result of `describe.earlier_events`."""
    days = {name: events[name].dt.strftime("%Y-%m-%d") for name in ("began", "date")}
    titles = {"event_id": "Event", "began": "Began", "date": "Dated"}
    titles |= {"before": "Booked before the window", "nominal": "Whole loss"}
    frame = events.assign(**days).reset_index()[[*titles]].rename(columns=titles).head(MOST_ROWS)
    note = f"Amounts in {money.unit}, not indexed."
    if len(frame) < len(events):
        note += f" These are the largest {len(frame)} of {len(events):,}."
    return Table(frame, dict.fromkeys(frame.columns[3:], _sizes(events["nominal"])), note)


def statistics(history: LossHistory) -> Table:
    amounts = history.events["amount"]
    values = {"Smallest": amounts.min()} | {n: amounts.quantile(p) for n, p in QUANTILES.items()}
    values |= {
        "Largest": amounts.max(),
        "Mean": amounts.mean(),
        "Standard deviation": amounts.std(),
    }
    shape = {"Skewness": amounts.skew(), "Excess kurtosis": amounts.kurt()}
    writers = dict.fromkeys(values, _sizes(amounts))
    writers |= dict.fromkeys(shape, formats.like(1, 2))
    note = f"Amounts in {Money(history.currency).unit}."
    return Table(pd.DataFrame([values | shape]), writers, note)


def statistics_by_event_type(numbers: pd.DataFrame, money: Money, in_full: bool) -> Table:
    """`numbers` is the result of `describe.statistics`."""
    shapes = ["coefficient_of_variation", "skewness", "excess_kurtosis"]
    shown, note = numbers, f"Amounts in {money.unit}. A dash marks what is undefined."
    if not in_full:
        most = numbers["losses"].rank(method="first", ascending=False) <= MOST_TYPES + 1
        shown = numbers.loc[most, ["losses", "median", "mean", "largest", *shapes]]
        note = note if shown.isna().any(axis=None) else f"Amounts in {money.unit}."
        note += f" These are the {MOST_TYPES} with the most losses." * (not most.all())
    writers = dict.fromkeys(shown.columns[1:], _sizes(numbers["median"]))
    writers |= dict.fromkeys(shapes, formats.like(1, 2))
    titles = {name: name.replace("_", " ").capitalize() for name in ["event_type", *shown]}
    frame = shown.reset_index().rename(columns=titles)
    return Table(frame, {titles[name]: write for name, write in writers.items()}, note, [-1])


def year_labels(years: pd.DataFrame) -> list[str]:
    return [f"{year}{'' if whole else ' (part)'}" for year, whole in years["complete"].items()]


def years(by_year: pd.DataFrame, money: Money) -> Table:
    write, unit = money.column(by_year["total"].max())
    frame = by_year[["losses", "total", "largest"]].rename(columns=str.capitalize)
    frame.insert(0, "Year", year_labels(by_year))
    return Table(frame, {"Total": write, "Largest": write}, f"Amounts in {unit}.")


def largest(history: LossHistory, number: int = 10) -> Table:
    top = history.events.nlargest(number, "amount")
    write, unit = Money(history.currency).column(top["amount"].max())
    frame = pd.DataFrame({"Date": top["date"].dt.strftime("%Y-%m-%d")})
    if Grid.of(history.events).has_cells:
        frame["Cell"] = list(map(cell_title, top[["business_line", "event_type"]].to_numpy()))
    frame["Amount"] = top["amount"]
    frame["Share of total"] = top["amount"] / history.events["amount"].sum()
    return Table(frame, {"Amount": write, "Share of total": formats.share}, f"Amounts in {unit}.")


def matrix(grid: Grid, by_cell: pd.Series, money: Money | None = None) -> Table:
    """Counts by cell with their totals; amounts if `money` is given."""
    frame = grid.matrix(by_cell)
    if grid.has_types:
        frame["Total"] = frame.sum(axis=1)
    if grid.has_lines:
        frame.loc["Total"] = frame.sum()
    write, unit = money.column(by_cell.sum()) if money else (formats.count, "")
    note = f"Amounts in {unit}. " * bool(unit) + grid.key
    writers = dict.fromkeys(frame.columns, write)
    return Table(
        frame.rename_axis("Business line").reset_index(), writers, note, [-1] * grid.has_lines
    )


def sufficiency(groups: pd.DataFrame, heading: str, money: Money) -> Table:
    """`groups` is the result of `describe.sufficiency`."""
    shown = groups.head(MOST_ROWS)
    titles = [cell_title(name) if isinstance(name, tuple) else name for name in shown.index]
    names = {"losses": "Losses", "per_year": "Yearly", "median": "Median", "largest": "Largest"}
    frame = shown[[*names, "enough"]].rename(columns=names | {"enough": "Enough"})
    frame.insert(0, heading, titles)
    writers = dict.fromkeys(["Median", "Largest"], _sizes(groups["median"]))
    note = f"Amounts in {money.unit}."
    if len(shown) < len(groups):
        note += f" The {len(groups) - len(shown):,} groups with still fewer losses are not listed."
    return Table(frame, writers | {"Yearly": lambda rate: formats.fixed(rate, 1)}, note)


def _sizes(amounts: pd.Series) -> formats.Format:
    """Single losses span too many powers of ten to be put in thousands."""
    return formats.like(amounts.median())
