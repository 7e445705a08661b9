"""The chapters are small enough to read, and a run of them has one model."""

import ast
import json
import re
import shutil
from contextlib import chdir
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from small_study import results, start_study, write_chapter

from oprisk_lib import LDA, InputError, Run, read_losses
from oprisk_lib.files import read_yaml, write_yaml
from oprisk_lib.runs.chapters import find_chapters
from oprisk_lib.runs.folder import PROGRESS

pytestmark = pytest.mark.xdist_group("chapters")
ROOT = Path(__file__).parents[2]
CELLS = [
    cell.source
    for path in find_chapters()
    for cell in nbformat.read(path, 4).cells
    if cell.cell_type == "code"
]
(_, OVERLAY) = re.findall(
    "```python\n(.*?)```", (ROOT / "docs/notebooks.md").read_text("utf-8"), re.S
)


def test_cells_are_short_and_import_little():
    lengths = [len(cell.splitlines()) for cell in CELLS]
    assert median(lengths) <= 4 and max(lengths) <= 20
    nodes = [node for cell in CELLS for node in ast.walk(ast.parse(cell))]
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    allowed = r"oprisk_lib(\.report|\.chapters(\.\w+)?)?"
    assert [one.module for one in imports if not re.fullmatch(allowed, one.module)] == []
    assert len({alias.name for one in imports for alias in one.names}) <= 30
    products = [node.left for node in nodes if isinstance(node, ast.BinOp)]
    assert not any(isinstance(left, ast.Constant | ast.JoinedStr) for left in products)


@pytest.fixture(scope="module")
def overlaid(oprisk, write_losses, tmp_path_factory):
    home = tmp_path_factory.mktemp("overlay")
    (home / "words.md").write_text("# Scope\nThe parent bank.\n# model-override\nApproved in May.")
    study = start_study(home, oprisk, write_losses, "report: {commentary: words.md}\n")
    write_chapter(home / "notebooks" / "03b_overlay.ipynb", OVERLAY)
    done = oprisk("run", study, "--out", home / "run")
    assert done.returncode == 0, done.stderr
    plain = LDA.from_study(study).fit()
    return SimpleNamespace(home=home, study=study, run=home / "run", done=done, plain=plain)


def test_an_adopted_override_reaches_every_figure(overlaid, absent_keys):
    plain, found = overlaid.plain, results(overlaid.run)
    doubts, cases = found["sensitivity"], plain.sensitivity().refitted_cases()["car"].dropna()
    stored = {case["title"]: case["car"] for case in doubts["cases"]}
    ours = [found["capital"]["car"], doubts["interval"]["low"], doubts["interval"]["high"]]
    theirs = [plain.capital().car, plain.interval().low, plain.interval().high, *cases]
    assert [*ours, *map(stored.get, cases.index)] == pytest.approx(2 * np.array(theirs), rel=2e-3)
    (unit,) = read_yaml(overlaid.run / "model.yml", "model")["units"]
    assert unit["severity"] == found["units"][0]["severity"]
    assert unit["severity"]["factor"] == found["overrides"][0]["severity"] == 2
    assert not any(key.startswith("overrides") for key in absent_keys(found))
    assert "one-loss-moves-capital" not in {one["id"] for one in found["findings"]}


def test_the_reason_is_printed_and_the_report_speaks_of_distributions(overlaid):
    page = BeautifulSoup((overlaid.run / "report.html").read_text("utf-8"), "html.parser")
    for code in page.find_all(["pre", "style"]):
        code.decompose()
    text, reason = " ".join(page.get_text(" ").split()), "Overlay for the new product"
    assert text.count(reason) >= 3 and reason in " ".join(overlaid.done.stdout.split())
    assert re.findall(r".{20}\b[Ll]aws?\b", text) == []
    assert text.index("value at risk") < text.index(reason)


def test_the_banks_words_are_kept_with_the_run_and_printed(overlaid):
    words = (overlaid.run / "inputs" / "words.md").read_bytes()
    assert words == (overlaid.home / "words.md").read_bytes()
    page = BeautifulSoup((overlaid.run / "report.html").read_text("utf-8"), "html.parser").main
    assert page.select_one("#section-1-1").find_next("p").text == "The parent bank."
    response = page.find("h3", string="model-override (warning)").find_next("blockquote")
    assert response.text.strip() == "Approved in May."
    assert "Already raised: +100%." in page.select("table")[1].text


def test_the_manual_speaks_of_distributions():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub("`[^`]*`", "", page.read_text("utf-8"))
        assert not re.search(r"\b[Ll]aws?\b", prose), page.name


