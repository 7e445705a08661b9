"""Currencies are told from words."""

import pandas as pd
import pytest

from oprisk_lib import read_losses
from oprisk_lib.reading.currencies import (
    CODES,
    Pair,
    are_currencies,
    currency_in_heading,
    read_pair,
)
from oprisk_lib.reading.numbers import looks_like_number

LOSSES = pd.DataFrame({"date": ["2020-03-16", "2021-06-17", "2021-12-20"], "amount": 1000.0})


def test_every_iso_currency_is_known():
    assert {"KHR", "ZWG", "XCG", "DEM", "LTL", "ALL"} <= CODES and "XXX" not in CODES
    losses = LOSSES.assign(x=["KHR", "DEM", "ALL"])
    rates = {"KHR": 0.0002, "DEM": 0.5, "008": 0.008}
    amounts = read_losses(losses, currency="EUR", fixed_rates=rates).events["amount"]
    assert amounts.tolist() == pytest.approx([0.2, 500, 8])
    assert looks_like_number("1,200 KHR") and looks_like_number("1,200 ALL")
    assert currency_in_heading("Loss (MNT)") == "MNT"


def test_words_are_no_currencies():
    for cells in ("ALL", "ALL TOP", "ALL TOP TRY TRY", "Try", "Bob Ron", "ESP CHE BEL", "BSD"):
        assert not are_currencies(cells.split())
    assert are_currencies(["TRY"]) and are_currencies(["ALL", "KHR"])
    assert not looks_like_number("TOP 10") and not looks_like_number("3 std")
    assert not currency_in_heading("Losses (ALL)") and not currency_in_heading("Top loss")
    assert read_pair("USD, ALL BANKS") == Pair(("USD",))
