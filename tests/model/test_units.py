"""Units of measure, external losses, scenarios and scores, from the study to the `LDA`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from oprisk_lib import InputError
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.capital import CapitalSettings, cell_measures
from oprisk_lib.capital.adjustments import EnvironmentSettings, adjust_unit, score_table, score_unit
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.chapters.frequency.frequency import score_finding, window_findings
from oprisk_lib.chapters.frequency.scenarios import scenario_findings
from oprisk_lib.chapters.severity.severity import external_findings
from oprisk_lib.data import load_losses
from oprisk_lib.data.cells import Group, cells_named, merge_sparse
from oprisk_lib.data.external import load_external
from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES
from oprisk_lib.distributions import EmpiricalCounts, Lognormal, NegativeBinomial, Poisson
from oprisk_lib.fitting.candidates import search_tails
from oprisk_lib.fitting.scenarios import Scenario, ScenarioSettings, calibrate
from oprisk_lib.fitting.units import tail_pools
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.study import load_study

BASEL = [(line, kind) for line in BUSINESS_LINES for kind in EVENT_TYPES]
SIZES = {(3, 2): 900, (3, 7): 400, (4, 2): 70, (5, 2): 60, (4, 7): 150, (1, 1): 8, (2, 4): 30}
RETAIL_FRAUD = "Retail Banking / External Fraud"
TRADING_CLIENTS = "Trading and Sales / Clients, Products and Business Practices"
SCENARIO = "{name: Flood, frequency: 0.1, typical_loss: 1e5, worst_case: 1e7"


def labels(sizes):
    lines, kinds = np.repeat(list(sizes), list(sizes.values()), axis=0).T
    order = np.random.default_rng(1).permutation(len(lines))
    return lines[order], kinds[order]


@pytest.fixture(scope="module")
def plan(tmp_path_factory, write_losses):
    """Plans a bottom-up study of a synthetic bank, under any further settings."""
    folder, rng = tmp_path_factory.mktemp("bank"), np.random.default_rng(0)
    for name, sizes in (("own", SIZES), ("outside", {(3, 2): 4000, (2, 4): 4000, (3, 7): 10})):
        lines, kinds = labels(sizes)
        amounts = rng.lognormal(8, 1, len(lines))
        if name == "outside":  # Twice the bank's sizes, and ten times in trading.
            amounts *= np.where(lines == 2, 10, 2)
        cells = {
            "business_line": [f"BL{n}" for n in lines],
            "event_type": [f"ET{n}" for n in kinds],
        }
        write_losses(folder / f"{name}.csv", amounts, **cells)
    study = folder / "study.yml"
    study.write_text("approach: bottom_up\ndata: {file: own.csv, start: 2015, end: 2020}\n")

    def make(*given):
        read = load_study(study, given)
        history = load_losses(read.data)
        external = load_external(read.external, read.data, history) if read.external else None
        return LDA.of(read, history, external)

    make.folder = folder
    return make


def sizes_of(plan):
    return {name: len(unit.losses) for name, unit in plan.units_of_measure.items()}


EXTERNAL = "external={file: outside.csv, threshold: 0, weight: 0.3}"


@pytest.mark.parametrize(
    "name", ["BL3 / ET2", "bl3/et2", "BL3_RT2", "retail banking / External fraud", "RB/EF"]
)
def test_a_cell_is_named_in_any_spelling(name):
    assert cells_named(name, BASEL, "") == [("Retail Banking", "External Fraud")]


def test_own_labels_may_hold_a_slash_or_serve_on_both_sides():
    cells = [("Other", "Fire / explosion"), ("Cards", "Other")]
    assert cells_named("fire / explosion", cells, "") == cells[:1]
    assert cells_named("* / Other", cells, "") == cells[1:]
    with pytest.raises(InputError, match="both a business line and an event type"):
        cells_named("Other", cells, "")


def test_sparse_cells_are_pooled_by_event_type_and_the_rest_joins_the_smallest_unit(plan):
    assert sizes_of(plan()) == {
        RETAIL_FRAUD: 900,
        "Retail Banking / Execution, Delivery and Process Management": 400,
        "Commercial Banking / Execution, Delivery and Process Management": 150,
        "External Fraud, sparse lines, and other losses": 70 + 60 + 8 + 30,
    }


def test_units_by_event_type_business_line_and_named_group(plan):
    by_type = sizes_of(plan("units={by: event_type, fewest_losses: 35}"))
    assert by_type == {"External Fraud": 1030, EVENT_TYPES[6]: 550, "All other losses": 38}
    by_line = sizes_of(plan("units={by: business_line, fewest_losses: 90}"))
    assert by_line == {"Retail Banking": 1300, "Commercial Banking": 220, "All other losses": 98}
    split = sizes_of(plan("units={by: business_line, groups: {Cards: BL3/ET2}}"))
    assert (split["Cards"], split["Retail Banking, other cells"]) == (900, 400)
    named = sizes_of(plan("units.groups={Fraud: [ET1, ET2]}"))
    assert named == {"Fraud": 1038, "All other losses": 580}


@pytest.mark.parametrize(
    ("setting", "count"),
    [
        ("units.by=business_line", 5),
        ("units.groups={Rare: BL1}", 5),
        ("units.sparse=merge", 2),
        ("units.fewest_losses=100", 2),
        ("severity.method=cascade", 2),
        ("severity={force: lognormal, reason: A trial}", 2),
    ],
)
def test_a_small_line_is_a_unit_unless_the_study_needs_merging(plan, setting, count):
    assert len(sizes_of(plan("units.by=business_line", setting))) == count


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.dictionaries(st.sampled_from(BASEL), st.integers(1, 150), min_size=1), st.integers(10, 400)
)
def test_merging_keeps_every_cell_once_and_leaves_no_unit_short(sizes, fewest):
    def size(group):
        return sum(sizes[cell] for cell in group.cells)

    units = merge_sparse([Group(str(cell), (cell,)) for cell in sizes], size, fewest)
    assert sorted(cell for unit in units for cell in unit.cells) == sorted(sizes)
    assert len(units) == 1 or min(map(size, units)) >= fewest
    assert len({unit.name for unit in units}) == len(units)


def test_a_unit_overrides_any_choice_and_the_others_keep_theirs(plan):
    own = """{severity: {force: weibull, reason: Policy}, fit_tests: {significance: 0.05},
        frequency: {period: month, start: 2018}, threshold: 2000}"""
    made = plan(f"units.overrides={{BL3 / ET2: {own}}}", "severity.tails=[gpd]")
    unit, other = made.units_of_measure[RETAIL_FRAUD], made.whole
    assert (unit.severity.force, unit.severity.tails) == ("weibull", ["gpd"])
    assert (unit.fit_tests.significance, unit.period, len(unit.counts)) == (0.05, "month", 36)
    assert unit.amounts.min() >= 2000 > other.amounts.min()
    assert unit.counts.sum() == (unit.losses["date"] >= "2018").sum() < len(unit.losses)
    assert (other.severity.force, other.period, len(other.counts)) == (None, "week", 313)
    found = list(window_findings(unit, made.history))
    found += [finding for finding in made.findings() if finding.id == "unit-override"]
    assert [f.id for f in found] == ["unit-threshold", "frequency-window", "unit-override"]
    assert f"{900 - len(unit.losses)} recorded losses" in found[0].message
    assert list(window_findings(other, made.history)) == []


def test_the_top_down_comparison_takes_an_override_of_its_own(plan):
    made = plan("units.overrides={All losses: {severity: {force: gamma, reason: Policy}}}")
    assert made.whole.severity.force == "gamma"
    assert not any(unit.severity.force for unit in made.units_of_measure.values())


def test_units_share_one_tail_fitted_to_their_pooled_losses(plan):
    alone = "units.overrides={BL3 / ET2: {severity: {shared_tail: false}}}"
    own, pooled = tail_pools(plan("severity.shared_tail=true", alone).units_of_measure.values())
    assert (len(own.sample), len(pooled.units), len(pooled.sample)) == (900, 3, 718)


def test_external_losses_reach_the_units_of_their_cells_and_are_fitted_above_their_threshold(plan):
    made = plan(
        EXTERNAL,
        "external.threshold=5000",
        "external.scale=0.5",
        "severity={method: cascade, families: [lognormal], cascade: [single]}",
    )
    unit = made.units_of_measure[RETAIL_FRAUD]
    assert (unit.external.threshold, unit.external.weight) == (2500, 0.3)
    raw = pd.read_csv(plan.folder / "outside.csv").query("business_line + event_type == 'BL3ET2'")
    logs = np.log(raw["amount"][raw["amount"] >= 5000] / 2)
    plain = optimize.minimize(
        lambda p: np.sum(stats.norm.logsf(np.log(2500), *p) - stats.norm.logpdf(logs, *p)),
        [8, 1],
        method="Nelder-Mead",
    )
    selected = made.fits.severity(unit, "external")
    assert list(selected.fit.params.values()) == pytest.approx(plain.x, abs=1e-3)
    (unused,) = external_findings(made.units_of_measure, 30)
    assert unused.id == "external-unused"
    assert [u.external.weight for u in made.units_of_measure.values()].count(0) == 2


def test_external_law_starts_at_its_threshold_when_no_shared_tail_fits(plan):
    choices = (
        "severity={smooth: true, shared_tail: true, tails: [lognormal], cascade: [empirical_body],"
        " force: smoothed+lognormal, reason: a test}"
    )
    made = plan(EXTERNAL, "external.threshold=5000", choices, "fit_tests.replicates=99")
    unit, rng = made.units_of_measure[RETAIL_FRAUD], np.random.default_rng(0)
    lumps = (100, 1000, 400), (1000, 3000, 340), (10_000, 10_100, 45), (30_000, 30_100, 15)
    lumpy = np.concatenate([rng.uniform(*lump) for lump in lumps])
    tails = search_tails(lumpy, unit.severity, unit.fit_tests)
    first, *_, last = tails["lognormal"]
    assert last.objections
    assert first.threshold < 5000 < last.threshold
    fits = made.fits
    fits.tails = lambda _: tails
    assert fits.severity(unit, "external").distribution.sf(5000) == pytest.approx(1)


def test_units_are_compared_over_the_days_that_all_are_counted(plan):
    later = "units.overrides={BL3 / ET2: {frequency: {start: 2018}}}"
    window = plan("frequency.start=2016", later).common_window
    assert list(map(str, window)) == ["2018-01-01", "2020-12-31"]


def test_external_losses_are_in_use_only_if_they_reach_the_model(plan):
    unweighted = EXTERNAL, "external.weight=0"
    assert plan(EXTERNAL).uses_external
    assert not plan(*unweighted).uses_external
    assert plan(*unweighted, "units.sparse=pivot").uses_external


def test_external_losses_are_restated_in_the_banks_prices(plan):
    months = pd.date_range("2015-01", "2020-12", freq="MS").strftime("%Y-%m")
    index = pd.DataFrame({"month": months, "index": np.where(months < "2018", 100, 110)})
    index.to_csv(plan.folder / "prices.csv", index=False)
    made = plan(EXTERNAL, "data.price_index.file=prices.csv")
    raw = pd.read_csv(plan.folder / "outside.csv").query("business_line + event_type == 'BL3ET2'")
    expected = np.sort(raw["amount"] * np.where(raw["date"] < "2018", 1.1, 1))
    assert made.units_of_measure[RETAIL_FRAUD].external.amounts == pytest.approx(expected)


def test_pivot_recovers_a_sparse_units_true_quantiles(plan):
    """Trading is five times retail at other banks, so its truth is five times the bank's retail."""
    made = plan(EXTERNAL, "units.sparse=pivot")
    (placed,) = made.scenarios
    assert (placed.part, placed.pivot, placed.stands_in) == (TRADING_CLIENTS, RETAIL_FRAUD, True)
    assert placed.rate == made.units_of_measure[TRADING_CLIENTS].expected_count
    (on_average,) = plan(EXTERNAL, "units.sparse=pivot", "frequency.trend=none").scenarios
    assert on_average.rate == pytest.approx(30 / 6, rel=0.005)
    law = placed.unit.severity
    # Three standard errors of the three medians, and of sigma from the three 99% quantiles.
    assert law.mu == pytest.approx(8 + np.log(5), abs=3 * 1.25 * np.sqrt(1 / 900 + 2 / 4000))
    assert law.sigma == pytest.approx(1, abs=3 * 3.8 * np.sqrt(1 / 900 + 2 / 4000) / 2.33)
    assert TRADING_CLIENTS not in made.fitted_units
    assert len(made.unpivoted) == 3


