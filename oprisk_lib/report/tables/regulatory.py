"""Tables of the income figures and of the regulatory formulas."""

import math
from collections.abc import Mapping

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.basel import ASSETS_PER_CAPITAL, BETAS, BaselThree, yearly_charges
from oprisk_lib.capital.regulatory import APPROACHES, span
from oprisk_lib.data.income import Income
from oprisk_lib.data.income_labels import ITEMS
from oprisk_lib.formats import Money
from oprisk_lib.report.table import Table


def comparison(capital: Mapping[str, float], model: float, title: str, money: Money) -> Table:
    rows = [(title, "Internal estimate", model, math.nan, math.nan)]
    for name, approach in APPROACHES.items():
        figure = capital.get(name, math.nan)
        assets = math.nan if name == "floor" else ASSETS_PER_CAPITAL * figure
        rows.append((*approach[:2], figure, assets, model / figure if figure else math.nan))
    columns = ["Figure", "Standing", "Capital", "Risk-weighted assets", "Model as a share of it"]
    write, unit = money.column(max([model, *capital.values()]))
    note = f"Amounts in {unit}." + " A dash for capital marks a figure that was not computed." * (
        len(capital) < len(APPROACHES)
    )
    writers = {columns[2]: write, columns[3]: write, columns[4]: formats.share}
    return Table(pd.DataFrame(rows, columns=columns), writers, note, [0])


def by_line(lines: pd.DataFrame, title: str, money: Money) -> Table:
    model, charge = lines["model"].sum(), lines["standardised"].sum()
    rows = [*lines.itertuples(), ("Total", model, charge, model / charge if charge else math.nan)]
    columns = ["Business line", title, "Standardised charge", "Model as a share of it"]
    write, unit = money.column(max(model, charge))
    note = f"Amounts in {unit}."
    if lines["standardised"].isna().any():
        note += " A dash for the charge marks a line that the income table lacks."
    writers = {title: write, columns[2]: write, columns[3]: formats.share}
    return Table(pd.DataFrame(rows, columns=columns), writers, note, [-1])


def reading(income: Income) -> Table:
    return Table(pd.DataFrame(income.reading, columns=["Aspect", "As read"]))


def gross_income(income: Income, money: Money) -> Table:
    """By line where the table has them, and then with each year's standardised charge."""
    figures = income.lines.copy()
    figures.loc["Gross income"] = income.gross
    if "standardised" not in income.missing:
        figures.loc["Sum of β × gross income"] = yearly_charges(income.by_line)
    table = _by_year(figures, "Business line", money)
    frame = pd.DataFrame(table)
    if len(income.lines):
        frame.insert(1, "β", [BETAS.get(name, math.nan) for name in figures.index])
    writers = {**table._layout.writers, "β": formats.level}
    return Table(frame, writers, table.printed().note, range(len(income.lines), len(figures)))


def items(income: Income, money: Money) -> Table:
    """The assets are far larger than the rest, and would round it away if they set the scale."""
    return _by_year(
        income.items.rename(index=ITEMS), "Item", money, ITEMS["interest_earning_assets"]
    )


def steps(current: BaselThree, money: Money) -> Table:
    indicator, years = current.indicator, current.losses.index.tolist()
    cap = "is capped at" if indicator.is_capped else "is within"
    period = f"15 times the mean loss of {span(years)}" if years else "No year is complete"
    before = [
        (
            "Interest, leases and dividends (ILDC)",
            indicator.ildc,
            f"Net interest {cap} 2.25% of assets",
        ),
        ("Services (SC)", indicator.sc, "Fees and other operating items"),
        ("Financial (FC)", indicator.fc, "Trading and banking books"),
        ("Business indicator (BI)", indicator.total, f"Their sum, in bucket {current.bucket}"),
        ("Business indicator component (BIC)", current.bic, "The capital under CRR3"),
        ("Loss component (LC)", current.lc, period),
    ]
    source = "Set to 1" if current.why_one else "From LC and BIC"
    rows = [
        *((name, amount, math.nan, text) for name, amount, text in before),
        ("Internal loss multiplier (ILM)", math.nan, current.ilm, source),
        ("BIC × ILM", current.capital, math.nan, "The capital under Basel III"),
    ]
    frame = pd.DataFrame(rows, columns=["Step", "Amount", "Factor", "Meaning"])
    write, unit = money.column(indicator.total)
    return Table(
        frame, {"Amount": write, "Factor": formats.like(1, 4)}, f"Amounts in {unit}.", [4, -1]
    )


def losses(current: BaselThree, money: Money) -> Table:
    return annual_losses(current.losses, money)


def annual_losses(years: pd.DataFrame, money: Money) -> Table:
    """`years` is the result of `basel.yearly_losses`."""
    titles = {
        "events": "Number of losses",
        "gross": "Gross",
        "recovery": "Recovered",
        "insurance": "Insurance",
        "earlier": "Of earlier events",
    }
    if years["excluded_events"].any():
        titles |= {"net": "Net", "excluded_events": "Number excluded", "excluded": "Excluded"}
    titles["total"] = "Total"
    frame = years[[*titles]].rename(index=str, columns=titles).rename_axis("Year").reset_index()
    frame["Of earlier events"] = frame.pop("Of earlier events")
    write, unit = money.column(years["gross"].abs().max())
    note = (
        f"Amounts in {unit}, not indexed, by the year of booking. The total is net of all "
        "recoveries and any exclusions. The last column is the net amount booked on events that "
        "began in an earlier year."
    )
    amounts = (title for name, title in titles.items() if "events" not in name)
    return Table(frame, dict.fromkeys(amounts, write), note)


def _by_year(figures: pd.DataFrame, title: str, money: Money, outsize: str = "") -> Table:
    frame = figures.rename(columns=str).rename_axis(title).reset_index()
    write, unit = money.column(figures[figures.index != outsize].abs().max().max())
    note = f"Amounts in {unit}." + " A dash marks a missing figure." * bool(
        figures.isna().any().any()
    )
    return Table(frame, dict.fromkeys(frame.columns[1:], write), note)
