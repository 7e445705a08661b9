import json
from pathlib import Path

import pytest
import yaml

from oprisk_lib.errors import InputError
from oprisk_lib.runs.starter import starter_study

INPUTS = Path(__file__).parent / "inputs"


@pytest.fixture
def run_study(read, tmp_path):
    def run_study(text):
        data = yaml.safe_load(text)["data"]
        return read(tmp_path / data.pop("file"), **data)

    return run_study


@pytest.mark.parametrize("name", ["postings.csv", "spanish-export.csv", "basel-labels.csv"])
def test_the_study_gives_the_losses_of_the_file(name, tmp_path, read, run_study):
    text = starter_study(INPUTS / name, tmp_path)
    study = yaml.safe_load(text)
    assert study["approach"] == "top_down"
    assert study["simulation"] == {"years": 1_000_000, "seed": 1}
    assert not Path(study["data"]["file"]).is_absolute()
    assert run_study(text).summary() == read(INPUTS / name).summary()
    assert "OPEN QUESTION" not in text


def test_open_questions_stay_open_until_answered(write, tmp_path, run_study):
    text = starter_study(write("date;loss;cost\n03/04/2021;1,250;7\n"), tmp_path)
    assert text.count("OPEN QUESTION") == 3
    for answer in ('amount: "loss"', "dayfirst: false", 'decimal: ","'):
        with pytest.raises(InputError, match=answer.partition(":")[0]):
            run_study(text)
        text = text.replace(f"# {answer}\n", f"{answer}\n")
    summary = run_study(text).summary()
    assert (summary["first_date"], summary["total"]) == ("2021-03-04", 1.25)


def test_each_awkward_file_gives_a_study(tmp_path):
    for case in json.loads((INPUTS / "expected.json").read_text(encoding="utf-8")):
        text = starter_study(INPUTS / case["file"], tmp_path)
        assert case["set"] or ("OPEN QUESTION" in text) == ("error_mentions" in case)
        assert yaml.safe_load(text)["data"]["threshold"] == 0


def test_odd_names(write, tmp_path, run_study):
    text = "date,no: #1,b\n2021-01-15,5,1\n2021-01-16,7,1\n"
    study = starter_study(write(text, "pérdidas: {2021} #1.csv"), tmp_path)
    answered = study.replace('# amount: "no: #1"', 'amount: "no: #1"')
    assert run_study(answered).summary()["total"] == 12


def test_a_file_that_is_no_table_gives_no_study(write, tmp_path):
    with pytest.raises(InputError, match="empty"):
        starter_study(write(""), tmp_path)