@pytest.mark.parametrize("family", ["lognormal", "loglogistic"])
@pytest.mark.parametrize("typical", ["mode", "median"])
@pytest.mark.parametrize(("worst", "level"), [(1.1e4, 0.9), (5e5, 0.99), (1e9, 0.999)])
def test_scenario_law_has_the_typical_loss_and_worst_case_given(family, typical, worst, level):
    scenario = Scenario(name="s", frequency=1, typical_loss=1e4, worst_case=worst)
    choices = ScenarioSettings(family=family, typical=typical, worst_case_level=level)
    law = calibrate(choices.complete(scenario))
    if family == "lognormal":
        twin = stats.lognorm(law.sigma, scale=np.exp(law.mu))
    else:
        twin = stats.fisk(law.shape, scale=law.scale)
    assert twin.ppf(level) == pytest.approx(worst)
    if typical == "median":
        assert twin.median() == pytest.approx(1e4)
    else:
        assert twin.pdf(1e4 * np.array([0.999, 1, 1.001])).argmax() == 1


def test_scenarios_add_to_a_unit_stand_in_for_one_or_stand_alone(plan):
    (plan.folder / "scenarios.csv").write_text(
        "Scenario;Business line;Event type;Frequency;Typical loss;Worst case;Use\n"
        "Cards;Retail Banking;External Fraud;0,5;20000;1000000;\n"
        "Mis-selling;BL2;ET4;;50000;2000000;instead\n"
        "Flood;BL7;ET5;0,002;100000;9000000;\n"
        "Fire;BL7;ET5;0,002;100000;5000000;on top\n"
    )
    made = plan("scenarios.file=scenarios.csv", "frequency.trend=none")
    units = {one.scenario.name: one.unit for one in made.scenarios}
    assert (units["Cards"].adds_to, units["Cards"].losses_per_year) == (RETAIL_FRAUD, 0.5)
    assert (units["Mis-selling"].name, units["Mis-selling"].adds_to) == (TRADING_CLIENTS, None)
    assert units["Mis-selling"].losses_per_year == pytest.approx(5, rel=0.005)
    assert units["Fire"].adds_to == units["Flood"].name
    assert made.cells[units["Flood"].name] == [("Asset Management", "Damage to Physical Assets")]
    found = scenario_findings(made)
    assert [f.id for f in found] == ["scenario-replaces-history", "scenario-too-rare"]


