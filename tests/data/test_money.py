"""Exchange rates and price indices."""

import pytest

MIXED = "date,amount,currency\n2021-01-15,100,eur\n2021-01-20,100,USD\n2021-02-15,1000,JPY\n"
LOSSES = "date,amount\n2021-01-15,100\n2021-02-15,100\n2021-04-15,100\n"
INDEX = "month,cpi\n2021-01,100\n2021-02,102\n2021-03,103\n2021-04,105\n"


def amounts(history):
    return pytest.approx(history.events["amount"].tolist(), rel=1e-13)


def test_fixed_rates(read):
    history = read(MIXED, currency="EUR", fixed_rates={"usd": 0.8, "JPY": 0.008})
    assert amounts(history) == [100, 80, 8]
    assert ("Exchange rate", "1 USD = 0.8 EUR, for 1 row") in history.reading


@pytest.mark.parametrize(
    ("rates", "quote"),
    [
        ("currency,rate\nUSD,0.8\nJPY,0.008\n", "direct"),
        ("Monat;Währung;Kurs\n01/2021;USD;0,8\n02/2021;USD;0,9\n02/2021;JPY;0,008\n", "direct"),
        ("currency,units,rate\nUSD,1,0.8\nJPY,100,0.8\n", "direct"),
        ("currency,rate\nUSD,0.72\nJPY,0.0072\nEUR,0.9\n", "direct"),
        ("from,to,rate\nUSD,EUR,0.8\nJPY,EUR,0.008\n", "direct"),
        ("Año;Mes;Divisa;Cambio\n2021;1;USD;0,8\n2021;2;USD;0,9\n2021;2;JPY;0,008\n", "direct"),
        ("Year,EUR/USD,JPY rate\n2021,1.25,125\n", "indirect"),
        ("year,ccy,fx\n2020,USD,2\n2021,USD,1.25\n2021,JPY,125\n", "indirect"),
        ("Date,USD,JPY,\n2021-02-12,2,125,\n2021-01-21,2,N/A,\n2021-01-20,1.25,99,\n", "indirect"),
    ],
)
def test_table_of_rates(rates, quote, write, read):
    rates = {"file": write(rates, "rates.csv"), "quote": quote}
    assert amounts(read(MIXED, currency="EUR", rates=rates)) == [100, 80, 8]


@pytest.mark.parametrize(
    ("rates", "quote", "cause"),
    [
        ("currency,rate\nUSD,0.8\nJPY,0.008\n", None, "data.rates.quote"),
        ("currency,rate\nUSD,0.8\n", "direct", "from JPY to EUR"),
        ("currency,rate\nUSD,0.8\nUSD,0.9\nJPY,0.008\n", "direct", "lines 2 and 3"),
        ("currency,rate\nUSD,0\nJPY,soon\nGBP,1\n", "direct", "2 rows cannot be read"),
        ("currency,rate\nUSD,1.250\nJPY,125\n", "indirect", "data.rates.decimal"),
        ("date,USD,JPY\n2021-01-14,0.8,0.008\n", "direct", "'JPY' on 2021-02-15"),
        ("date,USD,JPY\n2021-02-14,0.8,0.008\n", "direct", "'USD' on 2021-01-20"),
    ],
)
def test_unusable_rates(rates, quote, cause, write, refusal):
    rates = {"file": write(rates, "rates.csv"), "quote": quote}
    assert cause in refusal(MIXED, currency="EUR", rates=rates)


def test_currencies_are_never_added_without_rates(write, refusal):
    assert "EUR and GBP" in refusal("date,amount\n2021-01-15,€5\n2021-01-16,£5\n")
    assert "from USD to EUR" in refusal("date,Loss (USD)\n2021-01-15,5\n", currency="EUR")
    files = [write(f"date,loss_{code}\n2021-01-15,5\n", code) for code in ("eur", "usd")]
    assert "EUR and USD" in refusal(files)
    assert "line 5" in refusal(MIXED + "2021-02-16,5,\n")
    assert "row's currency" in refusal("date,amount,currency\n2021-01-15,£5,EUR\n")
    assert "data.columns.currency" in refusal(LOSSES, currency="EUR", fixed_rates={"USD": 1})


def test_currencies_as_numbers_and_signs(read, refusal):
    coded = "date,amount,currency code\n2021-01-15,5,978\n2021-01-16,5,840\n"
    assert "EUR and USD" in refusal(coded)
    for text in (coded, "date,amount\n2021-01-15,€5\n2021-01-16,$5\n"):
        assert amounts(read(text, currency="EUR", fixed_rates={"USD": 0.8})) == [5, 4]


