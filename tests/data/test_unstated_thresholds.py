"""A step in the collection threshold stops the reading. A change in sizes does not."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from generators import processes, steps

from oprisk_lib import InputError, read_losses
from oprisk_lib.data import DataSettings, load_losses
from oprisk_lib.data.external import ExternalSettings, load_external
from oprisk_lib.reading.table import OpenQuestionError
from oprisk_lib.runs.starter import starter_study

WINDOW = {"start": 2015, "end": 2024}
LOWERED = {"limits": (40_000, 10_000), "on": ["2021-01-01"]}
SETTING = [{"amount": 40_000}, {"from": "2021-01-01", "amount": 10_000}]


def history(seed, size=3000, limits=(10_000,), on=(), drift=1.0, strays=0.0):
    """Lognormal losses, recorded from each of `limits` in turn."""
    rng = np.random.default_rng(seed)
    days = np.sort(rng.integers(0, 3653, 3 * size))
    dates = pd.Timestamp("2015-01-01") + pd.to_timedelta(days, unit="D")
    amounts = rng.lognormal(9, 1.5, 3 * size) * drift ** (days / 3653)
    limit = np.array(limits)[pd.DatetimeIndex(on).searchsorted(dates, side="right")]
    recovered = np.where(rng.random(3 * size) < strays, rng.random(3 * size), 1)
    return pd.DataFrame({"date": dates, "amount": amounts * recovered})[amounts >= limit]


def printed(text):
    """The setting in a message, as a user would paste it."""
    setting = yaml.safe_load(re.search(r"threshold to (\[.*?\])", text)[1])
    return [step | ({"from": str(step["from"])} if "from" in step else {}) for step in setting]


def about_steps(losses):
    return {one.id: one for one in losses.findings if one.id.endswith("threshold-step")}


def proposal(table, threshold=10_000, **data):
    """The setting that the stop prints, which must read without a further stop or finding."""
    with pytest.raises(OpenQuestionError) as stop:
        read_losses(table, threshold=threshold, **WINDOW, **data)
    setting = printed(str(stop.value))
    assert (stop.value.key, stop.value.choices) == ("data.threshold", [setting])
    assert not about_steps(read_losses(table, threshold=setting, **WINDOW, **data))
    return setting


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("stated", [0, 10_000])
@pytest.mark.parametrize(
    ("limits", "on"),
    [
        ((40_000, 10_000), ["2021-01-01"]),
        ((10_000, 25_000), ["2019-04-01"]),
        ((50_000, 20_000, 10_000), ["2018-01-01", "2022-07-01"]),
        ((10_000, 30_000, 10_000), ["2017-01-01", "2020-01-01"]),
    ],
)
def test_an_unstated_step_stops_and_its_setting_can_be_pasted(seed, stated, limits, on):
    table = history(seed, limits=limits, on=on)
    setting = proposal(table, stated)
    assert [step["amount"] for step in setting] == list(limits)
    assert [step["from"] for step in setting[1:]] == on
    mended = read_losses(table, threshold=setting, **WINDOW)
    assert len(mended) == len(table) and not mended.findings


def test_a_step_is_found_among_recoveries():
    assert proposal(history(1, strays=0.05, **LOWERED)) == SETTING


def test_a_step_is_found_while_the_rate_or_the_sizes_drift():
    table = history(1, **LOWERED)
    grown = np.random.default_rng(1).random(len(table)) < 1.15 ** (table["date"].dt.year - 2024)
    assert proposal(table[grown]) == SETTING
    assert proposal(history(1, drift=3, **LOWERED)) == SETTING


def test_a_step_is_found_in_nominal_money():
    months = pd.period_range("2015-01", "2024-12", freq="M")
    index = pd.DataFrame({"month": months.astype(str), "index": 1.12 ** (np.arange(120) / 12)})
    assert proposal(history(1, drift=3.1, **LOWERED), price_index={"file": index}) == SETTING


def test_an_incident_of_many_rows_hides_no_step():
    incident = pd.DataFrame({"date": pd.Timestamp("2017-05-17"), "amount": 10_000 + np.arange(900)})
    assert proposal(pd.concat([history(1, **LOWERED), incident])) == SETTING


@pytest.mark.parametrize("closing", [pd.offsets.YearEnd(0), pd.offsets.MonthEnd(0)])
def test_a_step_is_found_among_closing_dates(closing):
    table = history(1, **LOWERED)
    assert proposal(table.assign(date=table["date"] + closing)) == SETTING


def test_a_step_that_is_stated_for_the_wrong_day_stops():
    early = [{"amount": 40_000}, {"from": "2019-01-01", "amount": 10_000}]
    assert proposal(history(1, **LOWERED), early) == SETTING


@pytest.mark.parametrize(("size", "others"), [(800, 3000), (6000, 300)])
@pytest.mark.parametrize(
    ("key", "label", "other"),
    [("business_line", "Agency Services", "Retail Banking"), ("entity", "Lisbon", "Madrid")],
)
def test_a_step_in_one_part_is_stated_for_that_part(key, label, other, size, others):
    parts = [
        history(2, others).assign(**{key: other}),
        history(3, size, **LOWERED).assign(**{key: label}),
    ]
    scoped = [step | {key: label} for step in SETTING]
    assert proposal(pd.concat(parts), columns={key: key}) == [{"amount": 10_000}, *scoped]


def test_a_step_in_one_file_is_stated_for_that_file(write):
    files = [
        write(history(2).to_csv(index=False), "main.csv"),
        write(history(3, 800, **LOWERED).to_csv(index=False), "cards.csv"),
    ]
    scoped = [step | {"file": "cards.csv"} for step in SETTING]
    assert proposal(files) == [{"amount": 10_000}, *scoped]


def test_a_step_of_every_part_is_stated_once():
    table = history(1, **LOWERED)
    assert proposal(table.assign(business_line=np.resize(["BL3", "BL4"], len(table)))) == SETTING


def test_a_step_under_the_stated_threshold_is_a_note():
    found = about_steps(read_losses(history(1, **LOWERED), threshold=40_000, **WINDOW))
    assert list(found) == ["covered-threshold-step"]
    assert printed(found["covered-threshold-step"].advice) == SETTING


def test_few_losses_make_a_step_probable_or_certain():
    outcomes = []
    for seed in range(20):
        losses = read_losses(history(seed, 220, **LOWERED), threshold=1e4, accept="all", **WINDOW)
        outcomes += about_steps(losses)
    assert set(outcomes) == {"threshold-step", "probable-threshold-step"}
    assert len(outcomes) >= 17


@pytest.mark.parametrize(("accept", "level"), [(["threshold-step"], "note"), ("all", "serious")])
def test_a_study_can_accept_the_step(accept, level):
    losses = read_losses(history(1, **LOWERED), threshold=10_000, accept=accept, **WINDOW)
    assert about_steps(losses)["threshold-step"].level == level


def test_a_step_in_the_external_losses_names_their_section():
    data = DataSettings(file=history(2), threshold=10_000)
    external = {"file": history(1, **LOWERED), "threshold": 10_000}
    with pytest.raises(InputError, match=r"external.threshold to \[.*external.accept") as stop:
        load_external(ExternalSettings(**external), data, load_losses(data))
    for answer in ({"threshold": printed(str(stop.value))}, {"accept": ["threshold-step"]}):
        assert load_external(ExternalSettings(**external | answer), data, load_losses(data))


def test_the_starter_study_offers_the_steps(write, tmp_path):
    path = write(history(1, **LOWERED).to_csv(index=False))
    text = starter_study(path, tmp_path)
    assert "threshold" not in yaml.safe_load(text)["data"]
    answered = yaml.safe_load(text.replace("  # threshold: [", "  threshold: ["))
    assert answered["data"]["threshold"] == SETTING


@pytest.mark.parametrize("seed", range(12))
def test_chance_and_a_drift_in_sizes_are_no_step(seed):
    for limit, drift in ((10_000, 1), (10_000, 3), (0, 3)):
        table = history(seed, (100, 1000, 10_000)[seed % 3], (limit,), drift=drift)
        assert not read_losses(table, threshold=limit, **WINDOW).findings


@pytest.mark.parametrize("process", steps.NO_STEP)
def test_varied_histories_without_a_step_do_not_stop(process):
    for seed in range(5):
        table, threshold = process(np.random.default_rng(seed))
        losses = read_losses(table, threshold=threshold, accept="all")
        assert "threshold-step" not in about_steps(losses)


@pytest.mark.parametrize(
    "process",
    [
        partial(processes.bad_years_in_size, spread=0.5),
        partial(processes.sizes_grow, yearly=0.15),
        partial(processes.small_losses_move, yearly=-0.3),
        partial(processes.small_losses_move, yearly=0.4),
        partial(processes.burst, rows=900),
    ],
)
def test_a_change_in_sizes_raises_no_finding(process):
    for seed in range(3):
        table, data, _ = process(np.random.default_rng(seed))
        assert not about_steps(read_losses(table, **data))


@pytest.mark.parametrize("factor", [1.5, 2, 4])
def test_amounts_that_are_multiplied_for_a_spell_are_no_step(factor):
    table = processes.losses(np.random.default_rng(1))
    table.loc[table["date"].dt.year.isin([2019, 2020]), "amount"] *= factor
    assert not about_steps(read_losses(table, **processes.DATA))


@pytest.mark.parametrize("seed", range(2))
def test_many_losses_tell_a_steep_flank_from_a_threshold(seed):
    rng = np.random.default_rng(seed)
    small = pd.DataFrame({"date": steps.dates(rng, 750, steps.YEAR >= 4)})
    small["amount"] = rng.lognormal(np.log(15_000), 1, len(small))
    large = pd.DataFrame({"date": steps.dates(rng, 750)})
    large["amount"] = 60_000 * np.exp(rng.gumbel(0, 0.2, len(large)))
    assert not about_steps(read_losses(pd.concat([small, large]), **WINDOW))


def test_a_year_of_larger_losses_is_no_step():
    assert not about_steps(read_losses(Path(__file__).parent / "inputs/false-threshold-step.csv"))


@pytest.mark.parametrize(
    ("name", "columns", "threshold"),
    [
        ("danish-fire", {}, 1),  # Indexed amounts, whose floor falls from 1.46 to 1.
        ("italian-motor", {}, 500_000),
        ("pipeline-incidents", {"amount": "TOTAL_COST"}, 50_000),
        ("basel-cells-2010", {}, 1000),
        ("trade-corrections", {"date": "UpdateTime"}, 1000),
    ],
)
def test_real_files_have_no_step(name, columns, threshold, shared_data):
    for stated in (0, threshold):
        losses = read_losses(shared_data / f"{name}.csv", columns=columns, threshold=stated)
        assert not about_steps(losses)