def test_top_down_scenarios_all_add_to_the_one_unit(plan):
    table = f"scenarios.table=[{SCENARIO}, event_type: ET5, family: loglogistic}}]"
    made = plan("approach=top_down", table)
    assert [one.unit.adds_to for one in made.scenarios] == ["All losses"]
    (finding,) = scenario_findings(made)
    assert finding.id == "scenario-infinite-mean"  # The worst case is over 99 times the median.


def test_scores_are_capped_and_averaged_over_a_units_losses(plan):
    scores = "environment={adjusts: frequency, per_point: 0.08, scores: {BL3: 5, BL4 / ET2: 2}}"
    made = plan("units.by=event_type", scores)
    table = score_table(made.study.environment)
    assert table["applied"].tolist() == [0.1, -0.08]
    assert made.unit_factors["External Fraud"] == pytest.approx(1 + (90 - 70 * 0.08) / 1030)
    finding = score_finding(made.study.environment)
    assert finding.id == "environment-scores"
    assert "holds back the scores of BL3" in finding.message
    high_is_good = EnvironmentSettings(scores={"BL3": 75}, best=100, worst=0, per_point=0.002)
    assert score_table(high_is_good)["applied"].item() == pytest.approx(-0.05)


@pytest.mark.parametrize(
    "counts", [Poisson(3), NegativeBinomial(2, 0.4), EmpiricalCounts([0, 1, 8])]
)
def test_a_score_scales_the_count_or_every_loss(counts):
    unit = Unit("u", counts, Lognormal(0, 1), 12)
    more, larger = (adjust_unit(unit, 1.1, what) for what in ("frequency", "severity"))
    assert more.losses_per_year == pytest.approx(1.1 * 36)
    excess = more.frequency.variance() - more.frequency.mean()
    assert excess == pytest.approx(1.1**2 * (counts.variance() - 3))
    before, after = (fft.estimate(Model((u,)), 0.999).var.value for u in (unit, larger))
    assert after == pytest.approx(1.1 * before, rel=2 * fft.TOLERANCE)


