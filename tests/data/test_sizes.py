"""External losses that are scaled by the size of their banks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oprisk_lib import LDA, InputError, read_losses
from oprisk_lib.chapters.eda import Units
from oprisk_lib.data import LossHistory
from oprisk_lib.data.external import _score, fit_exponent

THRESHOLD, OWN = 20_000, 1000
SEVERITIES = {
    "lognormal": lambda rng, n: rng.lognormal(9, 2, n),
    "weibull": lambda rng, n: 10_000 * rng.weibull(0.4, n),
    "loglogistic": lambda rng, n: np.exp(rng.logistic(10, 1, n)),
}


def consortium(rng, exponent, number=3000, severity=SEVERITIES["lognormal"]):
    """The amounts that thirty banks report, and their sizes."""
    sizes = rng.choice(np.geomspace(100, 10_000, 30), 10 * number)
    amounts = severity(rng, len(sizes)) * (sizes / OWN) ** exponent
    reported = np.flatnonzero(amounts >= THRESHOLD)[:number]
    return amounts[reported], sizes[reported]


def fitted(amounts, sizes, cells=0):
    return fit_exponent(amounts, np.full(len(amounts), THRESHOLD), sizes, cells + 0 * sizes)


def table(amounts, **columns):
    days = pd.to_timedelta(np.linspace(0, 1825, len(amounts)).round(), unit="D")
    return pd.DataFrame({"date": pd.Timestamp("2015-01-01") + days, "loss": amounts, **columns})


def study(frame, **keys):
    own = table(np.random.default_rng(0).lognormal(9, 2, 400))
    external = {"file": frame, "threshold": THRESHOLD, "weight": 0.5, "own_size": OWN}
    external |= {"columns": {"size": "income"}} | keys
    return LDA(read_losses(own, threshold=1000), external=external)


def finding(lda):
    (found,) = (one for one in lda.findings() if one.id == "external-scaled-by-size")
    return found


def test_the_score_is_the_log_rank_statistic():
    rng = np.random.default_rng(0)
    group = np.repeat([0.0, 1.0], 40)
    logs = rng.normal(group / 2)
    expected = stats.logrank(logs[40:], logs[:40]).statistic
    assert _score(np.full(80, -99.0), logs, group) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "exponent"),
    [("lognormal", 0), ("lognormal", 0.5), ("weibull", 0.25), ("loglogistic", 0.25)],
)
def test_the_exponent_is_recovered_with_its_error(name, exponent):
    rng = np.random.default_rng(1)
    samples = [consortium(rng, exponent, severity=SEVERITIES[name]) for _ in range(40)]
    fits = [fitted(*sample) for sample in samples]
    values = np.array([fit.value for fit in fits])
    assert abs(values.mean() - exponent) < 3 * stats.sem(values)
    assert np.mean([fit.standard_error for fit in fits]) == pytest.approx(values.std(), rel=0.35)
    assert sum(fit.low <= exponent <= fit.high for fit in fits) >= 34
    plain = np.mean([np.polyfit(np.log(sizes), np.log(x), 1)[0] for x, sizes in samples])
    assert not exponent or plain < exponent / 2


def test_another_mix_of_business_is_not_taken_for_an_effect_of_size():
    rng = np.random.default_rng(2)
    sizes = rng.choice(np.geomspace(100, 10_000, 30), 12_000)
    is_trading = rng.random(len(sizes)) < np.where(sizes > OWN, 0.8, 0.2)
    amounts = rng.lognormal(9 + 2 * is_trading, 1.5)
    kept = amounts >= THRESHOLD
    within = fitted(amounts[kept], sizes[kept], is_trading[kept])
    assert abs(within.value) < 3 * within.standard_error
    assert fitted(amounts[kept], sizes[kept]).low > 0.1


def test_losses_that_cannot_show_an_exponent_are_refused():
    rng = np.random.default_rng(3)
    pareto = THRESHOLD * (1 + rng.pareto(1, 3000))
    for sizes in (rng.choice([100.0, 1000, 10_000], 3000), np.full(3000, 500.0)):
        with pytest.raises(InputError, match=r"State external\.size_exponent"):
            study(table(pareto, income=sizes))


def test_each_loss_and_its_threshold_are_scaled(tmp_path):
    frame = table([30e3, 50e3, 25e3, 80e3, 40e3], income=[250, 1000, 4000, 4000, 1000])
    lda = study(frame, size_exponent=0.5, scale=3)
    external = lda.external
    assert external.events["amount"].tolist() == [180e3, 150e3, 120e3, 120e3]
    assert external.events["threshold"].tolist() == [120e3, 60e3, 60e3, 60e3]
    assert (external.threshold, external.highest_threshold) == (60e3, 120e3)
    assert external.reconciliation().iloc[-2:, 1:].to_numpy().tolist() == [[-1, -25e3], [4, 200e3]]
    assert finding(lda).level == "note" and "0.500, as the study states" in finding(lda).message
    assert "by the size of their banks and by 3" in Units(lda).describe_external()
    assert finding(study(frame, size_exponent=0.5, own_size=50)).level == "warning"
    external.save(tmp_path)
    assert LossHistory.load(tmp_path).events.equals(external.events)


def test_steps_scale_too_and_an_event_takes_its_first_size():
    frame = table([30e3, 60e3, 10e3, 90e3], income=[250, 1000, 9, 250], event_id=[*"abbc"])[::-1]
    steps = [{"amount": 20e3}, {"from": "2018-01-01", "amount": 50e3}]
    events = study(frame, size_exponent=0.5, threshold=steps).external.events
    assert events[["amount", "threshold"]].to_numpy().tolist() == [
        [60e3, 40e3],
        [70e3, 40e3],
        [180e3, 100e3],
    ]


def test_scaled_losses_have_the_distribution_of_the_banks_own():
    amounts, sizes = consortium(np.random.default_rng(4), 0.5, 20_000)
    lda = study(table(amounts, income=sizes))
    fit = fitted(amounts, sizes)
    assert f"{fit.value:.3f}, fitted with a standard error of {fit.standard_error:.2g}" in (
        finding(lda).message
    )
    sample = lda.whole.external.sample
    truth, points = stats.lognorm(2, scale=np.exp(9)), np.array([5e4, 2e5, 1e6])
    expected = truth.sf(points) / truth.sf(sample.threshold)
    assert sample.survival(points) == pytest.approx(expected, rel=0.15)


def test_a_model_with_scaled_losses_is_fitted():
    amounts, sizes = consortium(np.random.default_rng(5), 0.5, 600)
    frame = table(amounts, income=sizes)
    plain = study(frame, own_size=None, columns={"amount": "loss"}).fit().capital().car
    assert study(frame, size_exponent=0).fit().capital().car == plain
    small, large = (study(frame, size_exponent=0.5, own_size=s).fit() for s in (100, 10_000))
    assert small.capital().car < large.capital().car


@pytest.mark.parametrize(
    ("sizes", "keys", "said"),
    [
        ([500, 0, None], {}, "2 rows cannot be read(?s:.*)not a size above zero"),
        (["500", "big", "-3"], {}, "2 rows cannot be read"),
        (["EUR 500", "USD 600", "EUR 700"], {}, "one unit"),
        ([5e8, 6e8, 7e8], {}, "in the unit of external.columns.size"),
        ([5, 6, 7], {"own_size": None}, "give both"),
        ([5, 6, 7], {"columns": {}}, "give both"),
        ([5, 6, 7], {"columns": {"size": "assets"}}, "external.columns.size"),
        ([5, 6, 7], {"size_exponent": 25}, "external.size_exponent"),
    ],
)
def test_bad_sizes_are_refused(sizes, keys, said):
    with pytest.raises(InputError, match=said):
        study(table([30e3, 40e3, 50e3], income=sizes), **{"size_exponent": 0.5} | keys)
