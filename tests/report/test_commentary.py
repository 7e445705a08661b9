"""The bank's own words: how they are read, and that every format prints them as typed."""

from types import SimpleNamespace
from zipfile import ZipFile

import pytest
from pypdf import PdfReader

from oprisk_lib import InputError
from oprisk_lib.chapters.commentary import Commentary
from oprisk_lib.findings import Finding
from oprisk_lib.model.study import load_study
from oprisk_lib.report import say
from oprisk_lib.report.commentary import read_words, require_known
from oprisk_lib.report.documents.markup import parse
from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.render import write_report
from oprisk_lib.runs.chapters import CLOSING, chapter_name, find_chapters
from oprisk_lib.runs.inputs import check_commentary
from oprisk_lib.runs.starter import starter_study

AS_TYPED = [
    "From $5m to $10m",
    "<b>tag</b> &amp; <img src=x.png>",
    '#include "x.typ" @label',
    "![plan](plan.png) [policy](policy.md)",
    r"\input{x} {{ 1 + 1 }}",
]
FILE = f"""\
# Words of 2019
<!-- A reminder. -->

## 1. Purpose
For the **ICAAP**.

{(chr(10) * 2).join(AS_TYPED)}

```{{=typst}}
#panic()
## Scope
```

### Users
| Body | Limit |
|-|-|
| Board | None |

## Responses
### `trend`
Recording improved.
#### Plan
Review it.
### thin-tail
Last year's answer.
### few-losses

## Plans
A new system.
"""


def study_with(folder, commentary, text=FILE):
    (folder / "words.md").write_bytes(text.encode() if isinstance(text, str) else text)
    (folder / "study.yml").write_text(
        f"{{data: {{file: a.csv}}, report: {{commentary: {commentary}}}}}"
    )
    return load_study(folder / "study.yml")


def test_the_study_and_its_file_are_read_together(tmp_path):
    given = "{file: words.md, scope: The group, responses: {seasonality: Known}}"
    windows = b"\xef\xbb\xbf" + FILE.replace("\n", "\r\n").encode()
    words = read_words(study_with(tmp_path, given, windows).report.commentary)
    assert words.topics["scope"] == "The group"
    assert words.topics["other"] == "## Plans\nA new system."
    assert words.topics["purpose"].endswith("| Board | None |")
    assert words.responses == {
        "seasonality": "Known",
        "trend": "Recording improved.\n#### Plan\nReview it.",
        "thin-tail": "Last year's answer.",
        "few-losses": "",
    }


@pytest.mark.parametrize(
    ("given", "text", "said"),
    [
        (
            "{responses: {trnd: a}}",
            "",
            "'trnd', which is the id of no finding. Did you mean 'trend'",
        ),
        ("words.md", "# Responses\n## Our trend\nText", "'Our trend', which is the id of no"),
        ("{file: words.md, purpose: a}", FILE, "gives 'purpose' twice"),
        ("words.md", "# trend\na\n# trend\nb", "gives 'trend' twice"),
        ("other.md", "", "other.md cannot be opened"),
        ("words.md", "Propósito".encode("cp1252"), "not UTF-8"),
        ("{porpose: a}", "", "Did you mean 'purpose'"),
    ],
)
def test_a_mistake_is_named_before_the_run(tmp_path, given, text, said):
    with pytest.raises(InputError, match=said):
        check_commentary(study_with(tmp_path, given, text), find_chapters())


def test_a_finding_of_the_banks_own_chapter_can_be_answered(tmp_path):
    words = read_words(study_with(tmp_path, "{responses: {ours: a}}").report.commentary)
    require_known(words, 'run.save("own", {}, [Finding("ours", "note", "", "")])')


def test_notebooks_that_would_drop_the_words_are_refused(tmp_path):
    without = [path for path in find_chapters() if chapter_name(path) not in CLOSING]
    check_commentary(study_with(tmp_path, "words.md", "# Purpose\n"), without)
    with pytest.raises(InputError, match="no place for"):
        check_commentary(study_with(tmp_path, "words.md"), without)


def test_init_shows_where_to_write(tmp_path, write_losses):
    text = starter_study(write_losses(tmp_path / "losses.csv", range(1, 99)), tmp_path)
    text = text.replace("  # commentary:", "  commentary:").replace("  #   ", "    ")
    (tmp_path / "study.yml").write_text(text)
    (tmp_path / "commentary.md").touch()
    study = load_study(tmp_path / "study.yml")
    check_commentary(study, find_chapters())
    assert study.report.commentary.governance and study.report.commentary.responses


def test_every_format_has_the_words_as_typed(tmp_path, make_chapter):
    found = [
        Finding(name, "warning", f"Evidence of {name}.", "") for name in ("trend", "few-losses")
    ]
    run = SimpleNamespace(study=study_with(tmp_path, "words.md"), findings=lambda: found)
    words = Commentary(run)
    chapter = make_chapter(
        "# Words",
        lambda: words.show("purpose"),
        lambda: say(words.describe_responses()),
        words.show_responses,
    )
    write_report(tmp_path, Cover("Capital", "", {}), [make_chapter("# Summary"), chapter], True)
    page = parse((tmp_path / "report.html").read_text("utf-8")).main
    assert not page.select("img, a, math") and page.strong.text == "ICAAP"
    with ZipFile(tmp_path / "report.docx") as word:
        texts = [
            page.get_text(),
            parse(word.read("word/document.xml").decode().partition("?>")[2]).get_text(),
        ]
    texts.append("".join(one.extract_text() for one in PdfReader(tmp_path / "report.pdf").pages))
    expected = [
        *AS_TYPED,
        *("#panic()", "Board None", "with no response: few-losses."),
        *("Evidence of trend. The bank's response: Recording improved.", "Review it."),
        *("thin-tail (no longer raised)", "Last year's answer."),
    ]
    for text in ("".join(text.split()) for text in texts):
        assert [one for one in expected if "".join(one.split()) not in text] == []
        assert "reminder" not in text
