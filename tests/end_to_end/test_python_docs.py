"""The manual's Python runs as it says."""

import pkgutil
import re
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path
from textwrap import indent

import oprisk_lib

ROOT = Path(__file__).parents[2]
PYTHON, ARCHITECTURE = (
    (ROOT / "docs" / name).read_text("utf-8") for name in ("python.md", "architecture.md")
)


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page, re.S)


def walk(heading):
    return blocks(ARCHITECTURE.split(f"## {heading}\n")[1].split("\n## ")[0], "python")


def test_examples_print_what_the_page_shows(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    names = {}
    for code, shown in zip(blocks(PYTHON, "python"), blocks(PYTHON, "text"), strict=True):
        exec(code, names)
        assert capsys.readouterr().out == shown
    for result, *lists in re.findall(
        r"^\| `([\w.]+)[()]*` \| (`.*`) \| (`plot.*`) \|$", PYTHON, re.M
    ):
        found = attrgetter(result)(names["fitted"])
        found = found() if callable(found) else found
        assert all(hasattr(found, name) for name in re.findall(r"`(\w+)`", " ".join(lists)))


def test_the_readme_goes_from_a_dataframe_to_capital(capsys):
    (code,) = blocks((ROOT / "README.md").read_text("utf-8"), "python")
    exec(code, {"table": oprisk_lib.example_table()})
    assert "Retail Banking" in capsys.readouterr().out


def test_each_public_name_has_a_section():
    assert sorted(re.findall(r"^## `(\w+)", PYTHON, re.M)) == sorted(oprisk_lib.__all__)


def test_functions_of_the_data_flow_exist():
    section = ARCHITECTURE.split("## Data flow")[1].split("## ")[0]
    names = re.findall(r"\| `(\w+\.[\w.]+)` \|", section)
    assert names and all(callable(pkgutil.resolve_name(f"oprisk_lib.{name}")) for name in names)


def test_a_table_and_a_finding_are_added_in_one_module(tmp_path):
    shutil.copytree(ROOT / "oprisk_lib", tmp_path / "oprisk_lib")
    method, cell = walk("Adding a table")
    declaration, check = walk("Adding a finding")
    module = tmp_path / "oprisk_lib" / "chapters" / "allocation.py"
    source = module.read_text("utf-8").replace(
        "class Allocation(", f"{declaration}class Allocation("
    )
    added = f"{indent(check, ' ' * 8)}{indent(method, ' ' * 4)}    def _record("
    module.write_text(source.replace("    def _record(", added), "utf-8")
    script = f"""
from oprisk_lib import LDA, example_table, read_losses
from oprisk_lib.findings import catalogue
from oprisk_lib.report import show
allocation = LDA(read_losses(example_table(), threshold=10_000)).fit().allocation()
{cell}
print(allocation.capital_multiples().columns.tolist(), allocation.findings())
print(catalogue()["concentrated-capital"].when)
"""
    command = [sys.executable, "-W", "error", "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for words in ("Times expected loss", "['car', 'multiple']", "(concentrated-capital)", "half"):
        assert words in done.stdout


def test_family_added_to_one_file_passes_the_tests_of_every_family(tmp_path):
    shutil.copytree(ROOT / "oprisk_lib", tmp_path / "oprisk_lib")
    shutil.copy(ROOT / "tests" / "distributions" / "test_every_family.py", tmp_path)
    (family,) = walk("Adding a severity distribution")
    families = tmp_path / "oprisk_lib" / "distributions" / "families.py"
    families.write_text(f"{families.read_text('utf-8')}\n\n{family}", "utf-8")
    # pytest also fails if the name selects no test.
    command = [sys.executable, "-m", "pytest", "-q", "-W", "error", "-k", "frechet"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
