"""Dated series as their publishers lay them out. The layouts are real, and the numbers invented."""

import calendar
import gzip
import io
import random
import zipfile
from itertools import zip_longest

import pandas as pd
import pytest

from oprisk_lib import read_losses
from oprisk_lib.data.series import ExposureSettings, read_exposure
from oprisk_lib.errors import InputError

MONTHS = [(year, month) for year in (2020, 2021) for month in range(1, 13)]
LEVEL = {when: round(101.3 + 0.4 * place, 1) for place, when in enumerate(MONTHS)}
LOSSES = pd.DataFrame({"date": ["2020-03-16", "2021-06-17", "2021-12-20"], "amount": 1000.0})
INDEXED = [1000 * LEVEL[2021, 12] / LEVEL[when] for when in ((2020, 3), (2021, 6), (2021, 12))]
SHORT = list(calendar.month_abbr)
GERMAN = "- Januar Februar März April Mai Juni Juli August September Oktober November Dezember"


def each(line):
    """The line for each month: y, m, v is the level and c the same with a decimal comma."""
    return "".join(
        line.format(y=y, m=m, v=v, c=str(v).replace(".", ","), b=SHORT[m], g=GERMAN.split()[m])
        for (y, m), v in LEVEL.items()
    )


def year_of(year, separator=","):
    return separator.join(str(LEVEL[year, month]) for month in range(1, 13))


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return packed.getvalue()


def workbook(**sheets):
    with pd.ExcelWriter(packed := io.BytesIO(), engine="xlsxwriter") as writer:
        for name, rows in sheets.items():
            padded = pd.DataFrame(list(zip_longest(*rows))).T
            padded.to_excel(writer, sheet_name=name, header=False, index=False)
    return packed.getvalue()


@pytest.fixture
def indexed(write):
    def indexed(content, losses=LOSSES, **index):
        history = read_losses(losses, price_index={"file": write(content, "cpi.csv"), **index})
        return pytest.approx(history.events["amount"].tolist(), rel=1e-12)

    return indexed


