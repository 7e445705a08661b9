import datetime as dt
import io
import re

import pandas as pd
import pytest
import xlsxwriter

from oprisk_lib.data.income import RegulatorySettings, read_income
from oprisk_lib.data.income_table import ITEMS, meaning, year_of
from oprisk_lib.data.synthetic import synthetic_income
from oprisk_lib.errors import InputError
from oprisk_lib.files import parse_value
from oprisk_lib.reading.numbers import scales_in
from oprisk_lib.schema import validate

ACROSS = "EUR m,2016,2017,2018\n"
LINES = ACROSS + "Retail banking,10,20,30\nTrading & sales,5,-8,2\n"
GROSS = "Gross income,15,12,32\n"


@pytest.fixture
def income(write):
    def income(text, currency="EUR", **settings):
        file = write(text, "income.csv") if isinstance(text, str) else text
        settings = validate(RegulatorySettings, {"file": file, **settings}, "regulatory")
        return read_income(settings, currency)

    return income


@pytest.mark.parametrize(
    "text",
    [
        LINES,
        LINES + "Total,15,12,32\nSource: finance\n",
        "Income\n\n;31.12.2018;31.12.2017;31.12.2016;Notes\n;T€;T€;T€;\n"
        "Gross income by line;;;;\nPrivatkundengeschäft;30.000,0;20.000;10.000;new\n"
        "Handel;2.000;(8.000);5.000;\n",
        "Code,Description,Unit,FY15,FY16,FY17,FY18,2019 budget\n"
        "10,Gross income: BL3,€bn,,0.01,0.02,0.03,1\n"
        "20,Gross income: BL2,€bn,,0.005,-0.008,0.002,1\n",
        "Year,Retail (€m),Trading (€m),Total (€m)\n2018,30,2,32\n2017,20,-8,12\n2016,10,5,15\n",
        "year,business_line,gross_income_eur_m\n2016.0,RB,10\n2017,RB,20\n2018,RB,30\n"
        "2016,TS,5\n2017,TS,-8\n2018,TS,2\n",
    ],
)
def test_layouts_give_the_same_figures(income, text):
    read = income(text)
    assert read.years == [2016, 2017, 2018]
    assert read.gross.tolist() == pytest.approx([15e6, 12e6, 32e6])
    assert read.by_line == {
        "Trading and Sales": pytest.approx([5e6, -8e6, 2e6]),
        "Retail Banking": pytest.approx([10e6, 20e6, 30e6]),
    }
    assert list(read.missing) == ["business_indicator"]


def test_items_in_any_layout_and_with_negative_expenses(income):
    expected = income(synthetic_income())
    assert expected.missing == {}
    assert expected.items.loc["fee_expense", 2017] == 75.2e6
    table = pd.read_csv(io.StringIO(synthetic_income()), index_col=0).rename_axis("Item")
    table[table.index.str.contains("expense")] *= -1
    long = table.rename_axis(columns="Year").stack().rename("Amount")
    for text in (table.T.rename_axis("Year").to_csv(), long.to_csv()):
        read = income(text, scale="thousands")
        assert read.items.equals(expected.items)
        assert read.lines.equals(expected.lines)
        assert ("Expenses", "written as negative amounts") in read.reading


def test_a_workbook_with_a_cover_and_dates_for_headings(income, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"default_date_format": "dd/mm/yy"}) as book:
        cover, sheet = book.add_worksheet(), book.add_worksheet()
        cover.write_row(0, 0, ["Author", "Version"])
        cover.write_row(1, 0, ["Finance", 2])
        sheet.write(0, 0, "Gross income")
        sheet.write_row(2, 1, ["£'000", *(dt.date(year, 3, 31) for year in (2016, 2017, 2018))])
        sheet.write_row(3, 1, ["Relevant indicator", 1.5, 2, "-"])
    read = income(tmp_path / "a.xlsx", "GBP")
    assert (read.gross.tolist(), read.year_end, read.euro_rate) == ([1500, 2000, 0], 3, None)


def test_an_empty_cell_is_missing_and_not_zero(income):
    read = income(synthetic_income().replace(",75200,", ",,").replace(",12100,", ",n/a,"))
    assert read.missing == {
        "standardised": "agency services for 2017",
        "business_indicator": "fee expense for 2017",
    }
    assert income(ACROSS + GROSS + "Retail brokerage,,,\n").missing["standardised"] == (
        "retail brokerage"
    )


def test_own_labels_are_added_or_ignored(income):
    labels = {"private banking": "BL3", "Staff costs": "ignore", "Treasury": "Unallocated"}
    text = LINES + "Private Banking,1,1,1\nStaff costs,9,9,9\nTreasury,2,2,2\n"
    read = income(text, labels=labels)
    assert read.by_line["Retail Banking"] == [11e6, 21e6, 31e6]
    assert read.gross.tolist() == [18e6, 15e6, 35e6]
    assert ("Not used", "'Staff costs'") in read.reading


def test_the_years_can_be_chosen(income):
    text = "Year,Gross income\n2014/15,1\n2015/16,2\n2016/17,3\n2017/18,4\n"
    read = income(text, scale="units", year_end=6, last_year=2017)
    assert read.gross.to_dict() == {2015: 1, 2016: 2, 2017: 3}


