"""Parts that start or stop, and gaps, that the study does not state. All losses are synthetic."""

import re

import numpy as np
import pandas as pd
import pytest
import starts_and_stops
import yaml

from oprisk_lib.data import load_losses
from oprisk_lib.data.external import ExternalSettings

WINDOW = {"start": 2015, "end": 2024}
PART = "part-starts-or-stops"
CHECKS = {PART, "gap-in-history", "thin-first-years", "thin-last-years"}
SALE = {"business_line": "Asset Management", "to": "2021-06-30"}
PURCHASE = {"entity": "Leasing", "from": "2023-01-01"}


@pytest.fixture
def part():
    rng = np.random.default_rng(0)

    def part(rate, first="2015-01-01", last="2024-12-31", entity="Bank", line="Retail Banking"):
        days = pd.date_range(first, last)
        dates = days.repeat(rng.poisson(rate / 365.25, len(days)))
        amounts = rng.lognormal(9, 1, len(dates)).round(2)
        return pd.DataFrame({"date": dates, "amount": amounts, "entity": entity, "line": line})

    return part


def csv(*parts):
    return pd.concat(parts).rename(columns={"line": "business line"}).to_csv(index=False)


def on(days, like):
    return like[: len(days)].assign(date=pd.to_datetime(days))


@pytest.fixture
def advised(read, findings):
    """The settings that a finding prints, which must silence every check."""

    def advised(file, finding=PART, **settings):
        settings = WINDOW | settings
        advice = findings(read(file, **settings))[finding].advice
        pairs = re.findall(r"data\.(\w+) to (\[.*\]|[\d-]+)", advice)
        changes = {key: yaml.load(value, yaml.BaseLoader) for key, value in pairs}
        assert CHECKS.isdisjoint(findings(read(file, **settings | changes)))
        return changes

    return advised


def test_a_sale_and_a_purchase_that_cancel_out_are_both_found(part, advised, read, findings):
    sold = part(150, last="2021-06-30", line="Asset Management")
    bought = part(150, first="2021-07-01", entity="Leasing")
    strays = [on(["2021-09-14", "2023-05-02"], sold), on(["2016-03-03", "2021-03-10"], bought)]
    file = csv(part(400), sold, bought, *strays)
    coverage = advised(file)["coverage"]
    assert sorted(coverage, key=str) == [SALE, PURCHASE | {"from": "2021-07-01"}]
    assert findings(read(file, **WINDOW))[PART].level == "serious"


def test_a_small_part_is_a_warning(part, read, findings):
    file = csv(part(400), part(40, first="2023-01-01", entity="Leasing"))
    assert findings(read(file, **WINDOW))[PART].level == "warning"


def test_the_setting_keeps_what_is_stated_and_mends_a_wrong_date(part, advised):
    sold = part(99, last="2021-06-30", line="Asset Management")
    file = csv(part(200), sold, part(99, first="2023-01-01", entity="Leasing"))
    assert advised(file, coverage=[SALE]) == {"coverage": [SALE, PURCHASE]}
    assert advised(file, coverage=[SALE, PURCHASE | {"from": 2020}]) == {
        "coverage": [SALE, PURCHASE]
    }


def test_an_entity_that_is_a_business_line_is_named_once(part, advised):
    file = csv(part(200), part(99, first="2023-01-01", entity="Leasing", line="Leasing"))
    assert advised(file) == {"coverage": [PURCHASE]}


def test_an_entity_goes_on_although_most_of_it_was_sold(part, advised):
    sold = [part(150, last="2021-06-30", entity=name, line="Asset Management") for name in "AB"]
    assert advised(csv(part(200), part(3, entity="A"), *sold)) == {"coverage": [SALE]}


def test_a_break_in_one_part_gives_two_spans(part, advised):
    spans = [{"last": "2017-12-31"}, {"first": "2020-01-01"}]
    file = csv(part(200), *(part(99, entity="Leasing", **span) for span in spans))
    assert advised(file)["coverage"] == [
        {"entity": "Leasing", "to": "2017-12-31"},
        {"entity": "Leasing", "from": "2020-01-01"},
    ]


def test_a_large_late_part_is_no_thin_start(part, advised, read, findings):
    file = csv(part(5), part(500, first="2023-01-01", entity="Leasing"))
    assert CHECKS & {*findings(read(file, **WINDOW))} == {PART}
    assert advised(file) == {"coverage": [PURCHASE]}


