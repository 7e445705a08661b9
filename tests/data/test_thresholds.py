"""Thresholds that step, differ within the bank or move with prices."""

import numpy as np
import pandas as pd
import pytest
from generators import processes

from oprisk_lib import InputError, read_losses
from oprisk_lib.data import LossHistory

WINDOW = {"start": 2015, "end": 2024}
STEPS = [{"from": "2015-01-01", "amount": 500}, {"from": "2020-01-01", "amount": 100}]
ROWS = """date,amount,business line,entity
2016-05-02,499,Retail Banking,Lisbon
2019-12-31,500,Retail Banking,Madrid
2019-12-31,100,Trading and Sales,Madrid
2020-01-01,100,Retail Banking,MADRID
2022-03-04,99,Retail Banking,Lisbon
2023-03-04,2000,Trading and Sales,Lisbon
"""


def kept(history):
    return history.events[["amount", "threshold"]].to_numpy().tolist()


def test_each_loss_meets_the_threshold_of_its_own_date(read):
    history = read(ROWS, threshold=STEPS, **WINDOW)
    assert kept(history) == [[500, 500], [100, 100], [2000, 100]]
    assert (history.threshold, history.highest_threshold) == (100, 500)
    assert history.excluded == {"under_threshold": 3}


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ([{"business_line": "BL2", "amount": 50}], [[500, 500], [100, 50], [100, 100], [2000, 50]]),
        ([{"entity": "madrid", "amount": 0}], [[500, 0], [100, 0], [100, 0], [2000, 100]]),
        (
            [{"entity": "Lisbon", "from": 2022, "amount": 10}],
            [[500, 500], [100, 100], [99, 10], [2000, 10]],
        ),
    ],
)
def test_a_step_that_names_a_part_prevails_there(read, more, expected):
    assert kept(read(ROWS, threshold=[*more, *STEPS], **WINDOW)) == expected


def test_a_business_line_and_an_event_type_may_share_a_label(read):
    rows = "2016-05-02,9,Legal,Fraud\n2017-05-02,9,Cards,Legal\n2018-05-02,9,Cards,Fraud\n"
    steps = [{"business_line": "Legal", "amount": 2}, {"event_type": "Legal", "amount": 3}]
    file = f"date,amount,business line,event type\n{rows}"
    history = read(file, threshold=[{"amount": 1}, *steps], **WINDOW)
    assert kept(history) == [[9, 2], [9, 3], [9, 1]]
    assert history.events["group"].nunique() == 3


def test_each_file_can_have_its_own(read, write):
    files = [
        write(ROWS, "main.csv"),
        write("date,amount\n2018-01-05,20\n2018-02-05,9\n", "cards.csv"),
    ]
    history = read(
        files, threshold=[{"amount": 500}, {"file": "cards.csv", "amount": 10}], **WINDOW
    )
    assert kept(history) == [[20, 10], [500, 500], [2000, 500]]


@pytest.mark.parametrize(
    ("threshold", "words"),
    [
        ([{"from": 2017, "amount": 1}], "no amount for All losses on 2016-05-02"),
        ([{"business_line": "BL3", "amount": 1}], "no amount for Other losses"),
        ([{"amount": 1}, {"business_line": "Retial", "amount": 2}], "Retial.*Retail Banking"),
        ([{"amount": 1}, {"file": "other.csv", "amount": 2}], "other.csv.*losses.csv"),
        (
            [
                {"amount": 1},
                {"business_line": "BL3", "amount": 2},
                {"entity": "Madrid", "amount": 3},
            ],
            "different amounts.*business_line and entity together",
        ),
        ([{"amount": 1}, {"amount": 2}], "same losses from the same day"),
        ([{"form": 2015, "amount": 1}], "data.threshold.0.form.*Did you mean 'from'"),
        ([{"from": "soon", "amount": 1}], "data.threshold.0.from: write a date"),
        ([{"amount": -1}], "data.threshold.0.amount is -1"),
        ({"2015": 1}, r"a list such as \[\{from"),
        ([], "data.threshold"),
        (-1, "^data.threshold is -1[^\n]*$"),
    ],
)
def test_steps_that_do_not_fit_are_refused(write, threshold, words):
    with pytest.raises(InputError, match=words):
        read_losses(write(ROWS), threshold=threshold, **WINDOW)


def test_a_step_cannot_cut_through_the_period_of_a_date(refusal):
    steps = [{"amount": 1}, {"from": "2019-07-01", "amount": 2}]
    assert "2019-01-01" in refusal("year,amount\n2018,5\n2019,6\n2020,7\n", threshold=steps)


def test_a_history_keeps_its_steps_when_saved(read, tmp_path):
    (history := read(ROWS, threshold=STEPS, **WINDOW)).save(tmp_path / "saved")
    again = LossHistory.load(tmp_path / "saved")
    assert all(getattr(again, t).equals(getattr(history, t)) for t in ("events", "thresholds"))
    read(ROWS, **WINDOW).save(tmp_path / "saved")
    assert LossHistory.load(tmp_path / "saved").thresholds is None


def test_no_loss_is_dropped_for_inflation():
    table = processes.losses(np.random.default_rng(1))
    months = pd.period_range("2015-01", "2024-12", freq="M")
    index = pd.DataFrame({"month": months.astype(str), "index": 1.04 ** (np.arange(120) / 12)})
    data = {"threshold": 10_000, "price_index": {"file": index}, **WINDOW}
    losses = read_losses(table, **data)
    assert len(losses) == len(table) and not losses.excluded and losses.threshold == 10_000
    factors = losses.events["amount"] / losses.events["nominal"]
    assert losses.events["threshold"].to_numpy() == pytest.approx(10_000 * factors)
