"""Each finding, on data that raise it and data that do not."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oprisk_lib.report.tables import appendix as article_tables
from oprisk_lib.validation import assumptions, capital, fits, outcomes, sources, units
from oprisk_lib.validation import history as data
from oprisk_lib.validation.articles import REQUIREMENTS
from oprisk_lib.validation.histories import draw_history

from oprisk_lib import InputError
from oprisk_lib.aggregation import Model, Unit, fft, monte_carlo
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital import CapitalSettings, RiskMeasures, empirical_unit, risk_measures
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.scores import EnvironmentSettings, score_table
from oprisk_lib.chapters import choices
from oprisk_lib.data import DataSettings, load_losses
from oprisk_lib.data.cells import Group
from oprisk_lib.data.counts import counting_period, require_enough
from oprisk_lib.data.describe import by_year
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.distributions.families import LogLogistic, Weibull
from oprisk_lib.findings import Finding, catalogue
from oprisk_lib.fitting import (
    frequency_candidates,
    search_tails,
    select,
    severity_candidates,
)
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.fitting.units import External, UnitOfMeasure
from oprisk_lib.formats import Money
from oprisk_lib.model import backtests, rivals
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.study import Study

FORCED = {"force": "empirical+gpd", "reason": "The policy"}
TESTS, CAPITAL, MONEY = FitTests(), CapitalSettings(), Money("EUR")
UNIT = Unit("unit", Poisson(2), Lognormal(0, 1), 52)
MODEL = Model((UNIT,))
ROOT = Path(__file__).parents[2]


def measured(counts):
    """A unit of measure under the default choices."""
    alike = FrequencySettings(trend="none", year_variance="none")
    usual = SeveritySettings(method="cascade"), alike, TESTS
    return UnitOfMeasure(Group("unit", ()), None, 0, *usual, "week", None, counts, None)


def ids(findings):
    return {finding.id for finding in findings}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def history(tmp_path, write_losses):
    def load(amounts, years=6):
        file = write_losses(tmp_path / "losses.csv", amounts, years)
        return load_losses(DataSettings(file=file, start="2015", end=str(2014 + years)))

    return load


def test_data_findings(history, rng):
    amounts = rng.lognormal(5, 1, 500)
    assert data.findings(history(amounts, years=5)) == []
    assert ids(data.findings(history(amounts[:100]))) == {"few-losses"}
    (short,) = data.findings(history(amounts, years=1))
    assert (short.id, short.level) == ("short-history", "serious")
    assert "only one year" in short.message
    (dominant,) = data.findings(history(np.append(amounts, 3 * amounts.sum())))
    assert (dominant.id, "75% of the total" in dominant.message) == ("dominant-loss", True)


def test_history_that_cannot_be_fitted_gets_its_own_message(history, rng):
    for amounts, years, period, message in (
        (rng.lognormal(5, 1, 10), 6, "week", "Too few losses"),
        (np.full(50, 25), 6, "week", "same amount"),
        (rng.lognormal(5, 1, 50), 2, "year", "shorter frequency.period"),
    ):
        with pytest.raises(InputError, match=message):
            require_enough(history(amounts, years), period)
    by_quarter = replace(history(rng.lognormal(5, 1, 50)), finest_period="quarter")
    assert counting_period(by_quarter, None) == "quarter"
    with pytest.raises(InputError, match="dated only to the quarter"):
        counting_period(by_quarter, "week")


def severity_ids(amounts, tests=TESTS, **given):
    settings = SeveritySettings(
        **{"method": "cascade", "families": ["lomax"], "cascade": ["single", "empirical"]} | given
    )
    candidates = severity_candidates(
        amounts, 0, search_tails(amounts, settings, tests), settings, tests
    )
    selection = select(candidates, settings.force, settings.reason)
    return ids(fits.severity_findings("unit", selection, tests, Money()))


def test_severity_findings(rng):
    sound, wild = rng.pareto(2.5, 600), rng.pareto(0.6, 600)
    forced = {"force": "lomax", "reason": "policy"}
    assert severity_ids(sound) == set()
    assert severity_ids(sound, FitTests(effective_size=100)) == {"capped-sample-size"}
    assert severity_ids(wild) == {"empirical-severity", "infinite-mean-rival"}
    assert severity_ids(wild, **forced) == {"forced-severity", "infinite-mean"}
    assert "ill-identified-severity" in severity_ids(rng.uniform(1, 2, 300), **forced)
    assert "thin-tail" in severity_ids(sound[:80], cascade=["empirical_body"], tails=["gpd"])


def test_frequency_findings(rng):
    def found(observed):
        selection = select(frequency_candidates(observed, FrequencySettings(), TESTS))
        return ids(fits.frequency_findings("unit", selection, "week"))

    assert found(rng.poisson(4, 200)) == set()
    assert found(rng.poisson(4, 10)) == {"few-periods"}
    assert found(rng.choice([0, 60], 200)) == {"empirical-frequency"}
    sound = select(frequency_candidates(rng.poisson(4, 200), FrequencySettings(), TESTS))
    on_ridge = replace(sound, fit=replace(sound.fit, flaw=Flaw.ON_RIDGE))
    assert ids(fits.frequency_findings("unit", on_ridge, "week")) == {"ill-identified-frequency"}
    assert fits.ground_up_findings("unit", 1) == []
    (scaled,) = fits.ground_up_findings("unit", 58)
    assert (scaled.id, "98.3% of all losses" in scaled.message) == ("ground-up", True)


def test_engines_agree_unless_they_are_given_different_models():
    exact = [fft.estimate(MODEL, level) for level in CAPITAL.levels]

    def found(model, years, headline="fft"):
        comparisons = capital.reconcile(MODEL, exact, monte_carlo.simulate(model, years, 1))
        return ids(
            capital.engine_findings(comparisons, SimulationSettings(headline=headline), MONEY)
        )

    assert found(MODEL, 500_000) == set()
    assert found(MODEL.changing(UNIT, periods_per_year=53), 500_000) == {"engines-disagree"}
    assert found(MODEL, 1000, "monte_carlo") == {"numerical-error"}


def test_a_unit_whose_law_misses_its_largest_loss_is_found(rng):
    amounts, weekly = rng.lognormal(0, 1, 600), rng.poisson(2, 300)

    def found(amounts):
        observed = {"unit": empirical_unit("unit", amounts, weekly, "week")}
        return ids(
            outcomes.unit_findings(outcomes.units_against_empirical(MODEL, observed, 0.999), MONEY)
        )

    assert found(amounts / amounts.mean()) == set()
    assert found([*amounts, 500]) == {"unit-below-empirical"}


def test_rival_laws_are_priced_and_a_wide_range_is_found():
    def table(sigma, plausible):
        both = [
            vars(rivals.Rival("one", UNIT.severity.spec(), "Selected", True, True)),
            vars(rivals.Rival("two", Lognormal(0, sigma).spec(), "Passes", plausible, False)),
            vars(rivals.Rival("none", None, "Rejected", False, False)),
        ]
        return rivals.rival_capital(measured([]), both, Poisson(2), 0.999)

    assert table(2, True)["expected_loss"][:2].tolist() == pytest.approx(104 * np.exp([0.5, 2]))
    assert ids(rivals.findings("unit", table(2, True), MONEY)) == {"model-choice"}
    assert rivals.findings("unit", table(2, False), MONEY) == []
    assert rivals.findings("unit", table(1.1, True), MONEY) == []


@pytest.mark.parametrize(
    ("parametric", "verdicts", "levels"),
    [
        (RiskMeasures(926.6, 649.3, 550.6, 1000), [True] * 4, []),  # González, table 10.
        (RiskMeasures(694.9, 614.5, 539.0, 720), [True] * 4, []),
        (RiskMeasures(926.6, 649.3, 530, 1000), [True, True, False, True], ["note"]),
        (RiskMeasures(600, 580, 540, 700), [False, False, True, False], ["serious"]),
    ],
)
def test_verdicts_against_the_empirical_measures(parametric, verdicts, levels):
    comparison = outcomes.against_empirical(parametric, RiskMeasures(694.9, 614.5, 539.0, 720))
    assert comparison["passes"].tolist() == verdicts
    found = outcomes.empirical_findings(comparison)
    assert [(f.id, f.level) for f in found] == [("below-empirical", level) for level in levels]


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([150, 170, 190, 165, 180], set()),
        ([150, 170, 900, 165, 180], {"capital-under-worst-year"}),
        ([230, 235, 240, 165, 180], {"appetite-exceeded"}),
        ([100, 110, 120, 90, 100], {"years-below-model"}),
        ([1, 2, 3, 2, 1], {"years-below-model", "capital-far-beyond-experience"}),
    ],
)
def test_findings_on_the_years_observed(totals, expected):
    years = outcomes.against_years(MODEL, pd.DataFrame({"total": totals, "complete": True}))
    measures = risk_measures(MODEL, CAPITAL)
    assert ids(outcomes.year_findings(years, measures, CAPITAL, MONEY)) == expected


def test_cell_allocated_less_than_its_expected_loss_is_named():
    cells = pd.MultiIndex.from_tuples(
        [("Retail Banking", "Internal Fraud"), ("Other", "Unassigned")]
    )
    table = pd.DataFrame({"car": [9, 9], "risk_appetite": [6, 6], "expected_loss": [5, 5]}, cells)
    assert outcomes.allocation_findings(table) == []
    negative, appetite = outcomes.allocation_findings(table.assign(expected_loss=[10, 7]))
    assert "unexpected loss: Retail Banking / Internal Fraud." in negative.message
    assert "In 2 cells" in appetite.message
    assert ids([negative, appetite]) == {"negative-unexpected-loss", "appetite-under-expected-loss"}


def test_rounded_amounts_are_found(rng):
    amounts = rng.lognormal(7, 1, 1000)
    assert fits.rounding_findings("unit", amounts.round(2)) == []
    assert ids(fits.rounding_findings("unit", amounts.round(-2))) == {"repeated-amounts"}


def study_with(**sections):
    return Study(**{"data": {"file": "none"}} | sections)


def choice_findings(study, history, most=5000, parts=2):
    return [
        *choices.data_findings(study.data, history, study.external),
        *choices.law_findings(study.severity, study.frequency, MONEY, not study.severity.weighs),
        *choices.strictness_findings(study.fit_tests, study.severity, most),
        *choices.capital_findings(study.capital, study.simulation),
        *choices.dependence_findings(study.dependence, parts),
    ]


OUTSIDE = {"file": "none", "threshold": 0, "weight": 0.5}


@pytest.mark.parametrize(
    ("section", "keys", "expected"),
    [
        ("data", {"date_basis": "detection"}, ""),
        ("data", {"date_basis": "occurrence"}, "warning dated-by-occurrence"),
        ("external", OUTSIDE, ""),
        ("external", OUTSIDE | {"scale": 0.5}, "warning external-scaled"),
        ("severity", {"tail_threshold": 1e5}, ""),
        ("severity", FORCED | {"tail_threshold": 1e5}, "warning fixed-tail-threshold"),
        ("severity", {"tails": ["lognormal", "weibull", "gpd"]}, ""),
        ("severity", {"tails": ["lognormal"]}, "warning candidates-narrowed"),
        ("severity", {"cascade": ["single", "empirical"]}, "warning candidates-narrowed"),
        ("frequency", {"families": ["poisson"]}, "warning candidates-narrowed"),
        ("severity", {"cascade": SeveritySettings().cascade[::-1]}, "note selection-changed"),
        ("frequency", {"rule": "variance_to_mean"}, "note selection-changed"),
        ("severity", {"fewest_tail_losses": 10}, "warning fit-tests-changed"),
        ("fit_tests", {"significance": 0.005}, "warning fit-tests-changed"),
        ("fit_tests", {"significance": 0.05}, "note fit-tests-changed"),
        ("fit_tests", {"effective_size": 500}, "warning fit-tests-changed"),
        ("fit_tests", {"effective_size": 6000}, "note fit-tests-changed"),
        ("fit_tests", {"statistics": ["ks"]}, "warning fit-tests-changed"),
        ("fit_tests", {"statistics": ["ad", "ks"]}, ""),
        ("fit_tests", {"seed": 2}, "note fit-tests-changed"),
        ("capital", {"rating": "BBB"}, "warning low-level"),
        ("capital", {"rating": "AAA"}, ""),
        ("simulation", {"years": 100_000}, ""),
        ("simulation", {"years": 20_000}, "note few-simulated-years"),
        ("dependence", {"method": "student_t"}, ""),
        ("dependence", {"method": "independent"}, "warning weak-tail-dependence"),
        (
            "dependence",
            {"method": "student_t", "degrees_of_freedom": 100},
            "warning weak-tail-dependence",
        ),
        ("dependence", {"correlation": 0.1}, ""),
        ("dependence", {"method": "student_t", "correlation": 0.1}, "note correlation-given"),
    ],
)
def test_a_choice_that_weakens_the_result_is_reported(section, keys, expected):
    study = study_with(**{section: keys | {"file": "none"} if section == "data" else keys})
    found = choice_findings(study, draw_history(0, years=1))
    assert " ".join(f"{finding.level} {finding.id}" for finding in found) == expected


def test_rows_that_the_study_leaves_out_are_reported(tmp_path, write_losses, rng):
    file = write_losses(tmp_path / "losses.csv", rng.lognormal(5, 1, 100), kind=["a", "b"] * 50)

    def found(**keys):
        settings = DataSettings(file=file, **keys)
        return choices.data_findings(settings, load_losses(settings), None)

    assert found(start="2015") == []
    assert ids(found(start="2017")) == {"rows-left-out"}
    assert "50 rows by its filters" in found(exclude={"kind": "a"})[0].message


def test_stretched_years_distant_external_losses_and_scores_are_reported():
    history = draw_history(0, years=1)
    unit = LDA.of(study_with(), history, None).whole
    stretched = replace(unit, frequency=FrequencySettings(year="scaled_period"))
    assert units.window_findings(unit, history, MONEY) == []
    assert ids(units.window_findings(stretched, history, MONEY)) == {"scaled-period"}
    near, far = (replace(unit, external=External(np.ones(40), u, 0.5)) for u in (1e3, 1e9))
    assert sources.external_findings([near], 30) == []
    assert ids(sources.external_findings([far], 30)) == {"external-overlap"}
    for score, level in ((4, "note"), (2, "warning")):
        table = score_table(EnvironmentSettings(scores={"BL1": score}))
        (scored,) = sources.score_findings(table, "capital")
        assert (scored.id, scored.level) == ("environment-scores", level)


@pytest.mark.parametrize(
    ("seed", "weekly", "truth"),
    [(1, 2, Lognormal(8, 1.5)), (2, 10, Weibull(0.6, 1e3)), (3, 4, LogLogistic(2, 1e3))],
)
def test_a_well_specified_history_raises_no_serious_finding(seed, weekly, truth):
    history = draw_history(seed, weekly=weekly, years=6, sizes=truth)
    few = {
        "method": "cascade",
        "families": ["lognormal", "weibull", "loglogistic"],
        "cascade": ["single", "empirical"],
    }
    unit = LDA.of(study_with(severity=few), history, None).whole
    severity = select(severity_candidates(unit.amounts, 0, {}, unit.severity, TESTS))
    frequency = select(frequency_candidates(unit.counts, unit.frequency, TESTS))
    model = Model((model_unit(unit, frequency.law, severity.law),))
    raw = Model((empirical_unit("raw", unit.amounts, unit.counts, unit.period),))
    measures, empirical = (risk_measures(one, CAPITAL) for one in (model, raw))
    years = outcomes.against_years(model, by_year(history))
    subjects = backtests.subjects_of({unit.name: unit}, model, {unit.name: frequency.law})
    backtest = backtests.backtest(subjects, history)
    checks = assumptions.check_counts(model.units[0], unit, 0.999, False) + assumptions.check_sizes(
        unit
    )
    found = [
        *data.findings(history),
        *fits.severity_findings("unit", severity, TESTS, Money()),
        *fits.frequency_findings("unit", frequency, unit.period),
        *outcomes.empirical_findings(outcomes.against_empirical(measures, empirical)),
        *outcomes.year_findings(years, measures, CAPITAL, MONEY),
        *backtests.findings(backtest, backtests.coverage(backtest, 0.999, 0.01), 0.01),
        *assumptions.findings("unit", checks),
    ]
    assert type(severity.law) is type(truth)
    assert [finding for finding in found if finding.level == "serious"] == []


def test_every_finding_is_in_the_catalogue_and_those_on_the_model_have_a_test():
    library = "".join(path.read_text("utf-8") for path in ROOT.glob("oprisk_lib/**/*.py"))
    code = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert set(re.findall(r'Finding\.of\(\s*"([a-z-]+)"', library)) <= catalogue().keys()
    checks = [name for name, entry in catalogue().items() if entry.topic != "reading"]
    assert [name for name in checks if not re.search(f'[" ]{name}"', code)] == []


def test_the_map_has_every_point_of_the_regulation_once_and_the_manual_agrees():
    last_points = dict(zip((20, 25, 26, *range(29, 36)), "degkdligid", strict=True))
    assert {one.article for one in REQUIREMENTS} == set(last_points)
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    for article, last in last_points.items():
        own = [one for one in REQUIREMENTS if one.article == article]
        points = "".join(sorted(point for one in own for point in one.points))
        assert points == "abcdefghijkl".partition(last)[0] + last
        listed = re.search(rf"^\| {article}, [a-z ]+\|(.*)\|$", manual, re.MULTILINE)[1].split("|")
        for standing, cell in zip(("Met", "Partly", ""), listed, strict=True):
            rows = [one for one in own if one.check.partition(".")[0] == standing]
            assert re.findall(r"\w", cell) == sorted("".join(one.points for one in rows))


def test_the_appendix_names_real_articles_and_gives_the_worst_level_of_each():
    articles = {article for entry in catalogue().values() for article in entry.articles}
    assert articles <= {one.label for one in REQUIREMENTS}
    assert all(one.check for one in REQUIREMENTS if one.ids)
    assert {one.check.partition(".")[0] for one in REQUIREMENTS} == {"Met", "Partly", ""}

    raised = [("thin-unit", "warning"), ("few-losses", "warning"), ("thin-unit", "serious")]
    remarks = {"33": "Does not apply."}
    table = article_tables.checked(REQUIREMENTS, [Finding(*f, "", "") for f in raised], remarks)
    outcome = table.printed().to_frame().set_index("Article")["This run"]
    assert outcome["29(c)"] == "Serious: thin-unit. Warning: few-losses."
    assert (outcome["29(b)"], outcome["33(a), (c)"]) == ("No finding.", "Does not apply.")
    assert outcome["29(k)"] == "–"  # No check can raise a finding on it.
    assert len(outcome) + len(article_tables.unchecked(REQUIREMENTS).printed().to_frame()) == len(
        REQUIREMENTS
    )
