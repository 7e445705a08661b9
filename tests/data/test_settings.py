import datetime as dt

import pytest
from pydantic import ValidationError

from oprisk_lib.data import DataSettings


def test_settings_survive_json():
    settings = DataSettings(
        file=["a.csv", "b.xlsx"],
        columns={"amount": 2019, "event_id": False},
        sheet=2,
        separator="\t",
        start=2011,
        end="2020-02",
        include={"year": [2019, 2020], "credit": False},
        business_lines={101: "BL3"},
        fixed_rates={"USD": 0.9},
        rates={"file": "rates.csv", "columns": {"date": False}},
        price_index={"file": "cpi.csv", "reference": dt.date(2019, 6, 30)},
    )
    assert (settings.start, settings.end) == (dt.date(2011, 1, 1), dt.date(2020, 2, 29))
    assert (settings.columns.amount, settings.price_index.reference) == ("2019", "2019-06")
    assert DataSettings.model_validate(settings.model_dump(mode="json")) == settings


@pytest.mark.parametrize(
    "wrong",
    [
        {"start": "01/02/2020"},
        {"end": "2020-13"},
        {"start": 2021, "end": 2020},
        {"threshold": -1},
        {"encoding": "base64"},
        {"fixed_rates": {"USD": 0}},
        {"price_index": {"file": "cpi.csv", "reference": 2019}},
        {"file": []},
    ],
)
def test_wrong_setting(wrong):
    with pytest.raises(ValidationError):
        DataSettings(**{"file": "a.csv", **wrong})
