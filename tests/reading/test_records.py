from typing import Annotated, Literal

import pytest
import xlsxwriter
from pydantic import AliasChoices, Field, model_validator

from oprisk_lib.errors import InputError
from oprisk_lib.fitting.scenarios import ScenarioSettings, read_scenarios, reading_findings
from oprisk_lib.reading.dialect import Dialect
from oprisk_lib.reading.records import read_records
from oprisk_lib.schema import Section


class Case(Section):
    name: str
    typical_loss: Annotated[float, Field(gt=0)]
    worst_case: float | None = Field(None, validation_alias=AliasChoices("severe", "worst_case"))
    level: float = 0.99
    years: int = 1
    family: Literal["lognormal", "loglogistic"] = "lognormal"

    @model_validator(mode="after")
    def _in_order(self):
        if self.worst_case is not None and self.worst_case <= self.typical_loss:
            raise ValueError("the worst case is under the typical loss.")
        return self


EXPECTED = [
    Case(name="Flood", typical_loss=1500.5, worst_case=2e6, level=0.999, family="loglogistic"),
    Case(name="2019", typical_loss=20, years=5),
]


@pytest.mark.parametrize(
    "text",
    [
        "name,typical_loss,worst_case,level,years,family\n"
        "Flood,1500.5,2e6,0.999,,loglogistic\n2019,20,,,5,\n",
        "Scenarios\n\nNAME;Typical loss (EUR);Severe;Level;Years;Family;Notes\n"
        "Flood;1.500,50;€ 2.000.000;99,9 %;-;Log-logistic;wet\n2019;20;n/a;;5;;\nSource: us\n",
    ],
)
def test_dialects_give_the_same_records(write, text):
    assert read_records(write(text), Dialect(), "cases", Case, "EUR") == (EXPECTED, [])


def test_the_sheet_with_the_fields_is_read(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "cases.xlsx") as book:
        cover, sheet = book.add_worksheet(), book.add_worksheet()
        cover.write_row(0, 0, ["Author", "Version"])
        cover.write_row(1, 0, ["Risk", 2])
        sheet.write_row(0, 0, ["Name", "TypicalLoss", "worst-case", "level", "years", "family"])
        sheet.write_row(1, 0, ["Flood", 1500.5, 2e6, 0.999, None, "loglogistic"])
        sheet.write_row(2, 0, [2019, 20, None, None, 5])
    assert read_records(tmp_path / "cases.xlsx", Dialect(decimal=","), "cases", Case)[0] == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,typical los\nA,1\n", "unknown column 'typical los'. Did you mean 'typical_loss'"),
        ("name,typical_loss (EUR m)\nA,1\n", "unknown column"),
        ("name,level\nA,1\n", "no column 'typical_loss'"),
        ("name,typical_loss,severe,worst case\nA,1,2,3\n", "gives worst_case twice"),
        ("name,typical_loss\nA,1\nB,big\n", "line 3, column 'typical_loss': 'big': not a number"),
        ("name,Typical loss\nA,-1\n", "line 2, column 'Typical loss': it is '-1'. It should be"),
        ("name,typical_loss\nA,1\nUnfinished,\n", "line 3, column 'typical_loss': the cell is"),
        ("name,typical_loss,severe\nA,5,2\n", "losses.csv, line 2: the worst case is under"),
        ("name,typical_loss,severe\nA,5,x\n", "line 2, column 'severe'"),
        ("name,typical_loss,years\nA,5,1.5\n", "line 2, column 'years'"),
        ("name,typical_loss\nA,1\nB,1,500\nC,2\n", "line 3: '3 fields'"),
        ("name;typical_loss\nA;1.500\n", "Set cases.decimal"),
        ("name,typical_loss,level (%)\nA,1,0.5\n", "move the % from the heading"),
        ("name,typical_loss\nA,$5\n", r"amounts in \$. State them in EUR"),
    ],
)
def test_a_fault_is_named_with_its_place(write, text, message):
    with pytest.raises(InputError, match=message):
        read_records(write(text), Dialect(), "cases", Case, "EUR")


def test_guess_at_the_encoding_of_scenarios_is_reported(tmp_path):
    name, file = "Fraude à la délivrance de crédits", tmp_path / "scenarios.csv"
    file.write_text(f"name,frequency,typical_loss,worst_case\n{name},0.1,100,900\n", "cp1252")
    settings = ScenarioSettings(file=file)
    stated = ScenarioSettings(file=file, encoding="cp1252")
    assert [scenario.name for scenario in read_scenarios(stated, None)] == [name]
    (finding,) = reading_findings(settings)
    assert finding.id == "encoding-inferred" and "scenarios.encoding" in finding.advice
    for settled in (stated, ScenarioSettings(), None):
        assert reading_findings(settled) == []