def test_labels():
    assert [meaning(name) for name in ITEMS] == [*map(meaning, ITEMS.values())] == list(ITEMS)
    assert meaning("Less: Fee and commission expenses (EUR '000)") == "fee_expense"
    assert meaning("Net P&L on the trading book") == "trading_book"
    assert meaning("Net interest income") == "ignore"
    assert [meaning(text) for text in ("Non-interest income", "Operating income", "3")] == [
        None
    ] * 3
    assert scales_in("miles de millones") == scales_in("EURbn") == {"billions"}
    assert scales_in("€ 000 000") == scales_in("MEUR") == scales_in("$M") == {"millions"}
    assert year_of("Dec-18") == year_of("12/31/2018") == year_of("31 December 2018") == (2018, 12)
    assert [year_of(text) for text in ("Q4 2018", "H1 2019", "2019F", "Plan 2019")] == [None] * 4


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("Item,2016,2017,2018\n" + GROSS, {}, "Set regulatory.scale"),
        ("Income\nItem,2016,2017,2018\n" + GROSS, {}, "Set regulatory.scale"),
        (f"Item,2016,2017,2018\n{GROSS}Earning assets (bn),1,1,1\n", {}, "Set regulatory.scale"),
        (LINES + "Earning assets (bn),1,1,1\n", {}, "in billions and millions"),
        (LINES, {"scale": "thousands"}, "scale is thousands, but income.csv says millions"),
        (LINES.replace("EUR", "USD"), {}, "amounts in USD. State them in EUR"),
        (LINES.replace("EUR m", "USDm"), {}, "amounts in USD"),
        (LINES, {"euro_rate": 1.1, "currency": None}, "the amounts are in EUR"),
        (LINES + "Intrest income,1,2,3\n", {}, r"\(line 4.*Did you mean 'interest_income'"),
        (LINES + ",1,2,3\n", {}, r"figures with no label \(line 4"),
        (LINES, {"labels": {"Wealth": "BL7"}}, "names 'wealth', under which"),
        (LINES, {"labels": {"Retail banking": "shops"}}, "'shops' is no item or line"),
        (LINES + "Retail,1,2,3\n", {}, "'Retail' twice for 2016: at line 2"),
        (LINES + "Gross income,15,12,40\n", {}, "add up to 32 for 2018, but gross income is 40"),
        (LINES + "Fee income,1,two,3\n", {}, "line 4, column '2017': 'two': not a number"),
        (LINES + "Fee income,1,2,000,3\n", {}, "line 4: '5 fields'"),
        (LINES + "Fee income,1,-2,3\n", {}, "'Fee income' is negative"),
        (LINES + "Fee expense,1,-2,3\n", {}, "Write all expenses with one sign"),
        (ACROSS + "Fee income,1,2,3\n", {}, "allows no formula. Add gross income"),
        (ACROSS + "Gross income,1.500,1.600,1.700\n", {}, "Set regulatory.decimal"),
        (LINES.replace("2016", "2015"), {}, "three years in a row, ending in 2018"),
        (LINES.replace("2018", "2018F"), {}, "Not read as years: '2018F'"),
        ("EUR m,2015/16,2016/17,2017/18\n" + GROSS, {}, "Set regulatory.year_end"),
        ("EUR m,31/12/2016,31/12/2017,30/06/2018\n" + GROSS, {}, "end in different months"),
        ("Year,Gross income\n2016,1\n2017,2\nQ1 2018,3\n", {}, "line 4.*not a year"),
        ("Year,Item,Amount\n2016,GI,#REF!\n2017,GI,2\n", {}, "line 2, column 'Amount'"),
        ("Item,Amount\nGross income,1\n", {}, "has no years"),
        ("Year,Line,Fee income,Gross income\n2016,Retail,1,2\n", {}, "needs one column"),
    ],
)
def test_a_fault_is_refused_by_name(income, text, settings, message):
    with pytest.raises(InputError, match=message):
        income(text, **settings)


@pytest.mark.parametrize("label", ["", "Owner's dues", "Dues " * 20])
def test_the_entry_offered_for_an_unknown_label_settles_it(income, label):
    text = LINES + f"{label},1,2,3\n"
    with pytest.raises(InputError) as error:
        income(text)
    entry = re.search(r"\{.*: ignore\}", str(error.value))[0]
    assert "''" not in str(error.value)
    assert list(income(text, labels=parse_value(entry)).gross) == [15e6, 12e6, 32e6]


@pytest.mark.parametrize("corner", ["Year ended December 31", "Year ended June 30", "As at Dec 31"])
def test_a_years_last_day_over_the_labels_is_no_year(income, corner):
    read = income(f"{corner},2016,2017,2018\n{GROSS}", scale="millions")
    assert read.gross.to_dict() == {2016: 15e6, 2017: 12e6, 2018: 32e6}


@pytest.mark.parametrize(
    ("heading", "month"),
    [("31 Dez {}", 12), ("31 de marzo de {}", 3), ("Year ended 30 juin {}", 6), ("{}-09-30", 9)],
)
def test_year_ends_are_dates_in_any_of_the_languages(income, heading, month):
    headings = ",".join(heading.format(year) for year in (2016, 2017, 2018))
    read = income(f"EUR m,{headings}\n{GROSS}")
    assert read.gross.to_dict() == {2016: 15e6, 2017: 12e6, 2018: 32e6}
    assert read.year_end == month
