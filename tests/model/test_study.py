"""Reading a study: its numbers, its paths and its mistakes."""

from pathlib import Path

import pytest

from oprisk_lib import InputError
from oprisk_lib.files import read_yaml, write_yaml
from oprisk_lib.model.study import load_study

MINIMAL = "data: {file: losses.csv}\n"


@pytest.fixture
def study(tmp_path):
    def load(text=MINIMAL, *settings, encoding="utf-8"):
        (tmp_path / "study.yml").write_text(text, encoding=encoding)
        return load_study(tmp_path / "study.yml", settings)

    return load


def test_exponents_are_numbers(study):
    read = study("data: {file: a.csv, threshold: 1e-06}\nsimulation: {years: 1e6, seed: 1_000}")
    assert (read.data.threshold, read.simulation.years, read.simulation.seed) == (1e-6, 10**6, 1000)


def test_codes_stay_text(study):
    read = study("data: {file: a.csv, include: {country: [NO, 010, 1:30]}}")
    assert read.data.include == {"country": ["NO", "010", "1:30"]}


def test_paths_are_relative_to_the_study(study, tmp_path):
    data = study("data: {file: [a.csv, b/c.csv], price_index: {file: ../cpi.csv}}").data
    assert data.files == [tmp_path / "a.csv", tmp_path / "b/c.csv"]
    assert data.price_index.file == tmp_path / "../cpi.csv"


def test_loss_file_alone_gets_the_defaults():
    study = load_study(Path("in/losses.csv"), ["data.threshold=1"])
    assert (study.data.file, study.data.threshold) == (Path("in/losses.csv"), 1)
    assert (study.capital.level, study.simulation.years) == (0.999, 1_000_000)


def test_settings_overrule_the_file(study):
    read = study(
        MINIMAL + "simulation:\n  # years: 5\nfrequency: {period: week}",
        "frequency.period=month",
        "simulation.years=2e4",
        "data.decimal=,",
        "data.columns.date=%Y-%m-%d",
        "data.columns.amount=Loss #1: net",
        "data.dayfirst=false",
        "severity.families=[gamma, lomax]",
    )
    assert (read.frequency.period, read.simulation.years) == ("month", 20_000)
    assert (read.data.decimal, read.data.dayfirst) == (",", False)
    assert (read.data.columns.date, read.data.columns.amount) == ("%Y-%m-%d", "Loss #1: net")
    assert read.severity.families == ["gamma", "lomax"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_study_saved_by_a_windows_editor(study, encoding):
    assert study(MINIMAL + "report: {entity: Crédit}", encoding=encoding).report.entity == "Crédit"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MINIMAL + "simulaton: {}", "Unknown key simulaton. Did you mean 'simulation'"),
        (MINIMAL + "simulaton:", "Unknown key simulaton"),
        ("data: {file: a.csv, treshold: 1}", "data.treshold. Did you mean 'threshold'"),
        ("data: {file: a.csv, price_index: {file: b, referense: 1}}", "Did you mean 'reference'"),
        ("data: {file: a.csv, threshold: -1}", "data.threshold is -1"),
        ("data: {file: a.csv, threshold: true}", "data.threshold"),
        ("data: {file: a.csv, start: 2019-02-30}", "data.start"),
        ("data: {}", "data.file is missing"),
        ("", "holds no 'key: value' lines"),
        ("data:\n\tfile: a.csv", "not valid YAML at line 2"),
        (MINIMAL + MINIMAL, "'data' is given twice"),
        (MINIMAL + "format: 3", "Upgrade oprisk"),
        (MINIMAL + "approach: bottomup", "'bottom_up'"),
        (MINIMAL + "capital: {level: 99.9}", "capital.level is 99.9"),
        (MINIMAL + "severity: {families: [lognorm]}", "Did you mean 'lognormal'"),
        (MINIMAL + "severity: {force: gamma}", "needs a 'reason'"),
        (MINIMAL + "severity: {force: gama, reason: x}", "Did you mean 'gamma'"),
        (MINIMAL + "frequency: {families: []}", "no distribution is left"),
        (MINIMAL + "fit_tests: {replicates: 20}", "Use at least 100"),
        ("a: &a [*a]", "repeats"),
        ("a: " + "[" * 60 + "]" * 60, "nests"),
        (
            "".join(f"k{i + 1}: &k{i + 1} [{f'*k{i},' * 9 if i else 1}]\n" for i in range(12)),
            "repeats",
        ),
    ],
    ids=lambda value: value[-30:],
)
def test_mistake_is_named(study, text, message):
    with pytest.raises(InputError, match=message):
        study(text)


@pytest.mark.parametrize("setting", ["data.threshold", "data.file.x=1", "severity.families=[a"])
def test_malformed_setting_is_refused(study, setting):
    with pytest.raises(InputError):
        study(MINIMAL, setting)


def test_written_yaml_reads_back_the_same(tmp_path):
    content = {
        "text": ["1e6", "NO", "010", "null", "2019-06-30", "é", "1_000"],
        "number": [1e-06, 1e22, 3],
    }
    write_yaml(tmp_path / "a.yml", content)
    assert read_yaml(tmp_path / "a.yml", "file") == content


def test_json_keeps_its_escapes_and_refuses_a_repeated_key(tmp_path):
    (path := tmp_path / "a.json").write_text(r'{"name": "\ud83d\ude00", "rate": 1e-06}')
    assert read_yaml(path, "file") == {"name": "\U0001f600", "rate": 1e-6}
    for text, message in (('{"a": 1, "a": 2}', "given twice"), ('{"a": }', "line 1 column 7")):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_yaml(path, "file")
