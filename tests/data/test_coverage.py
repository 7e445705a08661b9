import pandas as pd
import pytest
from pydantic import ValidationError

from oprisk_lib.data import DataSettings, LossHistory
from oprisk_lib.data.external import ExternalSettings
from oprisk_lib.errors import InputError
from oprisk_lib.schema import validate

WINDOW = {"start": 2015, "end": 2024}


def rows(first, last, entity="Bank", line="Retail Banking", step="5D"):
    return [f"{day:%Y-%m-%d},{entity},{line}" for day in pd.date_range(first, last, freq=step)]


def file_of(*parts):
    lines = [row for part in parts for row in part]
    body = "".join(f"{row},{1000 + 37 * (at * 61 % 997)}\n" for at, row in enumerate(lines))
    return f"date,entity,business line,amount\n{body}"


def spans(history):
    return [
        (segment, f"{start:%Y-%m-%d}", f"{end:%Y-%m-%d}", continues)
        for segment, start, end, continues in history.coverage.itertuples(index=False)
    ]


BANK = rows("2015-01-02", "2024-12-31")
LEASING = rows("2023-01-03", "2024-12-31", entity="Leasing")
SOLD = rows("2015-01-04", "2021-06-30", line="Asset Management")
GAPPED = rows("2015-01-02", "2017-12-31") + rows("2020-01-02", "2024-12-31")
DEALS = [{"entity": "leasing", "from": 2023}, {"business_line": "BL7", "to": "2021-06"}]


def test_a_study_without_a_coverage_has_no_segments(read):
    history = read(file_of(BANK))
    assert history.coverage is None
    assert "segment" not in history.events


def test_each_segment_has_its_spans_and_is_saved(read, tmp_path):
    history = read(file_of(BANK, LEASING, SOLD), coverage=DEALS, **WINDOW)
    assert spans(history) == [
        ("Other losses", "2015-01-01", "2025-01-01", True),
        ("Asset Management", "2015-01-01", "2021-07-01", False),
        ("Entity Leasing", "2023-01-01", "2025-01-01", True),
    ]
    assert history.events["segment"].value_counts().to_dict() == {
        "Other losses": len(BANK),
        "Asset Management": len(SOLD),
        "Entity Leasing": len(LEASING),
    }
    history.save(tmp_path / "saved")
    loaded = LossHistory.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.coverage, history.coverage)
    pd.testing.assert_frame_equal(loaded.events, history.events)


def test_entries_with_different_labels_must_all_hold(read):
    both = rows("2020-01-02", "2021-06-30", "Leasing", "Asset Management")
    sold = rows("2015-01-04", "2017-12-31", line="Asset Management")
    coverage = [{"entity": "Leasing", "from": 2019}, DEALS[1], {"to": 2017}, {"from": 2020}]
    history = read(file_of(GAPPED, both, sold), coverage=coverage, **WINDOW)
    assert spans(history) == [
        ("Other losses", "2015-01-01", "2018-01-01", True),
        ("Other losses", "2020-01-01", "2025-01-01", True),
        ("Asset Management", "2015-01-01", "2018-01-01", False),
        ("Asset Management", "2020-01-01", "2021-07-01", False),
        ("Asset Management / entity Leasing", "2020-01-01", "2021-07-01", False),
    ]


@pytest.mark.parametrize(
    ("coverage", "is_inverted"),
    [
        ([{"to": 2017}, {"from": 2020}], False),
        ([{"to": 2016}, {"from": 2016, "to": 2017}, {"from": 2020, "to": 9999}], False),
        ([{"from": 2018, "to": 2019}], True),
        ({"from": 2018, "to": 2019}, True),
        ([{"from": 2015}, {"from": 2018, "to": 2018}, {"from": 2019, "to": 2019}], True),
    ],
)
def test_missing_years_are_stated_either_way(coverage, is_inverted, read):
    history = read(file_of(GAPPED), coverage=coverage, **WINDOW)
    assert spans(history) == [
        ("All losses", "2015-01-01", "2018-01-01", True),
        ("All losses", "2020-01-01", "2025-01-01", True),
    ]
    assert ("Coverage" in dict(history.reading)) == is_inverted


