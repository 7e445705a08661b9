"""Smoothed bodies, shared tails, Monteiro's forms and the plots of peaks over a threshold."""

import numpy as np
import pytest
from scipy import stats

from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.chapters.sensitivity.challengers import threshold_capital
from oprisk_lib.chapters.severity.severity import severity_findings
from oprisk_lib.chapters.severity.splices import peaks_over_threshold
from oprisk_lib.distributions import GeneralisedPareto, Poisson, severity_from_spec
from oprisk_lib.fitting import (
    search_tails,
    select,
    severity_candidates,
    splice,
    threshold_table,
)
from oprisk_lib.fitting.settings import FitTests, SeveritySettings
from oprisk_lib.fitting.splice import agreement
from oprisk_lib.formats import Money, change

TESTS = FitTests(replicates=99)
MONTEIRO = {"cascade": ["empirical_body"], "tails": ["lognormal"], "tail_threshold": 20_000}
HIS_FORMS = {"tail_weight": "amount", "tail_form": "shifted"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def selected(amounts, threshold=0, pooled=None, **choices):
    settings = SeveritySettings(method="cascade", **choices)
    tails = pooled or search_tails(amounts, settings, TESTS)
    candidates = severity_candidates(amounts, threshold, tails, settings, TESTS)
    selection = select(candidates, settings.force, settings.reason)
    for candidate in (
        c for c in candidates if c.fit
    ):  # Chapters hand distributions on in this form.
        distribution = candidate.fit.distribution
        assert severity_from_spec(distribution.spec()).mean() == pytest.approx(distribution.mean())
    return selection, {f.id: f for f in severity_findings("U", selection, TESTS, Money())}


def test_empirical_body_with_a_lognormal_tail_recovers_the_truth(rng):
    selection, findings = selected(rng.lognormal(9, 1.2, 20_000), **MONTEIRO)
    fit = selection.fit
    truth = {"tail mu": 9, "tail sigma": 1.2, "tail weight": stats.norm(9, 1.2).sf(np.log(20_000))}
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3 * fit.standard_errors[name] < 0.25 * value
    assert set(findings) == {"capped-sample-size"}


def test_monteiros_forms_give_his_procedure_step_by_step(rng):
    amounts = rng.lognormal(7.5, 1.7, 1500)
    forced = {"force": "empirical+lognormal", "reason": "as published"}
    selection, findings = selected(amounts, **MONTEIRO, **HIS_FORMS, **forced)
    body, logs = amounts[amounts <= 20_000], np.log(amounts[amounts > 20_000])
    trimmed = np.sort(amounts)[15:-15]
    weight = 1 - trimmed[trimmed <= 20_000].sum() / trimmed.sum()
    assert list(selection.fit.estimates.values()) == pytest.approx(
        [20_000, weight, logs.mean(), logs.std()]
    )

    years = np.repeat(np.arange(100_000), rng.poisson(10, 100_000))
    large = 20_000 + rng.lognormal(logs.mean(), logs.std(), len(years))
    losses = np.where(rng.random(len(years)) < weight, large, rng.choice(body, len(years)))
    var = fft.estimate(Model((Unit("U", Poisson(10), selection.distribution),)), 0.99).var.value
    assert abs(np.sum(np.bincount(years, losses) > var) - 1000) < 4 * np.sqrt(1000)

    for option, name in (("tail_weight", "tail-weight-by-amount"), ("tail_form", "shifted-tail")):
        other = {key: form for key, form in HIS_FORMS.items() if key != option}
        sound = selected(amounts, **MONTEIRO, **other)[0].distribution
        assert change(selection.distribution.mean() / sound.mean() - 1) in findings[name].message
    assert "tail-option-unused" not in findings


def test_option_for_a_tail_that_is_not_selected_is_reported(rng):
    choices = MONTEIRO | HIS_FORMS | {"cascade": ["empirical", "empirical_body"]}
    assert "tail-option-unused" in selected(rng.lognormal(9, 1, 200), **choices)[1]


def test_smoothed_distributions_stay_between_the_two_thresholds(rng):
    amounts = np.append(1000 + rng.exponential(8000, 300), [1000, 20_000])
    choices = MONTEIRO | {"cascade": ["empirical_body", "empirical"], "tails": ["gpd"]}
    selection, _ = selected(amounts, 1000, smooth=True, fewest_tail_losses=10, **choices)
    assert list(selection.verdicts) == ["smoothed+gpd", "smoothed"]
    assert selection.distribution.components[0].isf([1, 0]).tolist() == [1000, 20_000]
    inner = np.sort(amounts)[1:200]
    assert selection.distribution.cdf(inner) == pytest.approx((np.arange(1, 200) + 0.5) / 302)
    assert "empirical-severity" in selected(amounts, smooth=True, cascade=["empirical"])[1]


@pytest.fixture(scope="module")
def shared():
    """Selects a unit's severity under a tail that was fitted above 100 to 1,000 pooled losses."""
    choices = {"shared_tail": True, "tails": ["gpd"], "tail_threshold": 100}
    pooled = np.append(
        np.arange(1, 99), stats.genpareto(0.3, 100, 50).isf(np.arange(1, 1001) / 1001)
    )
    tails = search_tails(pooled, SeveritySettings(method="cascade", **choices), TESTS)
    tail = tails["gpd"][0].fit.distribution
    return tail, lambda amounts, **more: selected(np.array(amounts), 0, tails, **choices, **more)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    ("amounts", "weight"),
    [([10, 20, 30, 150], 1 / 4), ([10, 20, 30, 40], 1 / 8), ([130, 180], 1), ([7], 1 / 2)],
)
def test_shared_tail_gets_the_units_own_share(shared, amounts, weight, smooth):
    tail, unit = shared
    selection, findings = unit(amounts, smooth=smooth)
    assert all("+" in name for name in selection.verdicts)
    assert selection.fit.size == len(amounts)
    assert selection.distribution.sf([100, 900]) == pytest.approx(weight * tail.sf([100, 900]))
    assert list(findings) == ["shared-tail-unreached"] * (max(amounts) < 100)


