"""What a file says beside its dates and amounts is applied, or stops the reading by name."""

import datetime as dt
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from odf import opendocument, table, text
from typer.testing import CliRunner

from oprisk_lib import LDA, read_losses
from oprisk_lib.cli import app
from oprisk_lib.data.describe import by_year
from oprisk_lib.model.study import is_study
from oprisk_lib.reading.table import ADJUSTMENT

DAYS = ["2021-03-15", "2021-06-22", "2022-02-14", "2022-07-19"]
AMOUNTS = [1200.5, 3400, 560.25, 78000]
TOTAL = sum(AMOUNTS)


def file_of(header, *columns, amounts=AMOUNTS, days=DAYS):
    rows = zip(days, amounts, *columns, strict=True)
    return header + "\n" + "".join(";".join(map(str, row)) + "\n" for row in rows)


def xlsx(rows, formats=(), merged=(), hidden=(), **options):
    with xlsxwriter.Workbook(content := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        for cells in merged:
            sheet.merge_range(cells, "")
        for number, row in enumerate(rows):
            for position, cell in enumerate(row):
                style = book.add_format({"num_format": dict(formats).get((number, position), "")})
                sheet.write(number, position, cell, style)
        for row in hidden:
            sheet.set_row(row, options={"hidden": True})
    return content.getvalue()


def grid(header, *columns):
    return [header.split(";"), *map(list, zip(DAYS, AMOUNTS, *columns, strict=True))]


def down(column, *formats):
    return {(row, column): one for row, one in enumerate(formats, 1)}


def total(history):
    return history.events["amount"].sum()


IDS = ["A", "A", "B", "C"]
LONG = [4410000000000000 + n for n in (0, 0, 10, 10)]
YEARLY = ["2021-02-01", "2021-05-11", "2021-09-21", "2022-01-13", "2022-04-14", "2022-08-15"]
# The file; the doubt; and a setting that settles it, with the total that is then right.
AMBIGUITIES = [
    (
        file_of("Datum;Betrag;Dublette", ["", "ja", "nein", ""]),
        "marked-rows",
        {"exclude": {"Dublette": "ja"}},
        TOTAL - 3400,
    ),
    (
        file_of("date;loss;Status", ["Open", "Cancelled", "Closed", "Open"]),
        "marked-rows",
        {"exclude": {"Status": "Cancelled"}},
        TOTAL - 3400,
    ),
    (
        file_of("date;loss;Duplicate of", ["", "", "", "E7"]),
        "marked-rows",
        {"exclude": {"Duplicate of": "E7"}},
        TOTAL - 78000,
    ),
    (
        file_of("date;Severity;Penalty", [5, 6, 7, 8]),
        "amount-in-doubt",
        {"columns": {"amount": "Penalty"}},
        26,
    ),
    (
        file_of("date;Value;Paid (GBP)", [5, 6, 7, 8]),
        "amount-in-doubt",
        {"columns": {"amount": "Paid (GBP)"}},
        26,
    ),
    (file_of("Datum;Verlust;Anzahl Schäden", [1, 4, 2, 9]), "rows-are-sums", None, None),
    (file_of("date;amount;# of events", [1, 4, 2, 9]), "rows-are-sums", None, None),
    (file_of("Year;Loss;N", [3, 4, 2, 9], days=range(2018, 2022)), "rows-are-sums", None, None),
    (
        file_of("date;Loss to date;Case no", IDS),
        "running-totals",
        {"postings": "totals"},
        TOTAL - 1200.5,
    ),
    (
        file_of("date;Loss;Event id;As at", IDS, [2023, 2022, 2022, 2022], days=[DAYS[0]] * 4),
        "running-totals",
        {"postings": "totals"},
        TOTAL - 3400,
    ),
    (
        file_of(
            "date;Loss;Incident number",
            ["OR-1", "OR-2", "OR-3"] * 2,
            amounts=range(1, 7),
            days=YEARLY,
        ),
        "ids-restart",
        {"columns": {"event_id": False}},
        21,
    ),
    (file_of("date;Loss;Event id", LONG), "ids-rounded", {"columns": {"event_id": False}}, TOTAL),
    (
        file_of("date;Loss;Event id", ["#REF!", "#REF!", "B", "C"]),
        "error-cells",
        {"columns": {"event_id": False}},
        TOTAL,
    ),
    (
        file_of("date;Gross;Recovery", ["#N/A", 0, 0, 1]),
        "error-cells",
        {"columns": {"recovery": False}},
        TOTAL,
    ),
    (
        file_of("date;Gross;Recovery rate", [0, 0, 0, 50]),
        "percentages",
        {"columns": {"recovery": "Recovery rate"}},
        TOTAL - 39000,
    ),
    (
        file_of("date;Loss;Exponent", [0, 0, 3, 0]),
        "mixed-scales",
        {"columns": {"scale": "Exponent"}},
        TOTAL + 999 * 560.25,
    ),
    (
        file_of("date;Loss;Multiplier", [1, 1, 1000, 1]),
        "mixed-scales",
        {"columns": {"scale": "Multiplier"}},
        TOTAL + 999 * 560.25,
    ),
    (file_of("date;Gross (EUR m);Recovery (EUR k)", [0, 0, 0, 1]), "mixed-scales", None, None),
    (
        xlsx(grid("date;loss"), down(1, *["[$€-407]#,##0"] * 3, '#,##0 "CHF"')),
        "currency-shown",
        {"currency": "EUR", "fixed_rates": {"CHF": 0.5}},
        TOTAL - 39000,
    ),
    (
        file_of("date;loss", days=[22354, 22453, 22690, 22845]),
        "day-numbers",
        {"day_zero": "1960-01-01"},
        TOTAL,
    ),
    (
        file_of("Year;loss", days=["2007-08", "2008-09", "2009-10", "2010-11"]),
        "year-end-unknown",
        {"year_end": 6},
        TOTAL,
    ),
]


@pytest.mark.parametrize(
    ("file", "doubt", "settings", "right"), AMBIGUITIES, ids=[d[1] for d in AMBIGUITIES]
)
def test_an_ambiguity_stops_a_study_and_has_a_way_out(
    file, doubt, settings, right, read, refusal, findings
):
    message = refusal(file)
    assert f"data.accept to [{doubt}]" in message
    assert findings(read(file, accept="all"))[doubt].level == "serious"
    assert findings(read(file, accept=doubt))[doubt].level == "note"
    if settings:
        assert f"data.{next(iter(settings))}" in message
        assert total(read(file, **settings)) == pytest.approx(right)


@pytest.mark.parametrize(
    "file",
    [
        file_of("date;loss;Cause", ["Duplicate", "Duplicate payment", "Fraud", "Void"]),
        file_of("date;loss;is_duplicate", ["no", "no", "", "0"]),
        file_of("date;loss;Number of claims", [1, 40, 2, 9]),
        file_of("date;loss;Event number", [1, 2, 3, 4]),
        file_of("date;Loss to date;Event id", "ABCD"),
        file_of("date;Amount;Turnover (EUR)", [5, 6, 7, 8]),
        file_of("date;loss;Sex", "MFMM"),
        file_of("date;loss;Business unit", ["K", "M", "Cards", "Loans"]),
        file_of("Losses over EUR 10,000 or 1 million yen, Annex K (dd.mm.yyyy)\ndate;loss"),
        xlsx(grid("date;loss"), down(1, *['#,##0.0,"k"'] * 4)),
        xlsx(grid("date;Loss (CHF)"), down(1, *["$#,##0"] * 4)),
    ],
    ids=range(11),
)
def test_an_innocent_file_raises_nothing(file, read, findings):
    history = read(file)
    assert (total(history), list(findings(history))) == (TOTAL, ["window-inferred"])
    assert ADJUSTMENT not in dict(history.reading)


def test_later_postings_are_no_new_numbering(read):
    rng = np.random.default_rng(3)
    for share in (0.1, 0.5, 1):
        first = np.sort(rng.integers(0, 1800, 200))
        again = np.flatnonzero(rng.random(200) < share)
        days = np.append(first, first[again] + rng.integers(1, 500, len(again)))
        ids = np.append(np.arange(200), again) + 1
        frame = pd.DataFrame({"date": np.datetime64("2015-01-01") + days, "Event no": ids})
        file = frame.assign(loss=5).sort_values("date").to_csv(index=False)
        assert len(read(file).events) == 200


def test_an_unknown_ambiguity_is_refused(read):
    with pytest.raises(ValueError, match="Did you mean 'marked-rows'"):
        read(file_of("date;loss"), accept=["marked_row"])


@pytest.mark.parametrize(
    ("file", "right"),
    [
        (file_of(";Loss;Recovery;\nDate;Gross;Direct;Insurance", [1] * 4, [9] * 4), TOTAL - 4),
        (file_of("Date;Loss;Recovery;\n;Gross;Direct;Insurance", [1] * 4, [9] * 4), TOTAL - 4),
        (file_of(";;Expected\nDate;Gross loss;Recovery", [9] * 4), TOTAL),
        (file_of("Tag;Summe\ntt.mm.jjjj;EUR"), TOTAL),
        (file_of("date;Gross loss;Gastos de recuperación", [9] * 4), TOTAL),
        (file_of("date;Gross loss;Costs recovered", [1] * 4), TOTAL - 4),
        (file_of("date;Gross loss;Recovery", ["0%", "50 %", "", "10%"]), TOTAL - 9500),
        (file_of("date;loss;Claim ref", ["A-1", 55, 56, "A-4"]), TOTAL),
        (file_of("date;loss;Unit", ["thousand", "", "million", ""], amounts=[1, 2, 3, 4]), 3001006),
        (file_of("date;loss", amounts=["1,5 Mio. €", "€350k", "2 bn EUR", "7 €"]), 2001850007),
        (xlsx(grid("date;loss"), down(1, '0.0"k"', "", "", "")), TOTAL + 999 * 1200.5),
        (file_of("date;loss") + "Mittelwert;20790.19\nMax.;78000\n", TOTAL),
        (file_of("date;loss;note", ["", "", "", "x"]).replace(";\n", "\n"), TOTAL),
        (file_of("date;gross;recovery", ["", "", "", 5]).replace(";\n", "\n"), TOTAL - 5),
    ],
    ids=range(14),
)
def test_what_is_plain_is_applied(file, right, read):
    assert total(read(file)) == pytest.approx(right)


@pytest.mark.parametrize(
    "file",
    [
        file_of("Beträge in TEUR\ndate;loss"),
        file_of("Losses (x 1,000)\ndate;loss"),
        file_of("date;loss\n;€000"),
        file_of("date;Loss, mln"),
        file_of("date;loss;Unit", ["EUR m"] * 4),
        file_of("date;loss") + "Note: figures are in millions\n",
        xlsx(grid("date;loss"), down(1, *['0.0"m"'] * 4)),
    ],
    ids=range(7),
)
def test_one_scale_for_the_file_is_reported_and_not_applied(file, read, findings):
    history = read(file)
    assert (total(history), findings(history)["amounts-in-multiples"].level) == (TOTAL, "warning")


def test_a_title_in_another_currency(read, refusal):
    file = file_of("All amounts in USD\ndate;loss")
    assert "USD" in refusal(file, currency="EUR")
    assert total(read(file, currency="EUR", fixed_rates={"USD": 0.5})) == TOTAL / 2


def test_titles_of_groups_are_a_column(read):
    rows = file_of("date;loss").splitlines()
    lines = [rows[0], "Retail Banking", *rows[1:3], ";4600.5", "Corporate Finance", *rows[3:]]
    history = read("\n".join([*lines, ";78560.25", f";{TOTAL}", ""]))
    assert list(history.events["business_line"].str[:3]) == ["Ret", "Ret", "Cor", "Cor"]
    assert history.excluded == {"group_title": 2, "total_row": 3}


def test_a_file_without_a_header(read, refusal):
    file = file_of("")
    assert "data.header_line to 0" in refusal(file)
    assert total(read(file, header_line=0)) == TOTAL


def test_a_last_row_that_was_cut_off(refusal):
    assert "'2 fields'" in refusal(file_of("date;loss;note", "abcd")[:-5])
    assert "'1 field'" in refusal("date,gross,recovery\n2021-01-15\n2021-01-16,9,1\n2021-01-17,9")


def test_merged_ids_make_one_loss_and_a_merged_amount_counts_once(read):
    rows = grid("date;loss;Event id", ["A", None, None, "B"])
    assert list(read(xlsx(rows, merged=["C2:C4"])).events["amount"]) == [5160.75, 78000]
    rows[2][1] = None
    assert list(read(xlsx(rows, merged=["C2:C4", "B2:B3"])).events["amount"]) == [1760.75, 78000]


def xls():
    book = xlwt.Workbook()
    book.dates_1904 = True
    sheet = book.add_sheet("Losses")
    for position, name in enumerate(["date", "gross", "recovery", "Event id"]):
        sheet.write(0, position, name)
    for row in (1, 2):
        sheet.write(row, 0, 42808)
        sheet.write(row, 1, 100)
        sheet.write(row, 2, 0.25, xlwt.easyxf(num_format_str="0%"))
    sheet.write_merge(1, 2, 3, 3, "A")
    sheet.row(2).hidden = True
    book.save(content := io.BytesIO())
    return content.getvalue()


def ods():
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Losses")
    book.spreadsheet.addElement(sheet)

    def label(words, **more):
        cell = table.TableCell(valuetype="string", **more)
        cell.addElement(text.P(text=words))
        return cell

    rows = [[label(name) for name in ("date", "gross", "recovery", "Event id")]]
    for last in (label("A", numberrowsspanned=2), table.CoveredTableCell()):
        amounts = [("float", 100), ("percentage", 0.25)]
        cells = [table.TableCell(valuetype=kind, value=value) for kind, value in amounts]
        rows.append([label("2021-03-15"), *cells, last])
    for cells, visibility in zip(rows, ["visible", "visible", "filter"], strict=True):
        sheet.addElement(row := table.TableRow(visibility=visibility))
        for cell in cells:
            row.addElement(cell)
    book.write(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("make", [xls, ods])
def test_older_workbooks_show_the_same(make, read, findings):
    history = read(make())
    assert (list(history.events["amount"]), history.summary()["first_date"]) == ([150], DAYS[0])
    assert "1 row of its 2: 3" in findings(history)["hidden-rows"].message


FRAME = pd.DataFrame({"date": pd.to_datetime(DAYS), "amount": AMOUNTS})
RECORDS = [{"date": day, "amount": amount} for day, amount in zip(DAYS, AMOUNTS, strict=True)]
JSON_FORMS = {
    **{
        orient: FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("records", "split", "columns", "index", "table")
    },
    "lines": "\n".join(map(json.dumps, RECORDS)),
    "wrapped": json.dumps({"count": 4, "data": {"items": RECORDS}}),
    "nested": json.dumps(
        [{"date": one["date"], "loss": {"gross": one["amount"]}} for one in RECORDS]
    ),
    "lists": json.dumps({"date": DAYS, "amount": AMOUNTS}),
    "milliseconds": json.dumps(
        {"date": [d.value // 10**6 for d in FRAME["date"]], "amount": AMOUNTS}
    ),
}


@pytest.mark.parametrize("form", JSON_FORMS)
def test_json(form, write, read):
    path = write(JSON_FORMS[form], "export.json")
    assert not is_study(path)
    assert read(path).events[["date", "amount"]].to_numpy().tolist() == FRAME.to_numpy().tolist()


def test_json_with_several_lists_and_a_study_in_json(write, read, refusal):
    file = json.dumps({"losses": RECORDS, "drafts": RECORDS[:1]})
    assert "data.sheet" in refusal(file)
    assert total(read(file, sheet="losses")) == TOTAL
    study = {"data": {"threshold": [{"amount": 5}], "file": "a.csv"}}
    assert is_study(write(json.dumps(study), "study.json"))


def test_an_archive_of_one_table(read, refusal):
    def packed(*names):
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            for name in names:
                archive.writestr(name, file_of("date;loss"))
        return content.getvalue()

    assert total(read(packed("losses.csv", "readme.txt"))) == TOTAL
    assert "'a.csv' and 'b.csv'" in refusal(packed("a.csv", "b.csv"))


def test_years_that_come_first(read, refusal):
    file = file_of("date;loss", days=[day[2:] for day in DAYS])
    assert "data.yearfirst to true if the first of these is 2021-03-15" in refusal(file)
    for content in (file, file.replace("-", "")):
        assert read(content, yearfirst=True).summary()["last_date"] == DAYS[-1]


@pytest.mark.parametrize("years", [["2019/20", "2020/21"], ["FY20", "FY 2021"], ["19/20", "20/21"]])
def test_named_financial_years(years, read, refusal):
    file = file_of("Year;loss", days=years * 2)
    assert "data.year_end" in refusal(file)
    history = read(file, year_end=9)
    assert (history.start, history.end) == (dt.date(2019, 10, 1), dt.date(2021, 9, 30))


def booked(frequency, seed=1):
    """Ten years of synthetic losses, each moved to the date that opens or closes its period."""
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2012-04-01") + pd.to_timedelta(rng.integers(0, 3652, 600), "D")
    closing = pd.date_range("2012-04-01", "2022-04-30", freq=frequency)
    opens = closing[0].day < 6
    at = closing.searchsorted(days, "right") - 1 if opens else closing.searchsorted(days)
    dates = closing[at.clip(0, len(closing) - 1)]
    return pd.DataFrame({"date": dates, "amount": rng.lognormal(8, 1, len(days))})


@pytest.mark.parametrize(
    ("frequency", "period", "start"),
    [
        ("YE-MAR", "year", "2012-04-01"),
        ("BYE-MAR", "year", "2012-04-01"),
        ("YS-APR", "year", "2012-04-01"),
        ("2QE-JUN", "year", "2012-01-01"),
        ("QE-JAN", "quarter", "2012-02-01"),
        ("BQE", "quarter", "2012-04-01"),
        ("BME", "month", "2012-04-01"),
        ("BMS", "month", "2012-04-01"),
    ],
)
def test_dates_that_close_a_period(frequency, period, start, read):
    file = booked(frequency).to_csv(index=False)
    history = read(file)
    assert (history.finest_period, str(history.start)) == (period, start)
    assert read(file, dated_to="day").finest_period == "day"


def test_financial_year_ends_give_the_capital_of_calendar_ones():
    march = booked("YE-MAR")
    december = march.assign(date=march["date"] - pd.offsets.YearEnd())
    choices = {"severity": {"force": "lognormal", "reason": "Known"}}
    losses = [read_losses(table) for table in (march, december)]
    capitals = [LDA(one, **choices).fit().capital().car for one in losses]
    assert capitals[0] == pytest.approx(capitals[1], rel=1e-3)
    assert by_year(losses[0])["complete"].tolist() == [True] * 10


@pytest.mark.parametrize("name", ["Business line", "Event id"])
def test_a_label_too_long_to_print(name, refusal):
    message = refusal(file_of(f"date;loss;{name}", ["a", "x" * 100_000, "c", "d"]))
    assert "Line 3" in message
    assert "100,000 characters, where the limit is 2,000" in message


def test_check_lists_the_ignored_columns(write):
    path = write(file_of("date;loss;Owner;Site", "abcd", "wxyz"))
    shown = CliRunner().invoke(app, ["check", str(path), "--json", "--set", "data.exclude.Site=w"])
    assert json.loads(shown.stdout)["ignored_columns"] == ["Owner"]
    assert "Owner, Site" in CliRunner().invoke(app, ["check", str(path)]).stdout


GROSS = "Date;Gross loss;"


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date;Amount;Class", "BMMB"),
        ("Date;Amount;Business unit", "BMMB"),
        ("Date;Amount;Units", "1361"),
        ("Date;Amount;Unit no", "3693"),
        ("Date;Amount;Number of related events", "0201"),
        ("Date;Total loss;Number", "1234"),
        ("Date;Amount;Repeat event", "YNNY"),
        ("Date;Amount;Card cancelled", "YNNY"),
        ("Date;Amount;Trade status", ["Cancelled", "Settled"] * 2),
        ("Date;Amount;As of", ["2023-01-31"] * 4),
        (f"{GROSS}Recovery probability %", [10, 50, 10, 0]),
        (f"{GROSS}Recovery agent commission", "5555"),
        (";Loss and recovery report;\nDate;Amount;Branch", "NSNS"),
    ],
)
def test_a_column_or_title_that_changes_nothing(header, cells, read):
    assert read(file_of(header, cells)).events["amount"].tolist() == AMOUNTS


@pytest.mark.parametrize("title", ["Entity:;Acme Insurance;", ";;Acme Insurance Group"])
def test_an_insurer_in_the_title_leaves_recoveries_as_they_are(title, read):
    history = read(file_of(f"{title}\n{GROSS}Recovery", "5555"))
    assert history.events["amount"].sum() == TOTAL - 20


@pytest.mark.parametrize(
    ("file", "remedy"),
    [
        (file_of("Date;Amount;Code", "KMKK"), "data.columns.scale"),
        (file_of("Date;Amount;Facteur", [1, 1000] * 2), "data.columns.scale"),
        (file_of(f"{GROSS}Recovery", [0, 0.25, 0.5, 1]), "add % to its heading"),
        (file_of("Date;Amount", days=["210315", "210607"] * 2), "data.yearfirst"),
        ('[{"date": "\\ud800", "amount": 1}]', "data.file"),
        ('[{"date": "2021-01-01", "amount": 1e99999999999999999999}]', "data.file"),
        ('{"columns": true}', "data.file"),
        ('date,amount\n"2021-01-01,5\n2021-01-02,5\n', "pandas"),
    ],
)
def test_a_refusal_shows_the_way_out(file, remedy, refusal):
    assert remedy in refusal(file)


@pytest.mark.parametrize(
    "header", ["Valores em R$ mil\nData;Valor", "Unit: 1,000 EUR\nDate;Loss", "Date;Loss in lakhs"]
)
def test_more_words_for_a_scale(header, read, findings):
    assert "amounts-in-multiples" in findings(read(file_of(header)))


def test_statistics_named_in_another_column_than_the_date(read, refusal):
    file = file_of("Date;Amount;Case", "ABCD") + ";20790.19;Mittelwert\n;4;No. of events\n"
    assert read(file).excluded == {"total_row": 2}
    assert "no date" in refusal(file_of("Date;Amount;Owner", ["Max", "Ann"] * 2) + ";70;Max\n")


def test_numbers_restart_by_branch_but_not_with_one_late_posting(read, refusal):
    days = pd.date_range("2021-01-11", periods=6, freq="17D").date
    header, amounts = "Date;Loss;Event No;Branch", range(1, 7)
    twice = file_of(header, "112233", "NS" * 3, amounts=amounts, days=days)
    assert "start again" in refusal(twice)
    late = file_of(header, "123451", "N" * 6, amounts=amounts, days=days)
    assert len(read(late).events) == 5


def test_financial_years_that_are_no_months_always_ask_for_their_end(refusal):
    assert "data.year_end" in refusal(file_of("Year;Loss", days=["2019-2020", "2020-2021"] * 2))


def test_last_fridays_stand_for_months(read):
    days = pd.date_range("2021-01-01", periods=24, freq=pd.offsets.LastWeekOfMonth(weekday=4)).date
    assert read(file_of("Date;Loss", amounts=range(1, 25), days=days)).finest_period == "month"


def test_two_kinds_of_krone_in_formats(refusal):
    rows = [["Date", "Loss"], *zip(DAYS, AMOUNTS, strict=True)]
    file = xlsx(rows, {(1, 1): "0 [$kr-41D]", (2, 1): "0 [$kr-414]"})
    assert "NOK and SEK" in refusal(file)


def test_a_rate_that_may_be_inverted_or_for_a_hundred(refusal):
    file = file_of("Date;Loss;Currency", ["JPY"] * 4)
    message = refusal(file, currency="DKK", fixed_rates={"JPY": 5.7})
    assert "upside down" in message
    assert "several units" in message


def test_a_report_for_the_year_to_date_holds_postings(read):
    file = file_of("Year-to-date report\nDate;Loss;Event ID", "AABC")
    assert read(file).events["amount"].sum() == TOTAL


@pytest.mark.parametrize("heading", ["Real loss", "Loss (real)", "Perte en euros 2022"])
def test_amounts_in_constant_money_are_not_indexed_again(heading, write, refusal):
    index = {"file": write("year,index\n2021,100\n2022,104\n", "cpi.csv")}
    assert "twice" in refusal(file_of(f"date;{heading}"), price_index=index)


def test_numbers_that_restart_are_found_in_a_long_file(refusal):
    days = np.datetime64("2019-01-01") + np.arange(120_000) * 1095 // 120_000
    frame = pd.DataFrame({"date": days, "loss": 5})
    frame["Event no"] = frame.groupby(frame["date"].dt.year).cumcount() + 1
    assert "ids-restart" in refusal(frame.to_csv(index=False))


def test_a_rows_scale_is_applied_once_and_only_to_money(read, refusal):
    scaled = {"columns": {"scale": "Unit"}}
    file = file_of("date;gross;Unit;Recovery", "KMKK", ["50%", "", "", ""], amounts=[2, 1, 3, 4])
    assert total(read(file, **scaled)) == 1_008_000
    assert "scaled twice" in refusal(file.replace(";1;M", ";1m;M"), **scaled)
    for odd in ("0.001", "-3", "B2"):
        assert f"'{odd}': not a scale" in refusal(file.replace(";M;", f";{odd};"), **scaled)


def test_money_under_a_heading_that_speaks_of_a_rate(read):
    file = file_of("date;gross;Recovery at closing rate", [0, 0, 0, 500])
    assert total(read(file, columns={"recovery": "Recovery at closing rate"})) == TOTAL - 500


@pytest.mark.parametrize(
    "file",
    [xlsx(grid("date;loss"), down(1, *["[$€-407]#,##0"] * 4)), file_of("date;loss;X", ["EUR"] * 4)],
    ids=["shown", "listed"],
)
def test_the_reporting_currency_may_be_given_by_its_number(file, read, findings):
    assert findings(read(file, currency="978")) == findings(read(file, currency="EUR"))