@pytest.mark.parametrize("more", [[], [{"from": 2010}]])
def test_a_gap_with_a_few_losses_stops_with_the_setting(more, refusal):
    strays = rows("2018-03-01", "2019-12-31", step="200D")
    message = refusal(file_of(GAPPED, strays), coverage=[*more, {"from": 2018, "to": 2019}])
    assert "to: 2017-12-31}, {from: 2020-01-01}]" in message


def test_losses_outside_their_spans_are_left_out_and_reported(read, findings):
    trickle = rows("2015-02-01", "2022-12-31", entity="Leasing", step="40D")
    history = read(file_of(BANK, LEASING, trickle), coverage=DEALS[:1], **WINDOW)
    assert history.excluded == {"outside_coverage": len(trickle)}
    assert findings(history)["outside-coverage"].level == "serious"


@pytest.mark.parametrize(
    ("entry", "remedy"),
    [
        ({"entity": "Leasing", "to": 2022}, '[{entity: "Leasing", from: 2023-01-01}]'),
        ({"entity": "Leasing", "from": 2024}, "Correct the dates"),
        ({"from": 2021}, "data.start"),
        ({"entity": "Leesing", "from": 2023}, "which no loss has"),
    ],
)
def test_a_setting_that_the_losses_deny_is_refused(entry, remedy, refusal):
    assert remedy in refusal(file_of(BANK, LEASING), coverage=[entry], **WINDOW)


def test_a_shorter_window_may_leave_a_part_only_its_strays(read):
    file = file_of(BANK, LEASING, rows("2016-01-05", "2016-01-05", entity="Leasing"))
    history = read(file, coverage=DEALS[:1], start=2015, end=2020)
    assert history.excluded["outside_coverage"] == 1
    assert spans(history) == [("Other losses", "2015-01-01", "2021-01-01", True)]


def test_a_part_recorded_to_the_last_day_continues(read):
    history = read(file_of(BANK, LEASING), coverage=[DEALS[0] | {"to": 2024}], **WINDOW)
    assert history.coverage["continues"].all()
    assert "continues" in dict(history.reading)["Coverage"]


def test_missing_last_years_end_nothing(read):
    history = read(file_of(BANK), coverage=[{"to": 2024}], start=2015, end=2025)
    assert spans(history) == [("All losses", "2015-01-01", "2025-01-01", True)]


def test_a_bank_that_has_wholly_ended_is_refused(refusal):
    assert "no coming year" in refusal(file_of(SOLD), coverage=DEALS[1:], **WINDOW)


def test_a_file_can_start_late(read, write):
    files = [write(file_of(BANK), "bank.csv"), write(file_of(LEASING), "leasing.csv")]
    history = read(files, coverage=[{"file": "data/leasing.csv", "from": 2023}], **WINDOW)
    assert spans(history)[1] == ("File leasing.csv", "2023-01-01", "2025-01-01", True)


def test_a_span_may_not_cut_the_period_that_dates_stand_for(read, refusal):
    bank = rows("2015-01-01", "2024-12-31", step="YE") * 20
    sold = rows("2015-01-01", "2021-12-31", line="Asset Management", step="YE") * 20
    assert "2020-12-31" in refusal(file_of(bank, sold), coverage=DEALS[1:])
    history = read(file_of(bank, sold), coverage=[DEALS[1] | {"to": 2021}])
    assert spans(history)[1] == ("Asset Management", "2015-01-01", "2022-01-01", False)


def test_the_setting_is_written_as_it_is_read():
    settings = DataSettings(file="a.csv", coverage=DEALS)
    written = settings.model_dump(mode="json")
    assert written["coverage"][1] == {"business_line": "BL7", "to": "2021-06-30"}
    assert DataSettings.model_validate(written) == settings


@pytest.mark.parametrize("entry", [{"entity": "A"}, {"from": 2020, "to": 2019}, {"until": 2020}])
def test_a_faulty_entry_is_refused(entry):
    with pytest.raises(ValidationError):
        DataSettings(file="a.csv", coverage=[entry])


def test_external_losses_take_no_coverage():
    with pytest.raises(InputError, match=r"external\.coverage"):
        validate(ExternalSettings, {"file": "a.csv", "threshold": 1, "coverage": DEALS}, "external")