def test_a_converted_amount_is_not_converted_again(read):
    history = read("date,Loss (EUR),Currency\n2021-01-15,5,JPY\n2021-01-16,6,USD\n")
    assert (amounts(history), history.currency) == ([5, 6], "EUR")


def test_a_file_without_a_currency_among_foreign_ones(write, read, findings):
    files = [write(MIXED, "a.csv"), write(LOSSES, "b.csv")]
    history = read(files, currency="EUR", fixed_rates={"USD": 0.8, "JPY": 0.008})
    assert "b.csv" in findings(history)["currency-assumed"].message


def test_a_dollar_sign_names_no_country(read):
    text = "date,amount\n2021-01-15,$5\n"
    assert (read(text).currency, read(text, currency="MXN").currency) == ("$", "MXN")


@pytest.fixture
def index(write):
    return lambda text=INDEX, **settings: {"file": write(text, "cpi.csv"), **settings}


@pytest.mark.parametrize(
    "text",
    [
        INDEX,
        INDEX + "2021,101\n",
        INDEX + "Total,410\nSource:,INE\n",
        "Jahr;Monat;VPI\n2021;Januar;100\n2021;Februar;102\n2021;April;105\n",
        "Year,Period,Value\n2021,M01,100\n2021,M02,102\n2021,M04,105\n",
        "date,value,index change %\n2021-01,100,1\n2021-02,102,1.1\n2021-04,105,1.2\n",
        "IPC\n\nFecha;Índice;Var\n01/04/2021;105,0;2\n01/02/2021;102;2\n01/01/2021;100;\n",
        "Date,Value\n1/1/2021,100.000\n2/1/2021,102.000\n4/1/2021,105.000\nSource: BLS\n",
    ],
)
def test_monthly_index(text, index, read):
    history = read(LOSSES, price_index=index(text))
    assert amounts(history) == [105, 100 * 105 / 102, 100]
    assert history.events["nominal"].tolist() == [100] * 3
    assert history.reference_month == "2021-04"


@pytest.mark.parametrize("dates", [("2020", "2021"), ("2020-12-31", "2021-12-31")])
def test_yearly_index(dates, index, read):
    yearly = index("year,index\n{},100\n{},104\n".format(*dates), reference="2020-06")
    assert amounts(read(LOSSES, price_index=yearly)) == [100 / 1.04] * 3


def test_a_missing_month_is_interpolated(index, read, findings):
    history = read(LOSSES, price_index=index(INDEX.replace("102", "-")))
    assert amounts(history) == [105, 100 * 105 / (100 * 103) ** 0.5, 100]
    assert "2021-02" in findings(history)["price-index-interpolated"].message


def test_each_loss_is_held_to_the_threshold_of_its_own_month(index, read):
    text = LOSSES + "2021-01-16,99\n2021-04-16,105\n"
    history = read(text, threshold=100, price_index=index())
    assert (history.threshold, history.nominal_threshold) == (100, 100)
    assert history.events["nominal"].tolist() == [100, 100, 100, 105]
    assert history.excluded == {"under_threshold": 1}


def test_a_quarters_losses_take_its_mean_price_level(index, read):
    history = read("quarter,loss\n" + "2021Q1,100\n" * 9, price_index=index(reference="2021-04"))
    assert amounts(history) == [100 * 105 / (305 / 3)] * 9


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (INDEX.replace("2021-04,105\n", ""), "lacks 2021-04"),
        ("month,cpi\n2020-12,99\n2021-05,105\n", "too long a gap"),
        (INDEX + "2021-02,101\n", "lines 3 and 6"),
        (INDEX.replace("102", "l02"), "line 3"),
        ("month,x\n2021-01,2.1\n2021-02,1.4\n2021-03,1.5\n2021-04,2\n", "not rates of inflation"),
        ("month,cpi,core cpi\n2021-01,100,100\n", "data.price_index.columns.index"),
        ("", "data.price_index.file"),
    ],
)
def test_unusable_index(text, cause, index, refusal):
    assert cause in refusal(LOSSES, price_index=index(text))


def test_a_change_of_base_is_flagged(index, read, findings):
    assert "price-index-leaps" in findings(
        read(LOSSES, price_index=index(INDEX.replace("105", "95")))
    )