EUROSTAT = (
    "freq,unit,coicop,geo\\TIME_PERIOD" + each("\t{y}-{m:02} ") + "\t2022-01 \n"
    "M,I15,CP00,NO" + each("\t{v} d") + "\t: \n"
    "M,I15,CP00,SE" + each("\t1{v} ") + "\t: @C\n"
    "M,RCH_A,CP00,NO" + each("\t-0.{m} ") + "\t: \n"
)
BLS_ROWS = [[y, *(LEVEL[y, m] for m in range(1, 13)), 104.0, 103.0, 105.0] for y in (2020, 2021)]
INDICES = {
    "Eurostat TSV": (EUROSTAT, {"select": {"geo": False}}),
    "Eurostat TSV, packed": (gzip.compress(EUROSTAT.encode()), {"select": {"GEO": "no"}}),
    "Eurostat SDMX": "DATAFLOW,LAST UPDATE,freq,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    + each("ESTAT:X(1.0),17/01/22 11:00:00,M,I15,AT,{y}-{m:02},{v},\n")
    + each("ESTAT:X(1.0),17/01/22 11:00:00,M,RCH_M,AT,{y}-{m:02},0.{m},p\n"),
    "Eurostat workbook": (
        workbook(
            Summary=[["Prices"], ["Contents", "Unit"], ["Sheet 1", "Index"]],
            Data=[
                ["Data extracted on 20/01/2022 from [ESTAT]"],
                ["Unit of measure", None, "Index, 2015=100"],
                ["TIME", *(x for y, m in MONTHS for x in (f"{y}-{m:02}", None))],
                ["GEO (Labels)"],
                ["Austria", *(x for v in LEVEL.values() for x in (v, "p"))],
                ["Belgium", *(x for v in LEVEL.values() for x in (v + 9, None))],
                ["Special value"],
                [":", "not available"],
            ],
        ),
        {"select": {"TIME": "Austria"}},
    ),
    "ECB portal": '"DATE","TIME PERIOD","HICP - Overall index (ICP.M.U2.N.000000.4.INX)"\n'
    + each('"{y}-{m:02}-28","{y}{b}","{v}"\n'),
    "FRED": "observation_date,CPIAUCSL\n" + each("{y}-{m:02}-01,{v}\n") + "2022-01-01,.\n",
    "BLS flat": "series_id        \tyear\tperiod\t       value\tfootnote_codes\n"
    + each("CUUR0000SA0      \t{y}\tM{m:02}\t     {v}\t\n")
    + "CUUR0000SA0      \t2021\tM13\t 108.0\t\nCUUS0000SA0      \t2021\tS01\t 107.0\t\n",
    "BLS labelled": "Series ID,Year,Period,Label,Value\n"
    + each("CUUR0000SA0,{y},M{m:02},{y} {b},{v}\n")
    + "CUUR0000SA0,2021,M13,2021 Annual,108.0\n",
    "BLS workbook": workbook(
        Data=[
            ["Consumer Price Index for All Urban Consumers (CPI-U)"],
            ["Series Id:", "CUUR0000SA0"],
            ["Base Period:", "1982-84=100"],
            ["Years:", "2020 to 2021"],
            ["Year", *SHORT[1:], "Annual", "HALF1", "HALF2"],
            *BLS_ROWS,
        ]
    ),
    "ONS": '"Title","CPI INDEX 00: ALL ITEMS 2015=100"\n"CDID","D7BT"\n"PreUnit",""\n'
    '"Unit","Index, base year = 100"\n"Release date","19-01-2022"\n'
    '"Next release","16 February 2022"\n"Important notes",\n"2020","103.5"\n"2021","108.3"\n'
    '"2020 Q1","101.7"\n' + each('"{y} {b}","{v}"\n').upper(),
    "Destatis": (
        "Tabelle: 61111-0002\nVerbraucherpreisindex: Deutschland, Monate;;;;\nDeutschland;;;;\n"
        ";;Verbraucherpreisindex;Veränderung zum Vorjahresmonat;Veränderung zum Vormonat\n"
        ";;2020=100;in (%);in (%)\n" + each("{y};{g};{c};+2,1;-\n") + "2022;Januar;...;...;...\n"
        "__________\n© Statistisches Bundesamt (Destatis), 2022\nStand: 20.01.2022 / 10:11:12\n"
    ).encode("cp1252"),
    "Destatis flat": "statistics_code;time_code;time;1_variable_attribute_code;"
    "1_variable_attribute_label;value;value_unit;value_variable_code\n"
    + each("61111;JAHR;{y};MONAT{m:02};{g};0,{m};%;PREIS1\n")
    + each("61111;JAHR;{y};MONAT{m:02};{g};{c};2020=100;PREIS1\n"),
    "years over months": ";"
    + each("{y};")
    + "\nZweck;"
    + each("{g};")
    + "\nInsgesamt;"
    + each("{c};"),
    "months down": "Mes;2020;2021\n"
    + "".join(f"{SHORT[m]};{LEVEL[2020, m]};{LEVEL[2021, m]}\n" for m in range(1, 13))
    + "Media anual;103.5;108.3\n",
    "numbered months across": "Year,"
    + ",".join(map(str, range(1, 13)))
    + f"\n2020,{year_of(2020)}\n2021,{year_of(2021)}\n",
    "a year given once": "Année;Mois;Indice\n"
    + "".join(f"{y if m == 1 else ''};{SHORT[m]};{v} (r)\n" for (y, m), v in LEVEL.items()),
    "unknown headings": "Vuosi;Kuukausi;Pisteluku\n" + each("{y};{m};{c}*\n") + "2021;13;108,3\n",
    "no header": each("{y}-{m:02};{c}\n"),
    "numbers above": "Libellé;Indice\nidBank;001759970\nBase;2015\n" + each("{y}-{m:02};p {c}\n"),
    "Roman months": "Rok,I,II,III,IV,V,VI,VII,VIII,IX,X,XI,XII\n"
    f"2020.0,{year_of(2020)}\n2021.0,{year_of(2021)}\n",
    "beside its ratios": "Date,CPI (previous month = 100),CPI (2015 = 100)\n"
    + each("{y}-{m:02},100.4,{v}\n"),
}


@pytest.mark.parametrize("name", INDICES)
def test_published_indices(name, indexed):
    content, settings = INDICES[name] if isinstance(INDICES[name], tuple) else (INDICES[name], {})
    assert indexed(content, **settings) == INDEXED


