"""Every form of a file gives the losses of the clean one, or a message that names the cause."""

import datetime as dt
import zipfile
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
import xlwt

from oprisk_lib.reading.table import LIMITS

CLEAN = "date,amount,event type\n2021-01-15,100.5,Dégâts\n2021-02-20,2000,ET2\n2021-03-25,30,ET2\n"
LOSSES = [
    ("2021-01-15", 100.5, "Dégâts"),
    ("2021-02-20", 2000, "External Fraud"),
    ("2021-03-25", 30, "External Fraud"),
]
HEADER, *BODY = CLEAN.splitlines(keepends=True)
GRID = [
    ["date", "amount", "event type"],
    *([dt.date.fromisoformat(day), amount, kind] for day, amount, kind in LOSSES),
]


def losses(history):
    events = history.events
    days = events["date"].dt.strftime("%Y-%m-%d")
    return list(zip(days, events["amount"], events["event_type"], strict=True))


@pytest.fixture
def workbook(tmp_path):
    def workbook(hidden=(), **sheets):
        path = tmp_path / "book.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
            for name, grid in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(grid):
                    sheet.write_row(number, 0, row)
                if name in hidden:
                    sheet.hide()
        return path

    return workbook


FORMS = {
    **{
        encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")
    },
    "utf-16-be with a mark": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "semicolon": CLEAN.replace(",", ";").replace(".", ","),
    "tab": CLEAN.replace(",", "\t"),
    "pipe": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "padding": CLEAN.replace(",", " , "),
    "titles": "Loss report, all entities\nExported,2021-04-01\nRows,3\n\n" + CLEAN,
    "title with familiar words": "Loss amount,Report date\n\n" + CLEAN,
    "group names": "When,What,What\n" + CLEAN,
    "empty rows": HEADER + "\n,,\n  \n".join(BODY) + ",,\n",
    "empty columns": "".join(f",{line.strip().replace(',', ',,')},\n" for line in [HEADER, *BODY]),
    "separator after rows only": HEADER + "".join(BODY).replace("\n", ",\n"),
    "separator after header only": HEADER.replace("\n", ",\n") + "".join(BODY),
    "total": CLEAN + "Total,2130.5,\n",
    "short total": CLEAN + "Grand total:,2130.5\n",
    "total without a label": CLEAN + ",2130.5,\n",
    "total with a date": CLEAN + "2021-03-31,2130.5,TOTAL\n",
    "total on top": HEADER + "Summe,2130.5,\n" + "".join(BODY),
    "subtotals": "".join([HEADER, *BODY[:2], "Subtotal,2100.5,\n", BODY[2], "March total,30,\n"]),
    "footnote": CLEAN + "Total,2130.5,\nSource: risk system, unaudited\n",
    "total in stars": CLEAN + "**Total_general**,2130.5,\n",
    "total by kind": CLEAN + "Total,100.5,Dégâts\nTotal,2030,ET2\nGesamtverlust,2130.5,\n",
    "captions": CLEAN + "Source:,Risk system,\nGenerated on,2021-04-01,\n",
    "rules": HEADER + "----,----,----\n" + "".join(BODY) + "====,====,\nTotal,2130.5,\n",
    "column named after a month": CLEAN.replace("\n", ",\n").replace(",\n", ",Jan 2021\n", 1),
    "repeated header": HEADER + HEADER.join(BODY),
    "code fence": f"```csv\n{CLEAN}```\n",
    "header case": CLEAN.replace("date,amount,event type", " DATE ,Loss_Amount,EventType"),
    "row numbers": "".join(f"{n or ''},{line}" for n, line in enumerate([HEADER, *BODY])),
    "prose": CLEAN.replace(
        "\n", ',"Paid 1,250,000, or so,\nthen 3,000,000, and ""more"""\n'
    ).replace('"Paid 1,250,000, or so,\nthen 3,000,000, and ""more"""', "note", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_form(form, read):
    assert losses(read(FORMS[form])) == LOSSES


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


@pytest.mark.parametrize("guess", [None, "cp932", "latin-1", "utf-16-le"])
@pytest.mark.parametrize(
    ("content", "encoding", "cause"),
    [
        (CLEAN.encode() + b"2021-03-26,5,caf\xe9\n", "utf-8", "Line 5 of losses.csv"),
        (CLEAN.encode("utf-8-sig") + b"2021-03-26,5,caf\xe9\n", None, "Line 5 of losses.csv"),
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


@pytest.mark.parametrize("amounts", [[100.5, 2000, 30], [*map(Decimal, ["100.500", "2000", "30"])]])
def test_parquet(amounts, tmp_path, read):
    late = pd.to_datetime([f"{day} 23:30" for day, *_ in LOSSES]).tz_localize("America/Lima")
    kinds = pa.array([kind for *_, kind in LOSSES]).dictionary_encode()
    table = pa.table({"date": late, "amount": amounts, "event type": kinds, "tags": [[1], [], [2]]})
    pq.write_table(table, tmp_path / "named-wrongly.csv")
    assert losses(read(tmp_path / "named-wrongly.csv")) == LOSSES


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


def test_rival_sheets(workbook, read, refusal):
    assert "data.sheet" in refusal(workbook(Total=GRID, January=GRID[:2]))
    book = workbook(**{"2020": GRID[:2], "2021": [GRID[0], *GRID[2:]]})
    assert "data.sheet" in refusal(book)
    assert "'2020' and '2021'" in refusal(book, sheet="Losses")
    assert losses(read(book, sheet=2021)) == losses(read(book, sheet=2)) == LOSSES[1:]
    assert losses(read(book, sheet=[2020, 2021])) == LOSSES
    assert "twice" in refusal(book, sheet=[2020, 1])


def test_several_files_in_their_own_dialects(write, workbook, read):
    german = write("Betrag;Datum;Ereignistyp\n100,5;15.01.2021;Dégâts\n".encode("cp1252"), "a.csv")
    assert losses(read([workbook(A=[GRID[0], *GRID[2:]]), german])) == LOSSES


def test_a_file_is_not_counted_twice(write, read, refusal, findings):
    first = write(CLEAN, "a.csv")
    assert "twice" in refusal([first, write(CLEAN, "b.csv")])
    overlap = findings(read([first, write(HEADER + BODY[0], "c.csv")]))["duplicate-rows"]
    assert overlap.level == "warning"
    assert "another file" in overlap.message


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


def test_unreadable_rows_keep_their_lines(read, refusal, findings):
    text = (
        'Title\n\ndate,amount,note\n2021-01-15,10,"two\nlines"\n\n2021-01-16,1,250.50,secret\n'
        "2021-01-17,20\nsoon,tbd,secret\n,5,secret\n2021-01-18,,secret\n2021-01-19,30,secret\n"
    )
    history = read(text, bad_rows="exclude")
    assert history.bad_rows[["line", "column", "value", "problem"]].to_numpy().tolist() == [
        [7, "", "4 fields", "a separator too many or too few"],
        [8, "", "2 fields", "a separator too many or too few"],
        [9, "date", "soon", "not a date"],
        [9, "amount", "tbd", "not a number"],
        [10, "date", "", "no date"],
        [11, "amount", "", "no amount"],
    ]
    assert history.excluded == {"bad_row": 5}
    assert findings(history)["bad-rows-excluded"].level == "serious"
    assert "secret" not in str(history.summary())
    assert "note" not in str(history.reading)
    assert all(f"line {line}" in refusal(text) for line in range(7, 12))


def test_a_shifted_row_that_ends_in_nothing_is_not_misread(refusal):
    text = "date,gross,recovery\n2021-01-15,900,\n2021-01-16,1,250,\n2021-01-17,800,\n"
    assert "line 3" in refusal(text)
    assert "line 4" in refusal(text.replace("800", "2,500"))
    assert "line 2" in refusal("date,amount,\n2021-01-15,1,250\n2021-01-16,2,500\n")


def test_a_total_that_differs_is_a_finding(read, findings):
    history = read(CLEAN + "Total,9000,\n")
    assert losses(history) == LOSSES
    assert "2,130.5" in findings(history)["total-row-differs"].message


def test_an_undated_loss_is_not_taken_for_a_total(refusal):
    assert "no date" in refusal(HEADER + ",77,Total outage\n" + "".join(BODY))
    assert "no date" in refusal(CLEAN + ",2130.5,ET2\n")
    assert "no date" in refusal("note,date,amount\na,2021-01-15,1\nTotal outage,,999\n")
    assert "no amount" in refusal(HEADER + ",,Total outage\n" + "".join(BODY))
    assert "not a date" in refusal(HEADER + BODY[0] + "2021-02-30,100.5,Total outage\n" + BODY[1])


def test_a_dated_row_is_no_total_of_one_other(read):
    assert len(read("date,amount,damage\n2021-01-15,9,Partial\n2021-02-15,9,Total\n").events) == 2


@pytest.mark.parametrize("row", [",2130.5,\n", "2021-03-31,2130.5,TOTAL\n"])
def test_a_total_that_could_be_a_loss_is_a_finding(row, read, findings):
    assert "Line 5" in findings(read(CLEAN + row))["total-row-inferred"].message


@pytest.mark.parametrize("row", ["Total,2,3", "Total losses,,4", "Total (2 events),,4"])
def test_a_total_labelled_beside_the_date(row, read):
    history = read(f"note,date,amount\na,2021-01-15,1\nb,2021-01-16,2\n{row}\n")
    assert history.excluded == {"total_row": 1}


def test_nothing_left_says_where_the_rows_went(refusal):
    message = refusal(CLEAN, start="2021-02", threshold=1e6)
    assert "outside the window: 1; under the threshold: 2" in message
    assert "data.threshold" in message


@pytest.mark.parametrize("measure", ["rows", "columns", "cells", "bytes"])
def test_size_limits(measure, monkeypatch, tmp_path, refusal):
    monkeypatch.setitem(LIMITS, measure, 2)
    pd.DataFrame(GRID[1:], columns=GRID[0]).to_parquet(tmp_path / "losses.parquet")
    for file in (CLEAN, tmp_path / "losses.parquet"):
        assert f"{measure}, where the limit is 2" in refusal(file)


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


def test_parquet_with_invalid_text(tmp_path, refusal):
    labels = pa.array([b"caf\xe9"]).view(pa.string())
    table = pa.table({"date": ["2021-01-15"], "amount": [1.5], "event type": labels})
    pq.write_table(table, tmp_path / "losses.parquet")
    assert "damaged" in refusal(tmp_path / "losses.parquet")


def test_a_file_that_ends_where_a_spreadsheet_does(read, findings):
    history = read(HEADER + "\n" * 65_532 + "".join(BODY))
    assert "spreadsheet-row-limit" in findings(history)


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
