"""Files whose results were worked out elsewhere."""

import json
from pathlib import Path

import pandas as pd
import pytest

from oprisk_lib.data import LossHistory

INPUTS = Path(__file__).parent / "inputs"
CASES = json.loads((INPUTS / "expected.json").read_text(encoding="utf-8"))
PIPELINE = {"amount": "TOTAL_COST", "event_type": "CAUSE"}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_awkward_file(case, read, refusal):
    settings = {key.removeprefix("data."): value for key, value in case["set"].items()}
    if "error_mentions" in case:
        message = refusal(INPUTS / case["file"], **settings)
        assert all(part in message for part in case["error_mentions"])
        return
    summary = read(INPUTS / case["file"], **settings).summary()
    summary["cells"] = len(summary["cells"])
    expected = {key: case[key] for key in case.keys() & summary.keys()}
    assert len(expected) >= 4
    assert {key: summary[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("name", "columns", "events", "total", "start", "end"),
    [
        ("danish-fire", {}, 2167, 7335.49, "1980-01-01", "1990-12-31"),
        ("danish-fire-semicolons", {}, 2167, 7335.49, "1980-01-01", "1990-12-31"),
        ("pipeline-incidents", PIPELINE, 1289, 2_485_425_022, "2010-01-01", "2022-01-31"),
        ("italian-motor", {}, 457, 464_015_934.38, "1997-01-01", "2012-06-30"),
        ("basel-cells-2010", {}, 572, 47_028_002.68, "2010-01-01", "2010-12-26"),
        ("trade-corrections", {"date": "UpdateTime"}, 371, 61_841_453, "2013-01-02", "2013-03-20"),
    ],
)
def test_real_file(name, columns, events, total, start, end, shared_data, read):
    summary = read(shared_data / f"{name}.csv", columns=columns).summary()
    assert (summary["events"], round(summary["total"], 2)) == (events, total)
    assert (summary["start"], summary["end"]) == (start, end)


def test_danish_threshold_and_repeats(shared_data, read, findings):
    history = read(shared_data / "danish-fire.csv", threshold=1)
    assert (history.events["amount"] == 1).sum() == 11
    assert "recur in 5 rows" in findings(history)["duplicate-rows"].message
    assert "looks-truncated" not in findings(history)
    assert "looks-truncated" in findings(read(shared_data / "danish-fire.csv"))


def test_italian_losses_under_the_threshold(shared_data, read, findings):
    history = read(shared_data / "italian-motor.csv", threshold=500_000)
    finding = findings(history)["losses-under-threshold"]
    assert history.excluded == {"under_threshold": 74}
    assert finding.level == "warning"
    assert "74 of 457 losses, 16.2%" in finding.message


def test_pipeline_has_two_amounts(shared_data, refusal):
    message = refusal(shared_data / "pipeline-incidents.csv")
    assert "'TOTAL_COST_CURRENT'" in message
    assert "data.columns.amount" in message


def test_trade_corrections_have_several_dates(shared_data, refusal):
    assert "data.columns.date" in refusal(shared_data / "trade-corrections.csv")


def test_us_index_lacks_october_2025(shared_data, read, findings):
    cpi = pd.read_csv(shared_data / "cpi-us.csv", index_col="Date")["Index"]
    index = {"file": shared_data / "cpi-us.csv", "reference": "2025-12"}
    history = read("date,amount\n2025-10-15,100\n", price_index=index)
    october = (cpi["2025-09-01"] * cpi["2025-11-01"]) ** 0.5
    assert history.events["amount"][0] == pytest.approx(100 * cpi["2025-12-01"] / october)
    assert "2025-10" in findings(history)["price-index-interpolated"].message


def test_ledger_of_postings(read):
    assert read(INPUTS / "postings.csv").ledger.to_numpy().tolist() == [
        ["Rows read", 6, 18_500],
        ["Recoveries", 0, -3_000],
        ["Postings merged into their event", -2, 0],
        ["Zero or negative net losses", -1, 0],
        ["Losses modelled", 3, 15_500],
    ]


@pytest.mark.parametrize("name", ["pending-amounts.csv", "spanish-export.csv"])
def test_history_survives_saving(name, read, tmp_path):
    history = read(INPUTS / name, bad_rows="exclude")
    history.save(tmp_path / "saved")
    loaded = LossHistory.load(tmp_path / "saved")
    for field, value in vars(history).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(loaded, field), value)
        else:
            assert getattr(loaded, field) == value
    summary = history.summary()
    assert json.loads(json.dumps(summary, allow_nan=False)) == summary
    assert str(INPUTS) not in str(summary)