def test_several_series_are_named_with_a_way_to_choose(indexed):
    with pytest.raises(InputError, match=r"'geo' \('NO' and 'SE'\).*data.price_index.select"):
        indexed(EUROSTAT)
    with pytest.raises(InputError, match=r"select leaves no row.*'NO' and 'SE'"):
        indexed(EUROSTAT, select={"geo": "FI"})


def test_the_study_can_choose_the_yearly_averages(indexed):
    assert indexed(INDICES["ONS"], period="year") == [1000 * 108.3 / 103.5, 1000, 1000]


def world_bank(indicator, *rows):
    head = '"Data Source","World Development Indicators",\n\n"Last Updated Date","2022-07-01",\n\n'
    head += (
        '"Country Name","Country Code","Indicator Name","Indicator Code","2019","2020","2021",\n'
    )
    data = head + "".join(
        f'"{n}","{c}","{indicator}","X.Y","","{a}","{b}",\n' for n, c, a, b in rows
    )
    return zipped(
        {"Metadata_Country_API_X.csv": "Country Code,Region\nPOL,Europe\n", "API_X.csv": data}
    )


def test_the_world_banks_index(indexed):
    rows = ("Aruba", "ABW", "", ""), ("Chile", "CHL", 130, 136), ("Poland", "POL", 120, 126)
    file = world_bank("Consumer price index (2010 = 100)", *rows)
    assert indexed(file, select={"Country Code": "POL"}) == [1050, 1000, 1000]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Monat;VPI (Vormonat=100)\n" + each("{y}-{m:02};100,4\n"), "Vormonat=100"),
        ("Índice, mes anterior = 100\nMes;Valor\n" + each("{y}-{m:02};100,4\n"), "mes anterior"),
        (
            "month,cpi\n" + "".join(f"{y}-{m:02},100.{m * 7 % 9}\n" for y, m in MONTHS),
            "ratios",
        ),
        ("Jahr;VPI\n2017;3,4\n2018;1,1\n2019;1,6\n2020;1,9\n2021;2,0\n", "as rates of inflation"),
        ("month,CPI m/m\n" + each("{y}-{m:02},100.4\n"), "previous month"),
        ("year,Inflation\n2020,1.9\n2021,2.1\n", "rates of inflation"),
        ("year,change %\n2020,1.9\n2021,2.1\n", "rates of inflation"),
        ("year,cpi\n2019,3.2\n2020,3.8\n2021,4.6\n", "rates of inflation"),
        ("year,cpi\n2020,-0.3\n2021,2.1\n", "rates of inflation"),
    ],
)
def test_what_is_no_price_level(content, cause, indexed):
    with pytest.raises(InputError, match=f"(?s){cause}.*data.price_index.values"):
        indexed(content)


@pytest.mark.parametrize(
    "content",
    [
        "year,Chained CPI\n2020,100\n2021,104\n",
        "year,Inflation factor\n2020,1.25\n2021,1.3\n",
        "year,cpi\n2018,1.4\n2019,1\n2020,1.25\n2021,1.3\n",
        "year,cpi\n2018,180\n2019,99\n2020,100\n2021,104\n",
        "Prices and their change in %\nyear,cpi,change\n2020,10,1.1\n2021,10.4,4\n",
    ],
)
def test_levels_that_only_resemble_changes(content, indexed):
    assert indexed(content) == [1040, 1000, 1000]


def test_changes_are_chained_when_the_study_says_so(indexed):
    assert indexed("year,x\n2020,-0.3\n2021,2.5\n", values="percent") == [1025, 1000, 1000]
    ratios = "month,CPI (previous month = 100)\n" + each("{y}-{m:02},100.4\n")
    assert indexed(ratios, values="ratio") == [1000 * 1.004**21, 1000 * 1.004**6, 1000]
    assert indexed(ratios, values="level") == [1000] * 3
    with pytest.raises(InputError, match="on the year before"):
        indexed(ratios.replace("previous month", "same month last year"), values="ratio")


@pytest.mark.parametrize(
    "heading",
    [
        *("Loss in 2020 prices", "Amount (constant 2015 USD)", "Verlust (inflationsbereinigt)"),
        *("Pérdida a precios constantes", "Loss, CPI-adjusted", "Perte en euros constants"),
        *("Loss in real terms", "Amount adjusted for inflation", "indexed_loss"),
    ],
)
def test_amounts_in_constant_money_are_not_indexed_again(heading, indexed):
    with pytest.raises(InputError, match=r"data.price_index would inflate them twice"):
        indexed(INDICES["FRED"], LOSSES.rename(columns={"amount": heading}))


