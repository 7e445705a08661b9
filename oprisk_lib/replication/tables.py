"""The replication report's tables."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.formats import Format
from oprisk_lib.replication.comparison import FigureComparison, Paper, Verdict
from oprisk_lib.report import Table
from oprisk_lib.report.table import Column

EUROS = formats.Money("EUR")
DIGITS = 6
NEGLIGIBLE = 5e-6  # A share that three decimals of a per cent cannot show.


def comparisons(paper: Paper, table: str) -> Table:
    """Every figure of one of the paper's tables. Those that stay unexplained are bold."""
    rows = paper.comparisons(table)
    frame = pd.DataFrame([_row(one) for one in rows]).dropna(axis="columns", how="all")
    if frame["Rounding"].max() < NEGLIGIBLE:
        frame = frame.drop(columns="Rounding")
    strong = [place for place, one in enumerate(rows) if one.verdict == Verdict.UNEXPLAINED]
    writers: dict[str, Format] = {
        "Printed": _as_printed(rows),
        "Ours": _amount,
        "Difference": _difference,
        "With cause": _amount,
        "Left": _difference,
        "Std. error": _error,
        "Rounding": _error,
    }
    return Table(frame, writers, strong=strong)


def causes(papers: Sequence[Paper]) -> Table:
    """The causes of the `papers`, each with the number of figures that it explains."""
    rows = [
        (paper.title, cause.letter, cause.text, len(paper.explained_by(cause)))
        for paper in papers
        for cause in paper.causes.values()
    ]
    frame = pd.DataFrame(rows, columns=["Paper", "Cause", "What the computation shows", "Figures"])
    return Table(frame if len(papers) > 1 else frame.drop(columns="Paper"))


def verdicts(papers: Sequence[Paper]) -> Table:
    """The number of figures with each verdict in each of the `papers`, and in all."""
    frame = pd.DataFrame(
        {"Figures": len(paper.comparisons())}
        | {verdict.capitalize(): len(paper.having(verdict)) for verdict in Verdict}
        for paper in papers
    )
    frame.loc[len(frame)] = frame.sum()
    frame.insert(0, "Paper", [*(paper.title for paper in papers), "All"])
    return Table(frame, strong=[-1])


def unexplained(papers: Sequence[Paper]) -> Table:
    """The figures of the `papers` that no cause explains."""
    found = [(paper, one) for paper in papers for one in paper.having(Verdict.UNEXPLAINED)]
    columns: dict[str, Column | str] = {
        "paper": "Paper",
        "figure": "Figure",
        "printed": Column("Printed", _as_printed([one for _, one in found])),
        "ours": Column("Ours", _amount),
        "standard_errors": Column("Standard errors", one_decimal),
    }
    rows = [
        (
            paper.title,
            one.name,
            one.ours.printed.number,
            one.closest.computed.number,
            one.closest.standard_errors,
        )
        for paper, one in found
    ]
    return Table(
        pd.DataFrame(rows, columns=list(columns)),
        columns=columns,
        note="Amounts in EUR. Ours includes any cause tried.",
    )


def of_euros(frame: pd.DataFrame) -> Table:
    """A table whose fractional columns are amounts, on one scale."""
    amounts = frame.select_dtypes(float)
    write, unit = EUROS.column(amounts.max(axis=None))
    return Table(frame, dict.fromkeys(amounts, write), f"Amounts in {unit}.")


def one_decimal(value: float) -> str:
    """`value` as text with one decimal place."""
    return formats.fixed(value, 1)


def _as_printed(rows: Sequence[FigureComparison]) -> Format:
    """Each number with the paper's digits, which set its rounding."""
    return {one.ours.printed.number: _typeset(one.text) for one in rows}.__getitem__


def _typeset(text: str) -> str:
    digits, _, exponent = text.partition("e")
    if exponent:
        return formats.times_ten(digits, int(exponent))
    return re.sub(r"^\d{4,}", lambda whole: f"{int(whole[0]):,}", text)


def _row(one: FigureComparison) -> dict[str, object]:
    ours = one.ours
    closest = one.closest
    tried = one.with_causes is not None
    base = closest.computed.number
    letters = "+".join(cause.letter for cause in one.causes)
    verdict = (
        f"cause\N{NO-BREAK SPACE}{letters}"
        if one.verdict == Verdict.EXPLAINED
        else one.verdict.value
    )
    return {
        "Figure": formats.sentence_case(one.figure),
        "Printed": one.ours.printed.number,
        "Ours": ours.computed.number,
        "Difference": _share(ours.difference, ours.computed.number),
        "With cause": base if tried else math.nan,
        "Left": _share(closest.difference, base) if tried else math.nan,
        "Std. error": _share(closest.computed.standard_error, base) or math.nan,
        "Rounding": _share(closest.rounding_error, base),
        "Verdict": formats.sentence_case(verdict),
    }


def _share(part: float, whole: float) -> float:
    return part / whole if abs(whole) > 1e-9 else math.nan


def _amount(value: float) -> str:
    if abs(value) >= 10 ** (DIGITS - 1):
        return formats.count(value)
    return formats.number(round(value, 9), DIGITS)


def _difference(share: float) -> str:
    return formats.change(share, 3 if abs(share) < 0.01 else 1)


def _error(share: float) -> str:
    return "<0.001%" if share < NEGLIGIBLE else _difference(share).removeprefix("+")
