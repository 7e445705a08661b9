"""Events with postings in several years: in the model, the loss component and a diff."""

from pathlib import Path

import pandas as pd
import pytest

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.capital.basel import LOSS_FACTOR, yearly_losses
from oprisk_lib.runs.audit.diff import loss_changes

M = 1e6
INCOME = Path(__file__).parents[2] / "data" / "synthetic-income.csv"
COLUMNS = ["event id", "date", "gross loss", "recovery", "insurance recovery"]
USUAL = [
    (f"{year}-{month}", f"{year}-{month:02}-{10 + month}", M + (month - 5.5), 0, 0)
    for year in range(2015, 2025)
    for month in range(1, 11)
]
LATE = [("X", "2014-11-15", 30_000, 0, 0), ("X", "2020-06-15", 400 * M, 0, 0)]


def losses(rows, **data):
    settings = {"threshold": 10_000, "start": 2015, "end": 2024, "currency": "EUR"} | data
    return read_losses(pd.DataFrame([*USUAL, *rows], columns=COLUMNS), **settings)


def component(history, **more):
    return LOSS_FACTOR * yearly_losses(history, 20_000, **more)["total"].mean() / M


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([], 150),
        (LATE, 750),
        ([("X", "2024-11-15", 30_000, 0, 0), ("X", "2025-06-15", 400 * M, 0, 0)], 150.045),
        ([("X", "2024-11-15", 400 * M, 0, 0), ("X", "2025-06-15", 0, 400 * M, 0)], 750),
        ([("X", "2024-11-15", 400 * M, 0, 0), ("X", "2025-06-15", -400 * M, 0, 0)], 750),
        ([("X", "2020-06-15", 100 * M, 0, 80 * M)], 180),
        ([("X", "2020-06-15", 100 * M, 0, 0), ("X", "2022-06-15", None, 0, 80 * M)], 180),
        ([("X", "2020-06-15", 15_000, 0, 0), ("X", "2021-06-15", 15_000, 0, 0)], 150.045),
        ([("X", "2020-06-15", 25_000, 0, 6000)], 150),
        ([("X", "2014-06-15", 400 * M, 0, 0), ("X", "2016-06-15", 0, 300 * M, 0)], 150),
    ],
)
def test_the_loss_component_goes_by_the_year_of_booking(rows, expected):
    assert component(losses(rows)) == pytest.approx(expected, rel=1e-12)


def test_it_does_not_depend_on_the_models_threshold():
    rows = [("S", "2024-06-15", 21_000, 0, 0), ("X", "2014-06-15", M, 0, 0)]
    rows.append(("X", "2016-06-15", 29_000, 0, 0))
    index = pd.DataFrame({"year": range(2015, 2025), "index": range(100, 200, 10)})
    indexed = {"price_index": {"file": index}, "threshold": 25_000}
    for data in (indexed, {"threshold": 50_000}):
        assert "S" not in set((history := losses(rows, **data)).events["event_id"])
        assert component(history) == pytest.approx(150.075, rel=1e-12)


def test_a_recovery_can_have_a_date_of_its_own(findings):
    table = pd.DataFrame([*USUAL, ("X", "2024-11-15", 400 * M, 300 * M, 0)], columns=COLUMNS)
    table["recovery date"] = [None] * len(USUAL) + ["2025-02-01"]
    unnamed = read_losses(table, start=2015, end=2024)
    assert "data.columns.recovery_date" in findings(unnamed)["recovery-date-unused"].advice
    named = read_losses(table, start=2015, end=2024, columns={"recovery_date": "recovery date"})
    assert (component(unnamed), component(named)) == pytest.approx((300, 750))
    assert named.events.equals(unnamed.events)


