"""The manual's examples run, and its links resolve, and its reference is that of the code."""

import re
import runpy
import tomllib
from pathlib import Path
from types import NoneType
from typing import get_args

from oprisk_lib.aggregation import Model
from oprisk_lib.files import parse_value, read_yaml
from oprisk_lib.findings import catalogue
from oprisk_lib.model.study import Study, load_study
from oprisk_lib.runs.chapters import find_chapters, read_notebook, version_of
from oprisk_lib.schema import Section

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
REQUIRED = "required"


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def example(name, language, folder):
    (folder / "example.yml").write_text(re.search(f"```{language}\n(.*?)```", page(name), re.S)[1])
    return folder / "example.yml"


def prose(path):
    return re.sub("(?s)```.*?```", "", path.read_text("utf-8"))


def sections_in(kind):
    if isinstance(kind, type) and issubclass(kind, Section):
        return [kind]
    return [section for member in get_args(kind) for section in sections_in(member)]


def defaults_in_code(section, given, prefix=""):
    """`given` is the section as a least study has it, or None if that has none."""
    for name, field in section.model_fields.items():
        key, value = prefix + (field.alias or name), REQUIRED
        if given is not None:
            value = getattr(given, name)
        elif not field.is_required():
            value = field.get_default(call_default_factory=True)
        inner = sections_in(field.annotation)
        for one in inner:
            yield from defaults_in_code(one, value if isinstance(value, one) else None, f"{key}.")
        if not inner or field.annotation not in (inner[0], inner[0] | NoneType):
            is_required = field.is_required() and not prefix.startswith("severity.priors.")
            yield key, REQUIRED if is_required else value


def defaults_in_manual():
    text, rows = page("study.md").split("## Limits")[0], []
    for keys, cell in re.findall(r"^\| (`[\w.]+[^|]*`) \|([^|]*)\|[^\n]*\|$", text, re.M):
        values = re.findall("`(.+?)`", cell)
        value = parse_value(values[0]) if values else None
        for key in re.findall("`(.+?)`", keys):
            key = key.replace("[]", "").replace(".NAME", "")
            if isinstance(value, dict):
                rows += [(f"{key}.{name}", member) for name, member in value.items()]
            else:
                rows.append((key, REQUIRED if cell.strip() == REQUIRED else value))
    for word, meaning in reversed(re.findall(r"^- `(\w+)` stands for (.*)", text, re.M)):
        rows = [
            (key.replace(word, section), value)
            for key, value in rows
            for section in (re.findall("`(.+?)`", meaning) if word in key else [word])
        ]
    assert len(dict(rows)) == len(rows)
    external = {f"external{key[4:]}": value for key, value in rows if key.startswith("data.")}
    return external | dict(rows)


def test_the_page_of_study_keys_has_those_of_the_code_and_their_defaults():
    file = {"file": "losses.csv"}
    least = Study(data=file, external=file | {"threshold": 1})
    code = dict(defaults_in_code(Study, least))
    code, manual = (
        {key: None if value in ([], {}) else value for key, value in side.items()}
        for side in (code, defaults_in_manual())
    )
    assert manual == code


def test_keys_and_findings_are_explained_on_their_own_pages_alone():
    ids = {name for name in catalogue() if "-" in name}  # The others are also plain words.
    for path in PAGES:
        assert path.name == "study.md" or "| key | default |" not in prose(path), path.name
        if path.name not in ("findings.md", "results.md"):  # A caveat shares a finding's id.
            assert not ids & set(re.findall("`(.+?)`", prose(path))), path.name


def test_every_link_and_anchor_resolves():
    for path in [*PAGES, ROOT / "CHANGELOG.md"]:
        for link in re.findall(r"\]\((?!https?:)(.+?)\)", re.sub("`[^`]*`", "", prose(path))):
            name, _, anchor = link.partition("#")
            target = path.parent / (name or path.name)
            assert target.exists(), (path.name, link)
            if anchor:
                headings = re.findall("^#+ (.+)", prose(target).lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]
                assert anchors.count(anchor) == 1, (path.name, link)


def test_the_readme_lists_every_page_and_the_product_names_no_other():
    pages = {f"docs/{path.name}" for path in PAGES[1:]}
    named = re.compile(r"docs/[\w-]+\.md")
    assert set(named.findall(prose(PAGES[0]))) == pages
    for pattern in ("oprisk_lib/**/*.py", "oprisk_lib/*.toml", "notebooks/*.ipynb", "data/*.yml"):
        for path in ROOT.glob(pattern):
            assert set(named.findall(path.read_text("utf-8"))) <= pages, path


def test_the_page_of_findings_is_that_of_the_catalogue():
    updated = runpy.run_path(ROOT / "docs" / "update_findings.py")["updated"]
    assert page("findings.md") == updated(page("findings.md"))


def test_the_manual_speaks_of_one_set_of_defaults():
    for path in PAGES:
        assert not re.search(r"[Ff]ormat[ :=]+1\b|in format 2", prose(path)), path.name


def test_the_changelog_and_the_chapters_have_the_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert re.search("^## (.+)", prose(ROOT / "CHANGELOG.md"), re.M)[1] == version
    assert {version_of(read_notebook(path)) for path in find_chapters()} == {version}


def test_examples_work(tmp_path):
    assert load_study(example("study.md", "yaml", tmp_path)).severity.tail_threshold == 100_000
    assert load_study(example("your-data.md", "yaml", tmp_path)).data.currency == "EUR"
    model = Model.from_spec(read_yaml(example("models.md", "yaml", tmp_path), "model file"))
    assert round(model.losses_per_year) == 894


def test_source_files_that_the_manual_names_exist():
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    named = set(re.findall(r"`(?:python )?(\w+/[\w/]+\.(?:py|toml))`", manual))
    places = (ROOT, ROOT / "oprisk_lib")
    assert named
    assert [name for name in named if not any((place / name).exists() for place in places)] == []
