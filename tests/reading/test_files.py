"""Encodings, Parquet and DataFrames, and files that are no table."""

from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from loss_files import BODY, CLEAN, GRID, HEADER, LOSSES, losses

from oprisk_lib import read_losses
from oprisk_lib.reading.table import LIMITS


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        ("cp1250", "Błąd"),
        ("cp1251", "Внешнее мошенничество с картами"),
        ("cp932", "システム障害による損失"),
        ("ISO-8859-2", "Błąd"),
        ("utf-16-le", "Dégâts"),
        ("utf-16-be", "Dégâts"),
    ],
)
def test_stated_encoding(encoding, label, read, findings):
    history = read(CLEAN.replace("Dégâts", label).encode(encoding), encoding=encoding)
    assert history.events["event_type"][0] == label
    assert "encoding-inferred" not in findings(history)


def test_a_byte_order_mark_overrides_the_stated_encoding(read):
    assert losses(read(CLEAN.encode("utf-16"), encoding="cp1250")) == LOSSES


def test_reading_as_cp1252_is_reported(read, findings):
    assert "read as cp1252" in findings(read(CLEAN.encode("cp1252")))["encoding-inferred"].message


@pytest.mark.parametrize("label", ["«\xa0créé\xa0»", "„Verstoß“", "SOCIÉTÉ\xa0: 5 €", "Operação"])
def test_western_punctuation_is_not_taken_for_damage(label, read):
    history = read(CLEAN.replace("Dégâts", label).encode("cp1252"))
    assert history.events["event_type"][0] == label.replace("\xa0", " ")


def test_numbers_of_either_byte_order():
    amounts = pd.Series([100, 2000, 30]).astype(">i8")
    frame = pd.DataFrame({"date": [day for day, *_ in LOSSES], "amount": amounts})
    assert read_losses(frame).events["amount"].sum() == 2130


@pytest.mark.parametrize("guess", [None, "cp932", "latin-1", "utf-16-le"])
@pytest.mark.parametrize(
    ("content", "encoding", "cause"),
    [
        (CLEAN.encode() + b"2021-03-26,5,caf\xe9\n", "utf-8", "Line 5 of losses.csv"),
        (CLEAN.encode("utf-8-sig") + b"2021-03-26,5,caf\xe9\n", None, "Line 5 of losses.csv"),
        (CLEAN.encode() + b"2021-03-26,5,caf\xe9\n", None, "Line 5 of losses.csv"),
        (CLEAN.replace("Dégâts", "Отменено").encode("cp1251"), None, "Line 2 of losses.csv"),
        (CLEAN.replace("Dégâts", "Отменено").encode() + b"\xe9", None, "Line 5 of losses.csv"),
        (CLEAN.encode("cp1252"), "ascii", "Line 2 of losses.csv is not valid ascii"),
        (CLEAN.replace("Dégâts", "システム障害").encode("cp932"), None, "Line 2 of losses.csv"),
        (CLEAN.encode("utf-16-le"), None, "utf-16-le"),
    ],
)
def test_undecodable_text_is_refused_whatever_a_detector_guesses(
    content, encoding, cause, guess, refusal, monkeypatch
):
    monkeypatch.setattr("bs4.dammit._chardet_dammit", lambda raw: guess)
    message = refusal(content, encoding=encoding)
    assert cause in message
    assert "data.encoding" in message


@pytest.mark.parametrize("amounts", [[100.5, 2000, 30], [*map(Decimal, ["100.500", "2000", "30"])]])
def test_parquet(amounts, tmp_path, read):
    late = pd.to_datetime([f"{day} 23:30" for day, *_ in LOSSES]).tz_localize("America/Lima")
    kinds = pa.array([kind for *_, kind in LOSSES]).dictionary_encode()
    table = pa.table({"date": late, "amount": amounts, "event type": kinds, "tags": [[1], [], [2]]})
    pq.write_table(table, tmp_path / "named-wrongly.csv")
    assert losses(read(tmp_path / "named-wrongly.csv")) == LOSSES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\ufeff \n\n", "is empty"),
        (HEADER, "no rows"),
        ("".join(BODY), "Add a header"),
        ("Dear colleague\nPlease find the losses attached\n", "not a table"),
        (b"%PDF-1.7", "a PDF"),
        (bytes(range(256)) * 4, "binary"),
        ("<html><table></table></html>", "HTML"),
        ('[{"date": "2021-01-15", "amount": 1}', "JSON"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
        (CLEAN.replace("Dégâts", '"Open'), "Line 2 of losses.csv opens a quotation mark"),
        (CLEAN.replace("Dégâts", '"Open').replace("0,ET2", '0,12"'), "quotation mark"),
        ("".join(BODY) + CLEAN, "looks like data"),
        ("a,b\nx,y\n", "data.columns.date"),
    ],
)
def test_unusable_file(content, cause, refusal):
    assert cause in refusal(content)


def test_missing_file_and_folder(tmp_path, refusal):
    assert "does not exist" in refusal(tmp_path / "absent.csv")
    assert "not a file" in refusal(tmp_path)


@pytest.mark.parametrize("measure", ["rows", "columns", "cells", "bytes"])
def test_size_limits(measure, monkeypatch, tmp_path, refusal):
    monkeypatch.setitem(LIMITS, measure, 2)
    pd.DataFrame(GRID[1:], columns=GRID[0]).to_parquet(tmp_path / "losses.parquet")
    for file in (CLEAN, tmp_path / "losses.parquet"):
        assert f"{measure}, where the limit is 2" in refusal(file)


def test_parquet_with_invalid_text(tmp_path, refusal):
    labels = pa.array([b"caf\xe9"]).view(pa.string())
    table = pa.table({"date": ["2021-01-15"], "amount": [1.5], "event type": labels})
    pq.write_table(table, tmp_path / "losses.parquet")
    assert "damaged" in refusal(tmp_path / "losses.parquet")


def test_typed_columns_are_not_parsed(read, monkeypatch):
    for parser in ("numbers._Spelling.of", "dates._distinct"):
        monkeypatch.setattr(f"oprisk_lib.reading.{parser}", None)
    dates = pd.to_datetime(["2021-01-15 23:30", "2021-02-20 00:00", None])
    frame = pd.DataFrame(
        {"date": dates, "gross": [0.1 + 0.2, 1250.0, 7.0], "recovery": [0, 250, 0]}
    )
    history = read(frame, bad_rows="exclude")
    assert [loss[:2] for loss in losses(history)] == [
        ("2021-01-15", 0.1 + 0.2),
        ("2021-02-20", 1000),
    ]
    assert history.bad_rows["problem"].tolist() == ["no date"]


@pytest.mark.parametrize(
    ("heading", "parts", "numbers"),
    [
        ("Quarter", ["Quarter 1", "Qtr 2", "4. Quartal"], [1, 2, 4]),
        ("Month", ["1M", "10M", "Month 12"], [1, 10, 12]),
    ],
)
def test_a_numbered_part_of_the_year_is_joined_to_its_year(heading, parts, numbers, read):
    rows = "".join(f"2021,{part},100\n" for part in parts)
    dates = read(f"Year,{heading},Loss\n{rows}").events["date"].dt
    assert getattr(dates, heading.lower()).tolist() == numbers
