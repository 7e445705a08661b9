"""Every way of installing asks for the same Python, and the lock keeps the declared bounds."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
FIRST, BEYOND = map(int, re.fullmatch(r">=3\.(\d+),<3\.(\d+)", PROJECT["requires-python"]).groups())
RANGE = f"Python 3.{FIRST} to 3.{BEYOND - 1}"


def test_conda_and_the_readme_name_the_pythons_of_the_package():
    assert f"- python{PROJECT['requires-python']}\n" in (ROOT / "environment.yml").read_text()
    assert RANGE in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("minor", [FIRST - 1, FIRST, BEYOND - 1, BEYOND])
def test_make_stops_first_on_another_python(minor):
    check = re.search(r"\$\(READY\):.*\n\t@\$\(PYTHON\) -c '(.*)'", (ROOT / "Makefile").read_text())
    program = f"import sys; sys.version_info = (3, {minor}, 0); {check[1]}"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    is_refused = not FIRST <= minor < BEYOND
    assert (ended.returncode, RANGE in ended.stderr) == (is_refused, is_refused)


def test_each_dependency_has_a_lower_bound_and_is_locked_above_it():
    pins = dict(re.findall(r"^(\S+)==(\S+)", (ROOT / "requirements.txt").read_text(), re.M))
    for one in map(Requirement, PROJECT["dependencies"]):
        assert ">=" in str(one.specifier)
        assert pins[canonicalize_name(one.name)] in one.specifier