@pytest.mark.parametrize("began", ["2014-11-15", "1999-01-01"])
def test_an_earlier_event_is_kept_for_a_material_posting(findings, began):
    rows = [("X", began, 30_000, 0, 0), LATE[1], ("X", "2022-01-01", 5, 0, 0)]
    for history in (losses(rows), losses(rows, start=None))[: 1 + (began < "2014")]:
        (event,) = history.earlier_events().itertuples()
        assert event[:2] == ("X", pd.Timestamp("2020-06-15"))
        assert (event.nominal, event.before) == (400 * M + 30_005, 30_000)
        assert history.excluded == {"merged_postings": 2} and len(history) == 101
        assert "X" in findings(history)["events-before-window"].message


@pytest.mark.parametrize("later", [(9_999, 0, 0), (0, 5 * M, 0), (None, 0, 5 * M)])
def test_a_small_posting_or_a_recovery_does_not_bring_it_in(later):
    history = losses([("X", "2014-11-15", 400 * M, 0, 0), ("X", "2020-06-15", *later)])
    assert history.excluded == {"outside_window": 2} and history.earlier_events() is None


def test_late_postings_and_insurance_are_converted(findings):
    rows = [("X", "2014-11-15", 100, 0, 0), ("X", "2020-06-15", 6000, 0, 0)]
    rows += [("X", "2020-07-15", None, 0, 50), ("X", "2023-07-15", None, 0, 70)]
    table = pd.DataFrame([*USUAL, *rows], columns=COLUMNS)
    table["currency"] = ["EUR"] * len(USUAL) + ["GBP"] * 4
    rates = {"file": pd.DataFrame({"year": [2020], "GBP": [2.0]}), "quote": "direct"}
    history = read_losses(
        table, start=2015, end=2024, threshold=10_000, currency="EUR", rates=rates
    )
    assert history.earlier_events()["nominal"].tolist() == [12_200]
    assert history.bookings["insurance"].tail(2).tolist() == pytest.approx(
        [100, float("nan")], nan_ok=True
    )
    assert any("before the window" in line for _, line in history.reading)


def test_the_table_has_counts_recoveries_and_exclusions():
    rows = [*LATE, ("X", "2021-03-01", 0, 7 * M, 3 * M)]
    settings = {"file": INCOME, "exclusions": {"X": "The business was sold"}}
    regulatory = LDA(losses(rows), regulatory=settings).fit().regulatory()
    table = regulatory.loss_component()
    assert table.index.tolist() == list(range(2015, 2025))
    assert table.loc[2020].tolist() == [11, 410 * M, 0, 0, 410 * M, 400 * M, 1, 400 * M, 10 * M]
    assert table.loc[2021].tolist() == [11, 10 * M, 7 * M, 3 * M, 0, -10 * M, 1, -10 * M, 10 * M]
    (finding,) = (f for f in regulatory.findings() if f.id == "loss-component-events-excluded")
    assert "The business was sold" in finding.message and "390" in finding.message
    with pytest.raises(InputError, match=r"regulatory\.exclusions names .Y"):
        LDA(losses(rows), regulatory=settings | {"exclusions": {"Y": "Sold"}})


def changes(old, new):
    found = loss_changes(losses(old), losses(new))
    return {
        kind: one["events"] for kind, one in found.items() if kind != "unchanged" and one["events"]
    }


def test_a_diff_pairs_losses_by_their_ids():
    old = [("X", "2020-06-15", 5 * M, 0, 0)]
    assert changes(old, [("X", "2021-02-03", 7 * M, 0, 0)]) == {"restated": 1}
    assert changes(old, [("X", "2021-02-03", 5 * M, 0, 0)]) == {"restated": 1}
    assert changes(old, [("Y", "2020-06-15", 7 * M, 0, 0)]) == {"added": 1, "removed": 1}
    assert changes([("", *old[0][1:])], [("", "2020-06-15", 7 * M, 0, 0)]) == {"restated": 1}


def test_ids_that_each_export_numbers_afresh_are_not_trusted():
    before, after = losses([]), losses([])
    after.events["event_id"] = after.events["event_id"].to_numpy()[::-1]
    assert loss_changes(before, after)["unchanged"] == len(USUAL)