@pytest.mark.parametrize(
    "heading", ["Loss (not inflation-adjusted)", "Perda real", "Adjusted loss"]
)
def test_nominal_amounts_are_indexed(heading, indexed):
    assert indexed(INDICES["FRED"], LOSSES.rename(columns={"amount": heading})) == INDEXED


def test_an_exposure_is_read_in_the_same_way(write):
    file = write("Item,2020 Q4,2021 Q1\nIncome,410,440 p\nStaff,12,13\n")
    settings = ExposureSettings(file=file, select={"Item": "Income"}, planned=1)
    months = read_exposure(settings, pd.Timestamp("2020-12-01"), pd.Timestamp("2021-02-01"))
    assert months.tolist() == [410, 440, 440]


# On both days a euro is worth 1.25 dollars, 125 yen, 0.8 pounds, 10 kroner and 4 zloty.
PER_EURO = {"USD": 1.25, "JPY": 125, "GBP": 0.8, "NOK": 10, "PLN": 4, "EUR": 1}
DAYS = ["2021-03-15", "2021-06-17"]


def daily(*lines):
    return "".join(line.format(day) + "\n" for day in DAYS for line in lines)


@pytest.fixture
def converted(write):
    """Checks a loss in dollars and one in yen, or in the currencies given."""

    def converted(content, reporting="EUR", held=("USD", "JPY"), name="fx.csv", **rates):
        losses = pd.DataFrame({"date": DAYS, "amount": 1000.0, "currency": held})
        rates = {"file": write(content, name), **rates}
        amounts = read_losses(losses, currency=reporting, rates=rates).events["amount"].tolist()
        assert amounts == pytest.approx([1000 * PER_EURO[reporting] / PER_EURO[c] for c in held])

    return converted


