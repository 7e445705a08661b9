"""The manual's commands, typed by a newcomer who installed the wheel."""

import json
import re
import shlex
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest
from installation import build
from pypdf import PdfReader

from oprisk_lib.runs.folder import PRODUCTS

pytestmark = pytest.mark.xdist_group("installed")

ROOT = Path(__file__).parents[2]
# The later pages use the runs that these make.
FIRST_PAGES = [ROOT / "README.md", ROOT / "docs" / "notebooks.md"]
PAGES = list(dict.fromkeys([*FIRST_PAGES, *sorted(ROOT.glob("docs/*.md"))]))


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


COMMANDS = list(
    dict.fromkeys(
        tuple(shlex.split(line, comments=True))
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
    )
)


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_command_of_the_manual(newcomer, words):
    if words[0] == "make":  # CI itself runs these.
        assert re.search(f"^{words[1]}:", (ROOT / "Makefile").read_text(), re.M)
    elif words[-1] == "&":  # The command that uses it shows that it serves.
        newcomer.servers.append(newcomer.start(*words[:-1], stderr=subprocess.DEVNULL))
    elif words[:2] == ("jupyter", "lab"):
        with newcomer.start(*words, stderr=subprocess.PIPE) as server:
            is_up = any("is running at" in line for line in server.stderr)
            server.kill()  # So early, it would miss a request to stop.
        assert is_up
    else:
        done = newcomer.types(*words)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Warning from" not in done.stdout + done.stderr


def test_the_newcomer_has_none_of_the_tools_for_development(newcomer):
    assert "No module named 'pytest'" in newcomer.types("python", "-c", "import pytest").stderr
    source = newcomer.types("python", "-c", "import oprisk_lib; print(oprisk_lib.__file__)").stdout
    assert Path(source).resolve().is_relative_to(newcomer.folder.parent.resolve())


def test_the_example_gave_the_full_report(newcomer):
    (run,) = newcomer.folder.glob("reports/study-*")
    assert all((run / name).stat().st_size for name in PRODUCTS)
    assert len(PdfReader(run / "report.pdf").pages) > 25
    assert json.loads((run / "manifest.json").read_bytes())["notebooks"] == {}


def test_the_manuals_chapter_runs_on_the_latest_run(newcomer):
    code, _ = blocks(ROOT / "docs" / "notebooks.md", "python")
    script = f"import os; os.chdir('my-study/notebooks')\n{code}"
    assert "A fifth more would be" in newcomer.types("python", "-c", script).stdout
    assert list(newcomer.folder.glob("my-study/reports/drafts/*/chapters/stress.json"))


def test_help_loads_no_numerical_library(newcomer):
    done = newcomer.types("python", "-X", "importtime", "-m", "oprisk_lib", "--help")
    assert "replicate" in done.stdout
    assert not re.findall(r"\b(numpy|pandas|scipy|pydantic|papermill)\b", done.stderr)


def test_no_command_in_the_manual_escapes_these_tests():
    for page in PAGES:
        pieces = page.read_text("utf-8").split("```")[1::2]
        others = "".join(piece for piece in pieces if not piece.startswith("sh\n"))
        assert not re.findall(r"^(?:oprisk|papermill|jupyter|dask|make) .*", others, re.M), page


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs a clone")
def test_a_git_url_gives_the_notebooks_and_templates_too(tmp_path):
    with zipfile.ZipFile(build(f"git+{ROOT.as_uri()}", tmp_path)) as wheel:
        packed = {name.removeprefix("oprisk_lib/") for name in wheel.namelist()}
    listing = ["git", "ls-tree", "-r", "--name-only", "HEAD", "oprisk_lib", "notebooks"]
    committed = subprocess.check_output(listing, cwd=ROOT, text=True).split()
    assert "notebooks/02_severity.ipynb" in committed
    assert {name.removeprefix("oprisk_lib/") for name in committed} <= packed
