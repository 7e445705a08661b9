"""Amounts as ledgers write them."""

import pytest


def amounts_file(*amounts):
    return "date|amount\n" + "".join(f"2021-01-15|{amount}\n" for amount in amounts)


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
