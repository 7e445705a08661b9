import pandas as pd
import pytest

from oprisk_lib.data import DataSettings
from oprisk_lib.data.external import ExternalSettings, load_external
from oprisk_lib.errors import InputError


@pytest.fixture
def external(read, tmp_path):
    def external(amounts, **settings):
        file = tmp_path / "data.parquet"
        pd.DataFrame({"date": "2021-01-15", "data.gross": amounts}).to_parquet(file)
        internal = read("date,amount\n2021-01-15,5\n")
        settings = ExternalSettings(
            file=file, threshold=1, columns={"gross": "data.gross"}, **settings
        )
        return load_external(settings, DataSettings(file="losses.csv"), internal)

    return external


def test_a_finding_keeps_the_names_in_the_file_and_names_external_settings(external, findings):
    finding = findings(external([10, 20]))["no-recoveries"]
    assert finding.message.startswith("External losses: data.parquet shows no recoveries")
    assert "'data.gross'" in finding.message
    assert "external.columns.recovery" in finding.advice


def test_so_does_an_error(external):
    with pytest.raises(InputError, match=r"(?s)data\.parquet, line 2.*external\.bad_rows"):
        external(["10", "pending"])
    with pytest.raises(InputError, match=r"Check external\.start and external\.end"):
        external([10, 20], start=2022)