@pytest.mark.parametrize(("scale", "level"), [(500, "serious"), (5, "warning")])
def test_unit_that_contradicts_the_shared_tail_is_reported(shared, scale, level, rng):
    amounts = np.append(rng.lognormal(2, 0.5, 60), 100 + rng.exponential(scale, 20))
    selection, findings = shared[1](amounts)
    assert selection.chosen.name == "lognormal+gpd"
    assert findings["shared-tail-contradicted"].level == level


@pytest.mark.parametrize("size", [1, 40])
def test_unit_that_follows_the_shared_tail_is_seldom_reported(size, rng):
    tail = GeneralisedPareto(0.6, 50, 100)
    samples = np.sort(tail.isf(rng.random((2000, size))))
    rejected = sum(agreement(tail, sample).p_value <= 0.1 for sample in samples)
    # Bonferroni's correction for two tests leaves between half the level and all of it.
    assert stats.binom.ppf(0.001, 2000, 0.05) <= rejected <= stats.binom.isf(0.001, 2000, 0.1)


def test_table_of_thresholds_has_monteiros_lines(rng):
    amounts = rng.lognormal(7.5, 1.7, 1487)
    settings = SeveritySettings(tails=["lognormal"], fewest_tail_losses=15, **HIS_FORMS)
    rows = threshold_table(amounts, settings)
    # As in his table 4.2 of as many losses, but for a tie at his 91st percentile (133).
    in_tail = [595, 446, 298, 149, 134, 119, 105, 90, 75, 60, 45, 30, 15]
    assert [row.tail_losses for row in rows[1:]] == in_tail
    for row in rows:
        logs = np.log(amounts[amounts > row.threshold])
        assert row.estimates == pytest.approx({"mu": logs.mean(), "sigma": logs.std()})
        assert row.distribution.sf(row.threshold) == pytest.approx(row.tail_weight)
    assert (rows[-1].percentile, rows[-1].tail_weight) == (99, 0)
    assert list(
        threshold_capital(rows, range(14), Money()).printed().to_frame()["Capital"]
    ) == list(range(14))

    few = threshold_table(amounts[:100], SeveritySettings(tails=["gpd"]))
    assert [(row.percentile, row.tail_weight) for row in few] == [(50, 0.5), (60, 0.4), (70, 0.3)]
    assert threshold_table(amounts[:20], SeveritySettings()) == []


def test_peaks_of_a_pareto_distribution_have_their_closed_forms():
    amounts = stats.pareto(4, scale=10).isf((np.arange(20_000) + 0.5) / 20_000)
    excess, hill = splice.mean_excess(amounts), splice.hill(amounts)
    shape = splice.shape_stability(amounts, 4)
    for curve, truth in ((excess, excess.thresholds / 3), (hill, 0.25), (shape, 0.25)):
        many = curve.counts >= 1000
        assert (curve.values / truth)[many] == pytest.approx(1, rel=0.01)
        assert curve.counts.tolist() == [np.sum(amounts > u) for u in curve.thresholds]
    assert shape.high[0] - shape.values[0] == pytest.approx(1.96 * 1.25 / 100, rel=0.01)


@pytest.mark.parametrize("measure", [splice.mean_excess, splice.hill])
def test_bands_cover_95_times_in_100(measure, rng):
    samples = rng.exponential(0.5, (1000, 1000))
    curves = [measure(np.exp(row) if measure is splice.hill else row, 2) for row in samples]
    covered = sum(curve.low[0] <= 0.5 <= curve.high[0] for curve in curves)
    assert stats.binomtest(int(covered), 1000, 0.95).pvalue > 0.001


@pytest.mark.parametrize(
    ("amounts", "empty"), [(np.geomspace(1, 900, 30), 0), (np.arange(1, 9), 1), ([5.0] * 40, 3)]
)
def test_figure_says_where_losses_are_too_few(amounts, empty):
    figure = peaks_over_threshold(amounts, Money("EUR"), 4)
    assert sum(len(axes.texts) for axes in figure.axes) == empty