@pytest.mark.parametrize(("period", "last"), [("M", "2021-06-30"), ("Y", "2021-12-31")])
@pytest.mark.parametrize("how", ["start", "end"])
def test_coarse_dates_give_whole_periods(period, last, how, part, advised):
    sold = part(99, last="2021-06-30", line="Asset Management")
    table = pd.concat([part(200), sold, part(99, first="2023-01-01", entity="Leasing")])
    table["date"] = table["date"].dt.to_period(period).dt.to_timestamp(how=how).dt.normalize()
    assert sorted(advised(csv(table))["coverage"], key=str) == [SALE | {"to": last}, PURCHASE]


def test_a_late_file_is_found_but_not_a_file_for_each_year(part, advised, write, read, findings):
    bank = part(200)
    late = write(csv(part(99, first="2023-01-01")), "leasing.csv")
    coverage = [{"file": "leasing.csv", "from": "2023-01-01"}]
    assert advised([write(csv(bank), "bank.csv"), late]) == {"coverage": coverage}
    yearly = [write(csv(rows), f"{year}.csv") for year, rows in bank.groupby(bank["date"].dt.year)]
    assert PART not in findings(read([*yearly, write(csv(part(50)), "cards.csv")], **WINDOW))
    halves = [write(csv(bank[:900]), "archive.csv"), write(csv(bank[900:]), "current.csv")]
    assert PART not in findings(read(halves, **WINDOW))


def test_entities_that_came_to_be_named_are_no_parts(part, read, findings):
    named = [part(99, first="2020-01-01", entity=name) for name in "AB"]
    assert PART not in findings(
        read(csv(part(198, last="2019-12-31", entity=""), *named), **WINDOW)
    )


def test_one_of_several_entity_columns_is_named(part, read, findings):
    table = pd.concat([part(200), part(99, first="2023-01-01", entity="Leasing")])
    file = csv(table.assign(subsidiary=table["entity"].str[0]))
    assert "data.columns.entity to 'entity' and" in findings(read(file, **WINDOW))[PART].advice
    assert PART not in findings(read(file, columns={"entity": False}, **WINDOW))


def test_a_raised_threshold_ends_no_part(part, read, findings):
    cards = part(99, last="2019-12-31", entity="Cards")
    cards["amount"] = np.random.default_rng(1).uniform(1, 500, len(cards)).round(2)
    steps = [{"amount": 0}, {"from": 2020, "amount": 1000}]
    bank = part(200).query("amount >= 1000 or date < '2020'")
    assert PART not in findings(read(csv(bank, cards), threshold=steps, **WINDOW))


@pytest.mark.parametrize("strays", [[], ["2018-09-03", "2019-02-11"]])
def test_missing_years_are_one_gap_and_no_part(strays, part, advised, read, findings):
    table = pd.concat([part(200), part(99, entity="Leasing")])
    file = csv(table[~table["date"].dt.year.isin([2018, 2019])], on(strays, table))
    assert PART not in findings(read(file, **WINDOW))
    assert advised(file, "gap-in-history") == {
        "coverage": [{"to": "2017-12-31"}, {"from": "2020-01-01"}]
    }


def test_a_gap_and_a_sale_print_one_setting(part, advised):
    table = pd.concat([part(200), part(99, last="2021-06-30", line="Asset Management")])
    file = csv(table[table["date"].dt.year != 2017])
    coverage = [SALE, {"to": "2016-12-31"}, {"from": "2018-01-01"}]
    assert advised(file) == advised(file, "gap-in-history") == {"coverage": coverage}


def test_a_window_that_is_too_long_is_mended_by_its_ends(part, advised):
    file = csv(*(part(99, "2017-01-01", "2022-12-31", entity) for entity in "AB"))
    assert advised(file, "gap-in-history") == {"start": "2017-01-01", "end": "2022-12-31"}


def test_thin_last_years_are_a_finding(part, read, findings):
    file = csv(part(200, last="2023-12-31"), part(25, first="2024-01-01"))
    assert CHECKS & {*findings(read(file, **WINDOW))} == {"thin-last-years"}


def test_external_losses_are_not_checked(part, write, findings):
    file = write(csv(part(99, last="2017-12-31"), part(99, first="2020-01-01", entity="B")))
    assert CHECKS.isdisjoint(findings(load_losses(ExternalSettings(file=file, threshold=0))))


@pytest.mark.parametrize("kind", starts_and_stops.LEVELS)
def test_histories_that_only_drift_raise_no_alarm(kind):
    rng = np.random.default_rng(0)
    for rate in (15, 100, 600):
        bank = starts_and_stops.bank(rng, rate, starts_and_stops.LEVELS[kind])
        assert not any(starts_and_stops.advice(bank, months) for months in (0, 1, 12))
