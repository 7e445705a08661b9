"""The synthetic banks, and the recovery of González's model at her scale."""

from pathlib import Path

import numpy as np
import pytest

from oprisk_lib import InputError
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.data import describe, load_losses
from oprisk_lib.data.counts import count_losses
from oprisk_lib.data.synthetic import PAPER_BANK
from oprisk_lib.fitting import frequency_candidates, search_tails, select, severity_candidates
from oprisk_lib.model.study import load_study
from oprisk_lib.runs.example import write_example

DATA = Path(__file__).parents[2] / "data"


def test_committed_example_is_what_the_generator_writes(tmp_path):
    write_example(tmp_path)
    for path in tmp_path.iterdir():
        assert path.read_text("utf-8") == (DATA / path.name).read_text("utf-8"), path.name


def test_example_has_dense_sparse_and_empty_cells():
    history = load_losses(load_study(DATA / "study.yml").data)
    losses = describe.by_cell(history.events)["losses"]
    assert 19_000 < losses.sum() < 22_000
    assert describe.years_covered(history) == pytest.approx(8.5, abs=0.01)
    assert len(losses) == 56
    assert min((losses > 1000).sum(), losses.between(1, 10).sum(), (losses == 0).sum()) >= 5


def test_example_never_replaces_an_edited_file(tmp_path):
    (tmp_path / "study.yml").write_text("mine")
    with pytest.raises(InputError, match="would be replaced"):
        write_example(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_paper_scale_recovers_the_laws_and_the_capital(tmp_path):
    study = load_study(write_example(tmp_path, paper_scale=True))
    history, tests = load_losses(study.data), study.fit_tests
    amounts = history.events["amount"].to_numpy()
    counts = count_losses(history.events["date"], history.start, history.end, "week").to_numpy()
    assert len(amounts) == pytest.approx(456_000, rel=0.01)

    tails = search_tails(amounts, study.severity, tests)
    severity = select(severity_candidates(amounts, 0, tails, study.severity, tests))
    frequency = select(frequency_candidates(counts, study.frequency, tests))
    assert (severity.chosen.name, frequency.chosen.name) == ("mixture", "negative_binomial")
    truth = {
        "weight 1": 0.427,
        "mu 1": 6.06931,
        "sigma 1": 0.99552,
        "mu 2": 7.11934,
        "sigma 2": 2.33726,
    }
    for fit, values in ((severity.fit, truth), (frequency.fit, {"size": 4.31144, "p": 0.00418})):
        for name, value in values.items():
            assert abs(fit.estimates[name] - value) < 3 * fit.standard_errors[name], name

    # The sampling error by the delta method, from the wide component's spread alone, on whose
    # square the means depend. The generator fixes the number of losses, which adds none.
    def measures(count, law):
        estimate = fft.estimate(Model((Unit("bank", count, law, 52),)), 0.999)
        return np.array([estimate.expected_loss.value, estimate.var.value])

    true, fit = measures(PAPER_BANK.weekly_count, PAPER_BANK.severity), severity.fit
    fitted, nudged = measures(frequency.distribution, severity.distribution), fit.point.copy()
    nudged[4] += fit.standard_errors["sigma 2"] / fit.estimates["sigma 2"]
    of_severity = measures(frequency.distribution, fit.likelihood.distribution(nudged)) - fitted
    assert true == pytest.approx([596.8e6, 993.8e6], rel=1e-4)
    assert np.all(np.abs(fitted - true) < 3 * of_severity)