HISTORY = "Date,USD,JPY,CYP,GBP,PLN,TRY,\n" + daily("{},1.25,125,N/A,0.8,4,9.1,")
ECB = {"name": "eurofxref-hist.zip"}
DIRECT, INDIRECT = {"quote": "direct"}, {"quote": "indirect"}
RATES = {
    "ECB history": (zipped({"eurofxref-hist.csv": HISTORY}), ECB),
    "ECB history, crossed": (
        zipped({"eurofxref-hist.csv": HISTORY}),
        {**ECB, "reporting": "PLN", "held": ("EUR", "JPY")},
    ),
    "ECB portal": (
        "DATE,TIME PERIOD,US dollar/Euro (EXR.M.USD.EUR.SP00.A),Yen/Euro (EXR.M.JPY.EUR.SP00.A)\n"
        "2021-03-31,2021Mar,1.25,125\n2021-06-30,2021Jun,1.25,125\n",
        {},
    ),
    "ECB SDMX": (
        "KEY,FREQ,CURRENCY,CURRENCY_DENOM,TIME_PERIOD,OBS_VALUE,DECIMALS,UNIT,UNIT_MULT\n"
        + daily(
            "EXR.D.USD.EUR.SP00.A,D,USD,EUR,{},1.25,4,USD,0",
            "EXR.D.JPY.EUR.SP00.A,D,JPY,EUR,{},125,2,JPY,0",
        ),
        {"reporting": "USD", "held": ("EUR", "JPY")},
    ),
    "Eurostat TSV": (
        "freq,statinfo,unit,currency\\TIME_PERIOD\t2021-03 \t2021-06 \nM,AVG,NAC,ALL\t121 \t: \n"
        "M,AVG,NAC,USD\t1.25 \t1.25 \nM,END,NAC,USD\t1.3 \t1.3 \nM,AVG,NAC,JPY\t: \t125 p\n",
        {"select": {"statinfo": "AVG"}},
    ),
    "FRED": ("observation_date,DEXUSEU,DEXJPUS\n2021-03-12,,\n" + daily("{},1.25,100"), {}),
    "Bank of England": (
        '"Date","Spot exchange rate, US $ into Sterling  [a] [a]  XUDLUSS","Spot exchange rate, '
        'Japanese Yen into Sterling [a]"\n"17 Jun 21","1.5625","156.25"\n"15 Mar 21","1.5625",""\n',
        {"reporting": "GBP"},
    ),
    "Bank of England, codes": (
        "DATE,XUDLUSS,XUDLJYS,XUDLERS\n" + daily("{},1.5625,156.25,1.25"),
        {},
    ),
    "Norges Bank": (
        "FREQ;BASE_CUR;Base Currency;QUOTE_CUR;Quote Currency;DECIMALS;UNIT_MULT;Unit Multiplier;"
        "TIME_PERIOD;OBS_VALUE\n"
        + daily(
            "B;USD;US dollar;NOK;Norwegian krone;4;0;Units;{};8,0",
            "B;JPY;Japanese yen;NOK;Norwegian krone;4;2;Hundreds;{};8,0",
        ),
        {"reporting": "NOK"},
    ),
    "World Bank": (
        world_bank(
            "Official exchange rate (LCU per US$, period average)",
            *(("Euro area", "EMU", 0.9, 0.8), ("Germany", "DEU", 0.9, 0.8)),
            *(("Japan", "JPN", 107, 100), ("United States", "USA", 1, 1)),
        ),
        {},
    ),
    "lots in a column": ("Země|Množství|Kód|Kurz\nUSA|1|USD|0,8\nJaponsko|100|JPY|0,8\n", DIRECT),
    "lots in the cells": ("Devise;Cours\n1 USD;0,8\n100 JPY;0,8\n", DIRECT),
    "lots in the headings": ("Date,USD,JPY (per 100)\n" + daily("{},0.8,0.8"), DIRECT),
    "lots in the title": ("EUR per 100 units\nDate,USD,JPY\n" + daily("{},80,0.8"), DIRECT),
    "lots in a note": ("Date,USD,JPY\n" + daily("{},0.8,0.8") + "Yen per 100 units\n", DIRECT),
    "an exponent": ("ccy,Exponent,rate\nUSD,0,0.8\nJPY,3,8\n", DIRECT),
    "names": ("Datum;US-Dollar;Japanischer Yen\n" + daily("{};1,25;125"), INDIRECT),
    "pairs in a column": ("date,pair,close\n" + daily("{},EURUSD,1.25", "{},EURJPY,125"), INDIRECT),
    "pairs both ways": ("Date,EUR/USD,JPY/EUR\n" + daily("{},1.25,0.008"), INDIRECT),
    "headings that say": ("Date,EUR per USD,JPY per EUR\n" + daily("{},0.8,125"), {}),
    "rows both ways": ("From,To,Rate\nUSD,EUR,0.8\nEUR,USD,1.25\nEUR,JPY,125\n", DIRECT),
    "a cross in rows": ("currency,rate\nUSD,3.2\nJPY,0.032\nEUR,4\n", DIRECT),
    "a cross of pairs": (
        "Date,EUR/USD,EUR/JPY,EUR/PLN\n" + daily("{},1.25,125,4"),
        {**DIRECT, "reporting": "PLN"},
    ),
    "a stated base": (
        HISTORY,
        {**INDIRECT, "base": "EUR", "reporting": "GBP", "held": ("EUR", "USD")},
    ),
    "a base in a column": ("base,ccy,rate\nUSD,EUR,0.8\nUSD,JPY,100\n", INDIRECT),
    "a base in the title": ("Units per US dollar\nDate,EUR,JPY\n" + daily("{},0.8,100"), INDIRECT),
    "stated series": (
        "Date,A1,B2\n" + daily("{},1.25,0.8"),
        {"series": {"a1": "USD per EUR", "B2": "EUR per 100 JPY"}},
    ),
    "stated rows": (
        "Date,Id,Value\n" + daily("{},A1,1.25", "{},B2,125"),
        {**INDIRECT, "series": {"A1": "USD", "B2": "JPY"}},
    ),
    "a row of lots": ("Date,USD,JPY\nUnits,1,100\n" + daily("{},0.8,0.8"), DIRECT),
    "lots as headings": ("Datum|1 USD|100 JPY\n" + daily("{}|0,8|0,8"), DIRECT),
    "a base beside columns": (
        "Date,Base,USD,JPY,EUR\n" + daily("{},PLN,0.3125,31.25,0.25"),
        INDIRECT,
    ),
    "a remark beside columns": (
        "Date,USD rate,JPY rate,x\n" + daily("{},1.25,125,USD up"),
        INDIRECT,
    ),
    "FRED's years": (
        "DATE,AEXUSEU,AEXJPUS\n2019-01-01,1,99\n2020-01-01,1,99\n2021-01-01,1.25,100\n",
        {},
    ),
    "averages beside": (
        "Period,USD,JPY\n2021,2,150\n2021-01,1,99\n2021-03,1.25,99\n2021-06,1,125\n",
        INDIRECT,
    ),
    "a day for its year": ("Date,USD,JPY\n2021-12-31,1.25,125\n", {**INDIRECT, "period": "year"}),
}