def test_counts_with_no_rate_are_never_swapped_for_another_law_in_the_model(plan):
    counts, sizes = EmpiricalCounts([0, 1, 8]), Lognormal(0, 1)
    with pytest.raises(InputError, match=r"u: environment\.adjusts: frequency multiplies"):
        score_unit(Unit("u", counts, sizes), 0.95, "frequency")
    with pytest.raises(InputError, match=r"All losses: frequency\.year: scaled_period multiplies"):
        model_unit(plan("frequency={year: scaled_period, trend: none}").whole, counts, sizes)
    scored = score_unit(Unit("u", Poisson(2), sizes), 0.95, "frequency")
    assert scored.losses_per_year == pytest.approx(1.9)


def test_names_resolve_to_whole_parts(plan):
    made = plan()
    assert made.parts_named(["retail banking / external fraud"], "k") == [RETAIL_FRAUD]
    assert len(made.parts_named(["ET7"], "k")) == 2
    with pytest.raises(InputError, match="k names only a part of the unit 'External Fraud, sparse"):
        made.parts_named(["ET2"], "k")
    with pytest.raises(InputError, match="k names 'ET5', which is no unit"):
        made.parts_named(["ET5"], "k")


def test_external_sizes_that_few_own_losses_reach_are_a_finding(plan):
    for threshold, found in ((2e4, set()), (6e4, {"external-overlap"})):
        unit = plan(EXTERNAL, f"external.threshold={threshold}").units_of_measure[RETAIL_FRAUD]
        assert {f.id for f in external_findings({unit.name: unit}, 30)} == found


