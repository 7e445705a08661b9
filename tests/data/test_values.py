"""Amounts, dates and labels in their many spellings."""

import pytest

from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES, TAXONOMIES, short_label


def amounts_file(*amounts):
    return "date|amount\n" + "".join(f"2021-01-15|{amount}\n" for amount in amounts)


def dates_file(*dates):
    return "date|amount\n" + "".join(f"{date}|10\n" for date in dates)


def days(history):
    return history.events["date"].dt.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("1234567.5", "1234567,5", "1,234,567.50", "1.234.567,50", "1 234 567,5", "1'234'567.5"),
        *("1\u00a0234\u202f567,50\u00a0€", "1’234’567.50 CHF", "12,34,567.50", "$1,234,567.50"),
        *("EUR 1234567,5", "1234567.5eur", "R$ 1.234.567,50", "+1234567.5", "1,2345675E+06"),
        "Fr. 1'234'567.50",
    ],
)
def test_amount(text, read):
    assert read(amounts_file(text)).events["amount"].tolist() == [1234567.5]


@pytest.mark.parametrize(
    "text",
    ["-12.5", "−12.5", "(12.50)", "12.5-", "-€12.5", "€-12.5", "(€ 12.5)", "€ (12.5)", "12,5- €"],
)
def test_negative_amount(text, read):
    assert read(amounts_file(text), sign="negative").events["amount"].tolist() == [12.5]


def test_dashes(read):
    history = read(amounts_file("-", "–", "€ -", "1.250,-", "7,– €", "3,5"))
    assert history.events["amount"].tolist() == [1250, 7, 3.5]
    assert history.excluded == {"non_positive": 3}


@pytest.mark.parametrize(
    "text",
    [
        *(
            "10 km",
            "5 mil",
            "1k5",
            "1.2.3",
            "12,34.5",
            "1 2",
            "(5",
            "--5",
            "-5-",
            "5%",
            "inf",
            "1e999",
        ),
        *("1€5", "€5 USD", "100 CR", "0x10", "1_000", "١٢٣", "TRUE", "1-2"),
    ],
)
def test_not_an_amount(text, refusal):
    assert f"line 3, column 'amount': '{text}'" in refusal(amounts_file("7.5", text))


def test_one_cell_settles_the_decimal_mark(read):
    assert read(amounts_file("1,250", "3,5")).events["amount"].tolist() == [1.25, 3.5]
    assert read(amounts_file("1,250", "3.5")).events["amount"].tolist() == [1250, 3.5]
    assert read(amounts_file("1.250", "1.000.000")).events["amount"].tolist() == [1250, 1e6]
    assert read(amounts_file("1.250", "0.125")).events["amount"].tolist() == [1.25, 0.125]


def test_the_decimal_mark_is_never_guessed(read, refusal):
    assert "'1.250' (line 2) in column 'amount'" in refusal(amounts_file("1.250", "30"))
    assert "data.decimal" in refusal(amounts_file("1.5", "2,5"))
    assert "data.decimal" in refusal(amounts_file("12.5", *["1.250"] * 200))
    assert read(amounts_file("1.250"), decimal=",").events["amount"].tolist() == [1250]
    assert "'2,5': not a number" in refusal(amounts_file("1.5", "2,5"), decimal=".")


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


@pytest.mark.parametrize(
    ("role", "label", "code"),
    [
        *(
            ("business_line", label, "BL3")
            for label in (
                *("3", "03", "3.0", "bl 3", "BL03", "RB", "RETAIL_BANKING", "RetailBanking"),
                *("3. Retail banking", "Retail Banking (BL3)", "Banca Minorista", "Varejo"),
                *("Banque de detail", "PRIVATKUNDENGESCHAEFT", "Privatkundengeschäft"),
            )
        ),
        ("business_line", "T&S", "BL2"),
        ("business_line", "Payments & Settlements", "BL5"),
        ("business_line", "AS", "BL6"),
        ("business_line", "Gestion d’actifs", "BL7"),
        ("business_line", "corporate items", "Corporate Items"),
        ("business_line", "n/a", "Unassigned"),
        *(
            ("event_type", label, "ET7")
            for label in (
                *("7", "RT7", "EL07", "et-7", "edpm", "ET7: Execution, Delivery & Process Mgmt"),
                *("Ejecucion, entrega y gestion de procesos", "ExecutionDeliveryProcessManagement"),
            )
        ),
        ("event_type", "Fraude interne", "ET1"),
        ("event_type", "Externer Betrug", "ET2"),
        ("event_type", "Danos a ativos físicos", "ET5"),
        ("event_type", "Business Disruptions & Systems Failure", "ET6"),
    ],
)
def test_basel_label(role, label, code):
    assert short_label(TAXONOMIES[role].recognise(label)) == code


def test_no_spelling_has_two_meanings():
    for taxonomy in TAXONOMIES.values():
        for name, spellings in taxonomy.spellings.items():
            assert {taxonomy.recognise(one) for one in [name, *spellings.split(";")]} == {name}
    assert [short_label(name) for name in BUSINESS_LINES] == [f"BL{n}" for n in range(1, 9)]
    assert [short_label(name) for name in EVENT_TYPES] == [f"ET{n}" for n in range(1, 8)]


def lines_of(read, labels, **settings):
    text = "date|amount|business line\n" + "".join(f"2021-01-15|1|{label}\n" for label in labels)
    return read(text, **settings).events["business_line"].tolist()


def test_other_labels_stay_as_typed(read):
    labels = ["<script>", "$x$", "#import", "[red]", "=SUM(A1)", "BL9", "BL3 Commercial Banking"]
    labels += ["A", "P", "T"]
    assert lines_of(read, labels) == labels
    assert lines_of(read, ["Cards", " cards", "\x1b[31mCards\x1b[0m\0"]) == ["Cards"] * 3


def test_a_banks_own_numbers_are_not_basels(read):
    assert lines_of(read, ["3", "14"]) == ["3", "14"]


def test_own_categories_can_be_mapped(read):
    mapping = {"cards": "BL3", 14: "Treasury"}
    found = lines_of(read, ["CARDS", "14", "Leasing"], business_lines=mapping)
    assert found == ["Retail Banking", "Treasury", "Leasing"]