@pytest.mark.parametrize("name", RATES)
def test_published_rates(name, converted):
    converted(RATES[name][0], **RATES[name][1])


@pytest.mark.parametrize(
    ("content", "settings", "cause"),
    [
        (HISTORY, DIRECT, "1 JPY is worth 125 EUR.*upside down.*data.rates.quote"),
        (HISTORY, {**ECB, **DIRECT, "held": ("USD", "USD")}, "data.rates.quote"),
        ("Date,USD,JPY\n" + daily("{},0.8,0.8"), DIRECT, "several units.*data.rates.series"),
        (
            "Date,EUR/USD,GBP/EUR\n" + daily("{},1.25,1.25"),
            {**DIRECT, "held": ("USD", "GBP")},
            "opposite.*data.rates.series",
        ),
        (
            RATES["Norges Bank"][0],
            {**INDIRECT, "reporting": "NOK"},
            "which is not data.rates.quote",
        ),
        ("Ccy,Rate to GBP\nUSD,0.64\nJPY,0.0064\n", DIRECT, "against GBP"),
        ("Ccy,Against,Rate\nUSD,EUR,0.8\nJPY,USD,0.01\n", DIRECT, "JPY against USD"),
        ("Date,USD,JPY/USD\n" + daily("{},0.8,0.01"), DIRECT, "'JPY/USD'.*data.rates.series"),
        (HISTORY, {**INDIRECT, "reporting": "PLN", "held": ("EUR", "USD")}, "data.rates.base"),
        ("Date,A1\n" + daily("{},1.25"), INDIRECT, "fx.csv has 'A1'.*data.rates.series"),
        (
            "Date,USD bid,USD ask,JPY\n" + daily("{},1.2,1.3,125"),
            INDIRECT,
            "'USD ask'.*data.rates.series",
        ),
        (RATES["Eurostat TSV"][0], {}, "'statinfo'.*data.rates.select"),
        (HISTORY, {**DIRECT, "held": ("USD", "USD")}, "JPY, PLN and TRY are upside down"),
        ("Date,EUR/USD,JPY/EUR\n" + daily("{},1.25,125"), INDIRECT, "opposite directions"),
        ("Year,USD,JPY\n2020,1,99\n2021,1,100\n", INDIRECT, "against USD"),
        (HISTORY, {"series": {"CHF": "USD"}}, "no series 'CHF'"),
        (HISTORY, {"series": {"USD": "USD/EUR"}}, "as 'USD per EUR'"),
    ],
)
def test_ambiguous_rates(content, settings, cause, converted):
    with pytest.raises(InputError, match=cause):
        converted(content, **settings)


@pytest.mark.parametrize(
    ("code", "rate"), [("JPY", 125), ("PLN", 4.5), ("LAK", 11_000), ("USD", 85)]
)
def test_impossible_fixed_rates(code, rate, read, findings):
    losses, settings = (
        LOSSES.assign(currency=code),
        {"currency": "EUR", "fixed_rates": {code: rate}},
    )
    with pytest.raises(InputError, match=f"data.fixed_rates, 1 {code} is worth"):
        read_losses(losses, **settings)
    assert findings(read(losses, accept="all", **settings))["rate-implausible"].level == "serious"