@pytest.mark.parametrize(
    ("year", "variance"),
    [("independent_periods", 4 * 30), ("scaled_period", 40 + 40**2 / 5), ("multiplied_count", 480)],
)
def test_a_year_is_made_from_a_quarter_in_three_ways(plan, year, variance):
    made = plan(f"frequency={{period: quarter, year: {year}, trend: none, year_variance: none}}")
    unit = model_unit(made.whole, NegativeBinomial(5, 1 / 3), Lognormal(0, 1))
    assert unit.losses_per_year == pytest.approx(40)
    assert unit.frequency.variance() * unit.periods_per_year == pytest.approx(variance)
    found = [f.id for f in window_findings(made.whole, made.history)]
    assert found == ([] if year == "independent_periods" else ["scaled-period"])


def test_a_scenario_draws_capital_to_its_own_cell(plan):
    table = f"scenarios.table=[{SCENARIO}, business_line: BL7, event_type: ET5}}]"
    made = plan("approach=top_down", table)
    cells = cell_measures(made.history, "year", CapitalSettings(), scenarios=made.scenarios)
    alone = fft.estimate(Model((made.scenarios[0].unit,)), 0.999).var.value
    assert cells.loc[made.scenarios[0].cell, "car"] == pytest.approx(alone, rel=2e-3)


