"""Amounts at a limit: finding a pile, asking what it is, and marking the censored losses."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from generators import processes

from oprisk_lib import LDA, InputError, read_losses

INPUTS = Path(__file__).parent / "inputs"
LIMIT = 250_000
WINDOW = {"start": 2015, "end": 2024}
CAP = {"cap": {"amount": LIMIT, "reason": "A contractual limit"}}


def synthetic(size=600, seed=0):
    """Lognormal losses, of which about 8% exceed the limit."""
    rng = np.random.default_rng(seed)
    days = np.sort(rng.choice(pd.date_range("2015-01-01", "2024-12-31"), size))
    return pd.DataFrame({"date": days, "amount": rng.lognormal(9.9, 1.8, size).round(2)})


def limited(table, where=True, at=LIMIT):
    """The `table` with the amounts that `where` marks held to a limit, and which of them were."""
    is_over = (table["amount"] > at) & where
    return table.assign(amount=table["amount"].mask(is_over, at)), is_over.tolist()


def marks(table, **data):
    events = read_losses(table, **WINDOW, **data).events
    return events["censored"].tolist() if "censored" in events else [False] * len(events)


def question(table, data=(), **choices):
    with pytest.raises(InputError, match="too many at a maximum") as stop:
        LDA(read_losses(table, **WINDOW, **dict(data)), **choices)
    return str(stop.value)


def test_each_setting_that_the_question_prints_answers_it():
    table, is_over = limited(synthetic())
    settings = dict(re.findall(r"set (\S+): (.+)", question(table)))
    stated, cap, accepted = map(yaml.safe_load, settings.values())
    assert list(settings) == ["data.censored_at", "severity.cap", "data.accept"]
    assert stated == cap["amount"] == LIMIT

    def answered(data, **choices):
        lda = LDA(read_losses(table, **WINDOW, **data), **choices)
        levels = {found.id: found.level for found in lda.history.findings}
        return lda.whole.sample.is_censored.sum(), levels

    count, levels = answered({"censored_at": stated})
    assert (count, levels["censored-amounts"]) == (sum(is_over), "warning")
    count, levels = answered({}, severity={"cap": cap})
    assert (count, levels["censored-amounts"]) == (sum(is_over), "note")
    count, levels = answered({"accept": accepted})
    assert (count, levels["amounts-at-limit"]) == (0, "note")
    assert answered({"accept": "all"})[1]["amounts-at-limit"] == "serious"


def test_a_cap_far_above_the_pile_does_not_explain_it():
    question(limited(synthetic())[0], severity={"cap": {"amount": 1e8, "reason": "Our equity"}})


def test_a_refit_to_losses_with_a_pile_asks_too():
    fitted = LDA(read_losses(synthetic(), **WINDOW)).fit()
    with pytest.raises(InputError, match="censored_at: 250000"):
        fitted.refit(read_losses(limited(synthetic())[0], **WINDOW))


@pytest.mark.parametrize(("tied", "is_pile"), [(2, False), (3, False), (8, True)])
@pytest.mark.parametrize("digits", [2, 9])
def test_a_pile_is_more_than_chance_would_tie(tied, is_pile, digits):
    table = synthetic()
    table["amount"] = [float(f"{amount:.{digits}g}") for amount in table["amount"]]
    table.loc[table["amount"].nlargest(tied).index, "amount"] = 5e6
    assert sum(marks(table)) == (tied if is_pile else 0)


def test_a_standard_amount_among_larger_losses_is_no_pile():
    table = synthetic()
    table.loc[::10, "amount"] = 50_000
    assert not any(marks(table))
    table = synthetic()
    table.loc[300:360, "amount"] = 50_000  # One campaign, during which larger losses go on.
    table.loc[300:360:6, "amount"] = synthetic(seed=1)["amount"][:11].to_numpy()
    table.loc[300:360, "date"] = table["date"][300]
    assert not any(marks(table))


def test_amounts_that_all_repeat_are_no_pile():
    table = synthetic(3000)
    assert not any(marks(table.assign(amount=np.tile(table["amount"][:60], 50))))


def test_one_loss_in_equal_shares_is_no_pile():
    table = synthetic()
    table.loc[:5, ["date", "amount"]] = table["date"][0], 31_415_926.53
    assert not any(marks(table))


@pytest.mark.parametrize("written", [249_999.99, 249_999, 250_000])
def test_amounts_just_under_a_round_limit_are_at_it(written):
    table, is_over = limited(synthetic(), at=written)
    assert "data.censored_at: 250000\n" in question(table)
    assert marks(table, censored_at=LIMIT) == marks(table, censored_at=written) == is_over


def test_a_limit_need_not_be_round():
    table, is_over = limited(synthetic(), at=255_645.94)
    assert "data.censored_at: 255645.94\n" in question(table)
    assert marks(table) == is_over


def test_a_limit_on_gross_amounts_censors_the_net_ones():
    table, is_over = limited(synthetic())
    shares = np.random.default_rng(1).uniform(0.01, 0.6, len(table))
    table = table.rename(columns={"amount": "gross loss"})
    table["recovery"] = (table["gross loss"] * shares).round(2)
    assert "{amount: 250000," in question(table)
    assert marks(table) == marks(table, censored_at=LIMIT) == is_over
    LDA(read_losses(table, **WINDOW), severity=CAP)


def test_a_limit_is_found_in_the_postings_of_events():
    table, is_over = limited(synthetic())
    table["event id"] = [f"E{number}" for number in table.index]
    costs = table.assign(amount=np.linspace(100, 900, len(table)).round(2))
    assert marks(pd.concat([table, costs])) == is_over


def test_a_limit_is_nominal_and_in_the_currency_of_the_file():
    table, is_over = limited(synthetic())
    months = pd.date_range("2015-01-01", "2024-12-01", freq="MS")
    index = pd.DataFrame({"date": months, "index": np.linspace(100, 135, len(months))})
    data = {"currency": "EUR", "fixed_rates": {"USD": 0.9}, "price_index": {"file": index}}
    table["currency"] = "USD"
    asked = question(table, data)
    assert "data.censored_at: 250000\n" in asked
    assert "{amount: 225000," in asked
    assert marks(table, censored_at=LIMIT, **data) == is_over
    cap = {"amount": 225e3, "reason": "Law"}
    fitted = LDA(read_losses(table, **WINDOW, **data), severity={"cap": cap}).fit()
    assert fitted.lda.whole.amounts.max() == 225e3
    # Under the cap the model is all but the empirical one, so either may be slightly the larger.
    assert fitted.validation()._comparison["difference"].abs().max() < 0.02


def test_a_few_losses_may_pass_the_pile():
    table = synthetic()
    strays = table.index[table["amount"] > LIMIT][::8]
    table, is_over = limited(table, ~table.index.isin(strays))
    assert (table["amount"] > LIMIT).sum() >= 4
    assert marks(table) == is_over


def test_a_limit_may_hold_for_a_time_and_then_be_raised():
    table = synthetic(1500)
    early, is_over = limited(table, table["date"] < "2019")
    assert marks(early) == is_over
    both, is_over_later = limited(early, at=1e6)
    assert "data.censored_at: [250000, 1000000]\n" in question(both)
    assert sum(marks(both, censored_at=[LIMIT, 1e6])) == sum(is_over) + sum(is_over_later)
    assert "[250000, 1000000]" in question(both, {"censored_at": 1e6})


def test_the_top_of_a_burst_of_small_rows_is_no_limit():
    table = processes.burst(np.random.default_rng([3, 18]), 900)[0]
    assert table["amount"].between(10_998.9, 11_000).sum() >= 4 and not any(marks(table))


def test_the_question_can_pass_between_processes():
    with pytest.raises(InputError) as stop:
        LDA(read_losses(limited(synthetic())[0], **WINDOW))
    copy = pickle.loads(pickle.dumps(stop.value))
    assert (str(copy), copy.key) == (str(stop.value), "data.censored_at")


def test_a_pile_in_one_unit_is_answered_by_that_unit_s_cap():
    table = synthetic(1500).assign(
        business_line=["Retail Banking", *["Trading and Sales"] * 4] * 300
    )
    table, is_over = limited(table, table["business_line"] == "Retail Banking")
    assert marks(table) == is_over
    assert "set severity.cap" not in question(table)  # It would cap the other line's losses too.
    choices = {"approach": "bottom_up", "units": {"by": "business_line"}}
    assert "set units.overrides.Retail Banking.severity.cap: " in question(table, **choices)
    choices["units"]["overrides"] = {"Retail Banking": {"severity": CAP}}
    lda = LDA(read_losses(table, **WINDOW), **choices)
    assert lda.units_of_measure["Retail Banking"].sample.is_censored.sum() == sum(is_over)


def test_losses_at_a_cap_are_censored_however_few():
    table = synthetic()
    table.loc[table["amount"].nlargest(2).index, "amount"] = 2e7
    lda = LDA(read_losses(table, **WINDOW), severity={"cap": {"amount": 2e7, "reason": "Law"}})
    assert lda.whole.sample.is_censored.sum() == 2


def test_external_losses_are_asked_about_and_censored_too():
    theirs, is_over = limited(synthetic(seed=1))
    external = {"file": theirs, "threshold": 0}
    assert "set external.censored_at: 250000" in question(synthetic(), external=external)
    lda = LDA(read_losses(synthetic(), **WINDOW), external=external | {"censored_at": LIMIT})
    assert lda.whole.external.sample.is_censored.sum() == sum(is_over)
    assert lda.whole.external.above(1e5).sample.is_censored.sum() == sum(is_over)


def test_a_limit_that_losses_pass_but_never_equal_is_refused():
    with pytest.raises(InputError, match="no loss is recorded at that amount"):
        marks(limited(synthetic())[0], censored_at=250)
    assert not any(marks(synthetic(), censored_at=1e12))


@pytest.mark.parametrize("bad", [0, -5, True, "high", {"amount": 5}, float("inf")])
def test_a_limit_must_be_a_positive_amount(bad):
    with pytest.raises(InputError, match=r"data\.censored_at"):
        marks(synthetic(), censored_at=bad)


def test_the_interval_holds_the_truth_of_a_censored_history():
    file = INPUTS / "amounts-censored.csv"
    with pytest.raises(InputError, match="46 of the 576 losses"):
        LDA(read_losses(file, start=2014, end=2023))
    fitted = LDA(read_losses(file, start=2014, end=2023, censored_at=LIMIT)).fit()
    assert fitted.interval().low < 41_647_940 < fitted.interval().high
    assert "46 of the losses are recorded at a limit" in fitted.severity.describe_method()


def test_a_real_limit_gives_the_true_capital_with_a_cap():
    losses = read_losses(INPUTS / "amounts-at-real-limit.csv", start=2014, end=2023)
    fitted = LDA(losses, severity={"cap": {"amount": 1.5e6, "reason": "Law"}}).fit()
    assert fitted.capital().car == pytest.approx(11_800_415, rel=0.15)
