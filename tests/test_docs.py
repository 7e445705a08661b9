"""The manual's examples run, and its reference is complete."""

import re
import runpy
from pathlib import Path
from typing import get_args

from oprisk_lib.aggregation import Model
from oprisk_lib.files import read_yaml
from oprisk_lib.losses.settings import DataSettings
from oprisk_lib.model.study import Study, load_study
from oprisk_lib.reading.dialect import Dialect

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


MANUAL = "".join(path.read_text("utf-8") for path in sorted(ROOT.glob("docs/*.md")))


def example(name, language, folder):
    (folder / "example.yml").write_text(re.search(f"```{language}\n(.*?)```", page(name), re.S)[1])
    return folder / "example.yml"


def test_every_study_key_is_documented():
    for name, field in Study.model_fields.items():
        section = next(iter(get_args(field.annotation)), field.annotation)
        own = set(getattr(section, "model_fields", ())) - set(Dialect.model_fields)
        own -= set(DataSettings.model_fields) if name == "external" else set()
        keys = [f"{name}.{key}" for key in own] or [name]
        assert name == "data" or all(f"`{key}`" in MANUAL for key in keys), name


def test_the_page_of_findings_is_that_of_the_catalogue():
    updated = runpy.run_path(ROOT / "docs" / "update_findings.py")["updated"]
    assert page("findings.md") == updated(page("findings.md"))


def test_examples_work(tmp_path):
    assert load_study(example("study.md", "yaml", tmp_path)).severity.tail_threshold == 100_000
    assert load_study(example("your-data.md", "yaml", tmp_path)).data.currency == "EUR"
    model = Model.from_spec(read_yaml(example("models.md", "yaml", tmp_path), "model file"))
    assert round(model.losses_per_year) == 894