def test_thin_merged_and_unused_units_are_findings(plan):
    def found(*given):
        return [finding.id for finding in plan(*given).findings()]

    one_dense_group = "units.groups={Fraud: ET2}"
    assert found() == ["units-merged", "thin-unit", "thin-unit"]
    assert found(one_dense_group) == []
    assert found(one_dense_group, "approach=top_down") == ["units-unused"]
    assert found("approach=top_down") == []


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (["units.groups={A: ET2, B: BL3}"], f"{RETAIL_FRAUD} is in two units, 'A' and 'B'"),
        (["units.groups={A: Retial Banking}"], "units.groups.A names 'Retial Banking'"),
        (["units.groups={A: ET5}"], "units.groups.A holds no losses"),
        (["units.overrides={Nowhere: {}}"], "'Nowhere', which is no unit"),
        (["units.overrides={BL1 / ET1: {}}"], "only a part of the unit"),
        (["units.overrides={BL3 / ET2: {severity: {tials: []}}}"], "Fraud.severity.tials"),
        (["units.overrides={BL3 / ET2: {threshold: 1e9}}"], "cannot be fitted: it has 0 losses"),
        (["units.overrides={BL3 / ET2: {external_weight: 0.5}}"], "needs external losses"),
        (["data.threshold=99", "units.overrides={BL3/ET2: {threshold: 9}}"], "only from 99"),
        (["frequency.start=2010"], "frequency.start is 2010-01-01, outside the data's window"),
        (["units.sparse=pivot"], "needs external losses"),
        ([EXTERNAL, "external.weight=1.5"], "external.weight is 1.5"),
        ([EXTERNAL, "external.columns.amount=nothing"], "external.columns.amount names"),
        ([EXTERNAL, "data.currency=EUR", "external.currency=USD"], "are in USD"),
        ([f"scenarios.table=[{SCENARIO[:-3]}1e4}}]"], "'Flood' has a worst case of 10,000"),
        ([f"scenarios.table=[{SCENARIO.replace('Flood', 'TOTAL')}}}]"], "'TOTAL' reads as a sum"),
        ([f"scenarios.table=[{SCENARIO}}}, {SCENARIO}}}]"], "Two scenarios are called 'Flood'"),
        ([f"scenarios.table=[{SCENARIO}, event_type: Flod}}]"], "scenario 'Flood' names"),
        ([f"scenarios.table=[{SCENARIO}, event_type: ET2, use: instead}}]"], "not one whole unit"),
        (["approach=top_down", f"scenarios.table=[{SCENARIO}, use: instead}}]"], "only one unit"),
        (["environment.scores={BL3: 6}"], "'BL3' scores 6, off the scale"),
        (["environment.scores={BL3: 4, ET2: 2}"], f"gives {RETAIL_FRAUD} two scores"),
        (["environment.scores={Treasury: 4}"], "environment.scores names 'Treasury'"),
    ],
)
def test_impossible_input_is_refused_by_name(plan, given, complaint):
    with pytest.raises(InputError) as refusal:
        plan(*given)
    assert complaint in str(refusal.value)
