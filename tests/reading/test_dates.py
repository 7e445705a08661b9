"""Dates and periods as exports write them."""

import pytest


def dates_file(*dates):
    return "date|amount\n" + "".join(f"{date}|10\n" for date in dates)


def days(history):
    return history.events["date"].dt.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("2019-06-30", "2019/6/30", "2019.06.30", "30/06/2019", "6/30/2019", "30.06.2019"),
        *("30-06-2019", "6/30/19", "20190630", "30062019", "43646", "43646.99", "43646,5"),
        *("2019-06-30T23:59:59.5-05:00", "2019-06-30 00:00:00Z", "30/06/2019 11:55:21 PM"),
        *("30 Jun 2019", "30-JUN-19", "June 30th, 2019", "30JUN2019:00:00:00", "2019-Jun-30"),
        *("30 de junio de 2019", "30 de junho de 2019", "30 juin 2019", "30. Juni 2019"),
        *("Sunday, 30 June 2019", "Sun Jun 30 10:00:00 2019", "20190630.0"),
        *("30/06/2019 10h30", "30.06.2019 10.30", "2019-06-30-10.30.00.123456", "20190630103000"),
        *("20190630T1030", "30-JUN-19 10.30.00.000000 AM", "30.06.2019, 10:30 Uhr"),
        *("2019-06-30 10:00 EST", "30/06/2019 à 10:30", "6/30/2019 3 PM", "dimanche 30 juin 2019"),
        *("domingo, 30 de junio de 2019", "Sonntag, den 30. Juni 2019"),
    ],
)
def test_day(text, read):
    history = read(dates_file(text))
    assert (days(history), history.finest_period) == (["2019-06-30"], "day")


@pytest.mark.parametrize(
    ("texts", "period", "start", "end"),
    [
        (["2019"], "year", "2019-01-01", "2019-12-31"),
        (["2. Quartal 2019", "2º trimestre de 2019"], "quarter", "2019-04-01", "2019-06-30"),
        (["2019Q2", "Q2 2019", "2019-T2", "2T2019", "2Q19"], "quarter", "2019-04-01", "2019-06-30"),
        (
            ["2019-06", "06/2019", "201906", "Jun-19", "2019M06"],
            "month",
            "2019-06-01",
            "2019-06-30",
        ),
    ],
)
def test_period(texts, period, start, end, read):
    history = read(dates_file(*texts * 20))
    assert (set(days(history)), history.finest_period) == ({start}, period)
    assert (str(history.start), str(history.end)) == (start, end)


@pytest.mark.parametrize(
    "text",
    ["2021-02-29", "2021-13-01", "31/04/2021", "15 jui 2021", "15-Jan", "12", "2021-Q5", "-2021"],
)
def test_not_a_date(text, refusal):
    assert f"'{text}': not a date" in refusal(dates_file(text, "2021-01-15"))


@pytest.mark.parametrize(
    ("header", "row", "day", "period"),
    [
        ("Year|Month", "2019|3", "2019-03-01", "month"),
        ("Mes|Año", "marzo|2019", "2019-03-01", "month"),
        ("Buchungsjahr|Buchungsmonat|Buchungstag", "2019|03|4", "2019-03-04", "day"),
        ("Year|Month|Day", "2019|3|Monday", "2019-03-01", "month"),
        ("Année|Trimestre", "2019|T3", "2019-07-01", "quarter"),
        ("Year|Quarter", "2019|3", "2019-07-01", "quarter"),
        ("Booking year|Month of occurrence", "2019|3", "2019-01-01", "year"),
        ("Fiscal year|Fiscal month", "2019|3", "2019-01-01", "year"),
    ],
)
def test_a_date_in_several_columns(header, row, day, period, read):
    history = read(f"{header}|amount\n{row}|10\n")
    assert (days(history), history.finest_period) == ([day], period)


def test_a_thirteenth_month(refusal):
    assert "'2019-13': not a date" in refusal("year,month,amount\n2019,12,1\n2019,13,1\n")


def test_the_order_is_decided_once_for_the_column(read, refusal):
    assert days(read(dates_file("03/04/2021", "13/04/2021"))) == ["2021-04-03", "2021-04-13"]
    assert days(read(dates_file("03/04/2021", "03/14/2021"))) == ["2021-03-04", "2021-03-14"]
    assert days(read(dates_file("03/03/2021"))) == ["2021-03-03"]
    mixed = dates_file("13/04/2021", "04/14/2021")
    assert "mixes day-first" in refusal(mixed)
    assert "'04/14/2021': not a date" in refusal(mixed, dayfirst=True)


def test_a_two_digit_year_may_come_first(refusal):
    assert "two-digit years" in refusal(dates_file("21-03-15", "21-04-02", "22-01-28"))


def test_dates_half_converted_by_a_spreadsheet(read, findings):
    swapped = ["2021-03-01", "2021-05-01", "2021-12-01"]
    history = read(dates_file(*swapped, "13/01/2021", "20/01/2021", "31/01/2021"))
    assert findings(history)["dates-half-converted"].level == "serious"
