"""The catalogue of findings, which is gathered from their declarations."""

import re
from pathlib import Path

from oprisk_lib.findings import catalogue

ROOT = Path(__file__).parents[1]


def text_of(pattern):
    return "".join(path.read_text("utf-8") for path in ROOT.glob(pattern))


def test_every_finding_is_declared_once_where_the_catalogue_finds_it():
    declared = re.findall(r'= FindingType\(\s*"([\w-]+)"', text_of("oprisk_lib/**/*.py"))
    assert sorted(declared) == sorted(catalogue())


def test_every_declared_finding_is_used():
    library = text_of("oprisk_lib/**/*.py")
    names = re.findall(r"^(\w+) = FindingType\(", library, re.M)
    assert [name for name in names if len(re.findall(rf"\b{name}\b", library)) < 2] == []


def test_every_finding_on_the_model_has_a_test():
    code = text_of("tests/**/test_*.py")
    checks = [name for name, kind in catalogue().items() if kind.topic != "reading"]
    assert [name for name in checks if not re.search(f'[" ]{name}"', code)] == []