def test_the_command_and_python_give_the_figures_of_the_report(overlaid, oprisk):
    fit = json.loads(oprisk("fit", overlaid.study, "--json").stdout)
    report, plain = results(overlaid.run), overlaid.plain
    assert fit.keys() <= report.keys() and fit["capital"].keys() == report["capital"].keys()
    assert fit["data"] == report["data"]
    assert fit["capital"]["car"] == pytest.approx(plain.capital().car, rel=1e-6)
    assert fit["sensitivity"]["interval"]["high"] == pytest.approx(plain.interval().high, rel=1e-6)
    bare = oprisk("fit", overlaid.home / "losses.csv", "--set=fit_tests.replicates=99")
    assert "Capital at risk (99.9%)" in bare.stdout and "format" not in bare.stderr


def test_an_override_after_capital_stops_the_run(overlaid, oprisk):
    late = overlaid.home / "notebooks" / "04b_late.ipynb"
    write_chapter(late, OVERLAY.replace("Overlay for", "More for"))
    done = oprisk("run", overlaid.study, "--out", overlaid.home / "late", "--reuse", overlaid.run)
    late.unlink()
    assert (done.returncode, "two models" in " ".join(done.stderr.split())) == (2, True)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda run: run.adopt(LDA(run.fitted.losses, capital={"level": 0.99}).fit()),
        lambda run: run.adopt(run.fitted.refit(read_losses(run.study.data, threshold=2000))),
        lambda run: run.save("simulation", run.fitted.scaled(3, reason="r").annual_loss()),
        lambda run: run.adopt(run.lda.fit()),
        lambda run: run.save("simulation", {"model": {"units": []}}),
    ],
)
def test_a_second_model_is_refused(overlaid, tmp_path, mistake):
    with chdir(tmp_path), pytest.raises(InputError, match="two models"):
        mistake(Run(run_folder=overlaid.run, chapter="04_simulation"))


def test_no_chapter_can_publish_a_key_that_the_run_itself_writes(overlaid, tmp_path):
    with chdir(tmp_path):
        run = Run(run_folder=overlaid.run)
        own = results(overlaid.run).keys() - run.published.keys()
        assert "capital" in own
        for key in own:
            with pytest.raises(InputError, match=f"publishes '{key}', which would replace"):
                run.save("stress", {"published": {key: 1}})


def test_a_model_keeps_its_own_capital_once_another_is_saved(overlaid, tmp_path):
    folder = shutil.copytree(overlaid.run, tmp_path / "running")
    for name in ("manifest.json", "chapters/simulation.json"):
        (folder / name).unlink()
    (folder / PROGRESS).touch()
    with chdir(folder):
        run = Run("study.yml", ".", chapter="04_simulation")
        before = run.fitted
        tripled = before.scaled(severity=3, reason="More")
        run.adopt(tripled)
        run.save("simulation", tripled.annual_loss())
        assert tripled.capital().car == pytest.approx(3 * before.capital().car, rel=1e-3)


def test_chapters_of_one_process_share_work_only_while_its_inputs_are_the_same(overlaid, tmp_path):
    folder = shutil.copytree(overlaid.run, tmp_path / "running")
    (folder / "manifest.json").unlink()

    def begin():
        return Run(folder / "study.yml", folder, chapter="12_stress")

    assert begin().lda.whole is not begin().lda.whole  # By hand, nothing is kept.
    (folder / PROGRESS).touch()
    first, second = begin(), begin()
    assert first.fitted.fits.known and first.lda.whole is second.lda.whole
    assert not second.lda.fits.known

    second.save("stress", {})
    basis = json.loads((folder / "provenance/bases/stress.json").read_bytes())
    assert "losses" in basis["items"] and {"severity", "frequency"} <= basis["study"].keys()

    study = read_yaml(folder / "study.yml", "study")
    study["frequency"]["period"] = "quarter"
    write_yaml(folder / "study.yml", study)
    assert begin().lda.whole.frequency.period == "quarter"
    events = folder / "chapters/losses/events.parquet"
    pd.read_parquet(events).iloc[1:].to_parquet(events)
    assert len(begin().lda.whole.losses) == len(first.lda.whole.losses) - 1


def test_a_cell_that_is_run_again_replaces_its_override(overlaid, tmp_path):
    with chdir(tmp_path):
        for factor in (3, 4):
            run = Run(run_folder=overlaid.run, chapter="03b_overlay")
            run.adopt(run.fitted.scaled(severity=factor, reason="Overlay for the new product"))
        assert run.fitted.capital().car == pytest.approx(4 * overlaid.plain.capital().car, rel=1e-3)
        with pytest.raises(InputError, match="overrides have changed"):
            Run(run_folder=overlaid.run).load("simulation")
