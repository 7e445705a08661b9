"""Totals are told from losses."""

import pytest
from loss_files import BODY, CLEAN, HEADER, LOSSES, losses


def test_a_total_that_differs_is_a_finding(read, findings):
    history = read(CLEAN + "Total,9000,\n")
    assert losses(history) == LOSSES
    assert "2,130.5" in findings(history)["total-row-differs"].message


def test_an_undated_loss_is_not_taken_for_a_total(refusal):
    assert "no date" in refusal(HEADER + ",77,Total outage\n" + "".join(BODY))
    assert "no date" in refusal(CLEAN + ",2130.5,ET2\n")
    assert "no date" in refusal("note,date,amount\na,2021-01-15,1\nTotal outage,,999\n")
    assert "no amount" in refusal(HEADER + ",,Total outage\n" + "".join(BODY))
    assert "not a date" in refusal(HEADER + BODY[0] + "2021-02-30,100.5,Total outage\n" + BODY[1])


def test_a_dated_row_is_no_total_of_one_other(read):
    assert len(read("date,amount,damage\n2021-01-15,9,Partial\n2021-02-15,9,Total\n").events) == 2


@pytest.mark.parametrize("row", [",2130.5,\n", "2021-03-31,2130.5,TOTAL\n"])
def test_a_total_that_could_be_a_loss_is_a_finding(row, read, findings):
    assert "Line 5" in findings(read(CLEAN + row))["total-row-inferred"].message


@pytest.mark.parametrize("row", ["Total,2,3", "Total losses,,4", "Total (2 events),,4"])
def test_a_total_labelled_beside_the_date(row, read):
    history = read(f"note,date,amount\na,2021-01-15,1\nb,2021-01-16,2\n{row}\n")
    assert history.excluded == {"total_row": 1}
