"""Workbooks give the losses of the clean file, or a message that names the cause."""

import datetime as dt
import zipfile

import pandas as pd
import pytest
import xlsxwriter
import xlwt
from loss_files import GRID, LOSSES, losses

from oprisk_lib.reading.table import LIMITS


def test_xlsx_under_a_title(workbook, read):
    grid = [["Losses"], [], *([None, *row] for row in GRID), [None, "Total", 2130.5]]
    assert losses(read(workbook(Losses=grid))) == LOSSES


def test_ods(tmp_path, read):
    frame = pd.DataFrame(GRID[1:], columns=GRID[0])
    frame.to_excel(tmp_path / "book.ods", index=False, engine="odf")
    assert "content.xml" in zipfile.ZipFile(tmp_path / "book.ods").namelist()
    assert losses(read(tmp_path / "book.ods")) == LOSSES


def test_xls(tmp_path, read):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Losses")
    for number, row in enumerate(GRID):
        for position, cell in enumerate(row):
            form = "dd/mm/yyyy" if isinstance(cell, dt.date) else "General"
            sheet.write(number, position, cell, xlwt.easyxf(num_format_str=form))
    book.save(tmp_path / "book.xls")
    assert losses(read(tmp_path / "book.xls")) == LOSSES


def test_stored_numbers_ignore_the_decimal_mark(workbook, read):
    book = workbook(A=[GRID[0][:2], ["2021-01-15", 1.125], ["2021-01-16", "1.250,5"]])
    assert read(book).events["amount"].tolist() == [1.125, 1250.5]


def test_an_error_cell_is_not_a_blank(tmp_path, refusal):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([["date", "gross", "recovery"], *[["2021-01-15", 9, 1]] * 2]):
            sheet.write_row(number, 0, row)
        sheet.write_formula("C3", "=1/0", None, "#DIV/0!")
    assert "line 3, column 'recovery': '#DIV/0!'" in refusal(tmp_path / "book.xlsx")


def test_an_error_cell_of_an_xls(tmp_path, read):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Losses")
    for number, row in enumerate([["date", "gross", "recovery"], *[["2021-01-15", 9]] * 4]):
        for position, cell in enumerate(row):
            sheet.write(number, position, cell)
    sheet.write(1, 2, 1)
    sheet.row(2).set_cell_error(2, "#REF!")
    sheet.write(3, 2, xlwt.Formula("1/0"))
    path = tmp_path / "book.xls"
    book.save(path)
    empty_result, error = b"\x03\0\0\0\0\0\xff\xff", b"\x02\0\x07\0\0\0\xff\xff"
    path.write_bytes(path.read_bytes().replace(empty_result, error))
    history = read(path, bad_rows="exclude")
    assert history.bad_rows[["line", "value"]].to_numpy().tolist() == [[3, "#REF!"], [4, "#DIV/0!"]]
    assert history.events["amount"].tolist() == [8, 9]


def test_an_error_cell_of_an_ods(tmp_path, refusal):
    frame = pd.DataFrame({"date": "2021-01-15", "gross": 9, "recovery": [1, "#REF!"]})
    frame.to_excel(tmp_path / "plain.ods", index=False, engine="odf")
    error = b'office:string-value="" calcext:value-type="error"'
    with (
        zipfile.ZipFile(tmp_path / "plain.ods") as plain,
        zipfile.ZipFile(tmp_path / "book.ods", "w") as book,
    ):
        for name in plain.namelist():
            book.writestr(name, plain.read(name).replace(b'office:string-value="#REF!"', error))
        assert error in book.read("content.xml")
    assert "line 3, column 'recovery': '#REF!'" in refusal(tmp_path / "book.ods")


@pytest.mark.parametrize(("unit", "day"), [("D", "2021-02-15"), ("Q", "2021-01-01")])
def test_periods_in_parquet(unit, day, tmp_path, read):
    frame = pd.DataFrame({"date": pd.PeriodIndex(["2021-02-15"], freq=unit), "loss": 5})
    frame.to_parquet(tmp_path / "losses.parquet")
    assert read(tmp_path / "losses.parquet").summary()["first_date"] == day


def test_rates_and_summaries_are_not_the_losses(workbook, read, findings):
    day = dt.date(2021, 1, 31)
    rates, summary = [["Date", "USD"], [day, 1.1]], [["Month", "Total loss"], [day, 100.5]]
    history = read(workbook(FX=rates, Summary=summary, Data=GRID))
    assert losses(history) == LOSSES
    assert "'FX' and 'Summary'" in findings(history)["other-sheets"].message
    by_year = workbook(FX=rates, Data=[["Year", "Loss"], [2020, 5]])
    assert read(by_year).events["amount"].tolist() == [5]


def test_the_sheet_of_events_is_found(workbook, read):
    summary = [["Year", "Total loss"], [2021, 2130.5]]
    book = workbook(Notes=[["Read me"]], Summary=summary, Data=GRID, Old=GRID[:2], hidden=["Old"])
    assert losses(read(book)) == LOSSES


def test_competing_sheets(workbook, read, refusal):
    assert "data.sheet" in refusal(workbook(Total=GRID, January=GRID[:2]))
    book = workbook(**{"2020": GRID[:2], "2021": [GRID[0], *GRID[2:]]})
    assert "data.sheet" in refusal(book)
    assert "'2020' and '2021'" in refusal(book, sheet="Losses")
    assert losses(read(book, sheet=2021)) == losses(read(book, sheet=2)) == LOSSES[1:]
    assert losses(read(book, sheet=[2020, 2021])) == LOSSES
    assert "twice" in refusal(book, sheet=[2020, 1])


def test_a_workbook_is_measured_before_it_is_unpacked(monkeypatch, workbook, refusal):
    book = workbook(A=GRID)
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 2_000_000)
    monkeypatch.setitem(LIMITS, "bytes when unpacked", 1_000_000)
    assert "when unpacked" in refusal(book)


def test_a_cell_in_the_far_corner_does_not_exhaust_memory(tmp_path, refusal):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx", {"constant_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "date")
        sheet.write("XFD100000", 1)
    assert "1,638,400,000 cells" in refusal(tmp_path / "book.xlsx")


def test_repeated_cells_of_an_ods_are_counted_before_they_are_made(tmp_path, refusal):
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as archive:
        archive.writestr(
            "content.xml",
            '<table:table><table:table-row table:number-rows-repeated="100000"><table:table-cell '
            'table:number-columns-repeated="900" office:value="1"/></table:table-row>',
        )
    assert "90,000,000 cells" in refusal(tmp_path / "book.ods")