def test_accepting_all_ambiguities_gives_findings_in_place_of_refusals(read, write, findings):
    losses = LOSSES.assign(currency=["USD", "GBP", "GBP"])
    for id, text in {
        "rate-direction": "EUR/USD,GBP/EUR,year\n1.2,1.1,2020\n1.2,1.1,2021\n",
        "rate-against-another": "Ccy,Against,Rate\nUSD,EUR,0.8\nGBP,USD,1.3\n",
    }.items():
        rates = {"file": write(text, "fx.csv"), **DIRECT}
        assert id in findings(read(losses, currency="EUR", rates=rates, accept="all"))
    index = {"file": write("year,Inflation\n2020,1.9\n2021,2.1\n", "cpi.csv")}
    losses = LOSSES.rename(columns={"amount": "Indexed loss"}).assign(x=["KHR", "MNT", "KHR"])
    ids = {"price-index-not-levels", "amounts-already-indexed", "currencies-unread"}
    assert ids <= findings(read(losses, price_index=index, accept="all")).keys()


def dressed(rows, rng):
    """The rows as a file: a workbook, or text with some separator and decimal mark."""
    rows = [["Table 7: monthly figures"]] * rng.randint(0, 1) + rows
    if rng.random() < 0.2:
        return workbook(Data=rows)
    separator, mark = rng.choice([",.", ";,", ";.", "\t.", "|,"])
    flags = rng.choice([[""], ["", "", " p", " (e)", "*"]])

    def cell(value):
        is_value = isinstance(value, float)
        return f"{value:.10f}".replace(".", mark) + rng.choice(flags) if is_value else str(value)

    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def laid_out(series, rng, heading):
    """Monthly series by name, in one of four layouts."""
    form = rng.choice(["{y}-{m:02}", "{y}M{m:02}", "{b} {y}", "{m:02}/{y}", "{y}-{m:02}-01"])
    when = {(y, m): form.format(y=y, m=m, b=SHORT[m]) for y, m in MONTHS}
    order = rng.choice([MONTHS, MONTHS[::-1]])
    layout = rng.choice(["long", "wide", "across", "years down"])
    return layout, {
        "long": [[heading, "Period", "Value"]]
        + [[name, when[t], values[t]] for name, values in series.items() for t in order],
        "wide": [["Period", *series]]
        + [[when[t], *(s[t] for s in series.values())] for t in order],
        "across": [[heading, *map(when.get, order)]]
        + [[name, *map(values.get, order)] for name, values in series.items()],
        "years down": [[heading, "Year", *SHORT[1:], "Average"]]
        + [
            [name, y, *(values[y, m] for m in range(1, 13)), 1.5]
            for name, values in series.items()
            for y in (2020, 2021)
        ],
    }[layout]


@pytest.mark.parametrize("seed", range(25))
def test_any_layout_gives_the_same_losses(seed, write):
    rng = random.Random(seed)
    levels = {n: {t: v + rng.uniform(0, 0.3) for t, v in LEVEL.items()} for n in ("North", "South")}
    layout, rows = laid_out(levels, rng, "Region")
    index = {"columns": {"index": "South"}} if layout == "wide" else {"select": {"Region": "South"}}
    index["file"] = write(dressed(rows, rng), "cpi")

    base, reporting = rng.choice([*PER_EURO]), rng.choice([*PER_EURO])
    held = rng.choices([code for code in PER_EURO if code != reporting], k=3)
    worth = {
        c: {t: round(rng.uniform(0.95, 1.05), 3) / x for t in MONTHS} for c, x in PER_EURO.items()
    }
    quote, series = rng.choice(["direct", "indirect"]), {}
    label = rng.choice(["{c}", "{c} rate", "{c}/{b}", "{b}{c}", "{p} per {n} {u}"])
    for code in sorted({*PER_EURO} - {base}):
        unit, price = (code, base) if quote == "direct" else (base, code)
        lot = rng.choice([1, 100]) if "{n}" in label else 1
        name = label.format(c=code, b=base, p=price, u=unit, n=lot)
        series[name] = {t: lot * worth[unit][t] / worth[price][t] for t in MONTHS}
    file = write(dressed(laid_out(series, rng, "Series")[1], rng), "fx")
    rates = {"file": file, "quote": quote, "base": base, "period": "month"}

    history = read_losses(
        LOSSES.assign(ccy=held), currency=reporting, rates=rates, price_index=index
    )
    south = levels["South"]
    expected = [
        1000 * worth[code][t] / worth[reporting][t] * south[2021, 12] / south[t]
        for code, t in zip(held, ((2020, 3), (2021, 6), (2021, 12)), strict=True)
    ]
    assert history.events["amount"].tolist() == pytest.approx(expected, rel=1e-6)
