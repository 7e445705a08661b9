"""Which column is which, how amounts are netted, and which rows are wanted."""

import pytest

THREE_DATES = (
    "Occurrence date,Detection date,Accounting date,Loss\n2020-01-15,2020-02-15,2020-03-15,10\n"
)


def table(header, *rows):
    return f"date,{header}\n" + "".join(f"2021-01-15,{row}\n" for row in rows)


def amounts(history):
    return history.events["amount"].tolist()


@pytest.mark.parametrize(
    "header",
    [
        "Event ID;Booking date;Business Line;Risk category;Gross loss;Recoveries;Insurance;Ccy",
        "ID evento;Fecha contable;Línea de negocio;Tipo de evento;Pérdida bruta;Recuperación;"
        "Recuperación de seguros;Divisa",
        "Nº do evento;Data contábil;Linha de negócio;Tipo de risco;Perda bruta;Recuperação;"
        "Recuperação de seguro;Moeda",
        "Référence événement;Date comptable;Ligne de métier;Type d'événement;Perte brute;"
        "Récupérations;Récupérations d'assurance;Devise",
        "Ereignis-ID;Buchungsdatum;Geschäftsfeld;Ereigniskategorie;Bruttoverlust;Rückflüsse;"
        "Versicherungsleistung;Währung",
    ],
)
def test_headings_in_five_languages(header, read):
    history = read(f"{header}\nA;2021-01-15;3;2;100;10;50;EUR\nA;2021-02-15;3;2;7;;;EUR\n")
    cell = {"business_line": "Retail Banking", "event_type": "External Fraud"}
    assert history.summary()["cells"] == [{**cell, "events": 1, "total": 97}]
    assert history.currency == "EUR"


def test_choice_of_date(read, refusal):
    for basis, month in {None: 3, "accounting": 3, "detection": 2, "occurrence": 1}.items():
        assert read(THREE_DATES, date_basis=basis).events["date"][0].month == month
    assert "data.columns.date" in refusal(THREE_DATES.replace("Accounting", "Closing"))
    assert read(table("recovery date,loss", "2021-03-15,1")).events["date"][0].month == 1
    assert "detection date" in refusal(table("loss", 1), date_basis="detection")


def test_named_columns(read, refusal):
    text = "when,2019,x\n2021-01-15,10,20\n"
    assert amounts(read(text, columns={"date": " WHEN", "amount": 2019})) == [10]
    assert "'when', '2019' and 'x'" in refusal(text, columns={"amount": 2019, "gross": "y"})
    assert "both name" in refusal(text, columns={"amount": 2019, "recovery": 2019})


@pytest.mark.parametrize(
    "header", ["amount,loss", "amount,amount", "a,b", "gross loss,amount", "gross EUR,gross USD"]
)
def test_two_possible_amounts(header, refusal):
    assert "data.columns.amount" in refusal(table(header, "10,20"))


def test_columns_that_only_sound_like_amounts(read):
    header = "loss id,potential loss,loss type,loss year,loss description,loss"
    assert amounts(read(table(header, "7,900,3,2021,12,10"))) == [10]


def test_basel_labels_are_found_under_any_heading(read):
    events = read(table("loss,x,y", "1,ET2,Retail Banking")).events
    assert (events["business_line"][0], events["event_type"][0]) == (
        "Retail Banking",
        "External Fraud",
    )


@pytest.mark.parametrize(
    ("header", "rows", "settings", "expected"),
    [
        ("gross,recovery,insurance", ["100,10,30", "50,,"], {}, [90, 50]),
        ("gross,recovery", ["100,-10", "50,(5)"], {}, [90, 45]),
        ("gross,recovery", ["-100,10", "-50,"], {"sign": "negative"}, [90, 50]),
        ("gross,recovery", ["100,10"], {"columns": {"amount": "gross"}}, [90]),
        ("gross,recovery", ["100,10"], {"columns": {"recovery": False}}, [100]),
        ("gross,total recovery,insurance recovery", ["100,40,30"], {}, [90]),
        ("gross,non-insurance recovery,insurance recovery", ["100,40,30"], {}, [60]),
        ("gross,total insurance recoveries", ["100,30"], {}, [100]),
        ("gross,Rec #", ["100,10"], {}, [100]),
        ("gross,Recov.", ["100,10"], {}, [90]),
        ("Bruttoschaden,Regress", ["100,10"], {}, [90]),
        ("bruto,recuperaciones directas,recuperaciones indirectas", ["100,10,5"], {}, [90]),
        ("pérdida antes de recuperaciones,recuperaciones", ["100,10"], {}, [90]),
        ("loss less recoveries,recoveries", ["90,10"], {}, [90]),
        ("loss after insurance,insurance", ["70,30"], {}, [100]),
        ("loss incl. provisions", ["100"], {}, [100]),
        ("gross,not recovered", ["100,90"], {}, [90]),
        ("gross,expected recovery,recoverable", ["100,10,10"], {}, [100]),
        ("gross,recovery days,recovery year,recovered (Y/N)", ["5000,3,2021,1"], {}, [5000]),
        ("gross,net income,cost centre", ["100,50,4711"], {}, [100]),
        ("amount,product type", ["100,Insurance", "5,Recovery"], {}, [100, 5]),
        ("amount,D/C", ["100,D", "-5,C", "7,D"], {}, [100, 7]),
        ("gross,net recovery", ["100,10"], {}, [90]),
        ("gross,recoveries to date", ["90000,10000"], {}, [80000]),
        ("net of recoveries,recovery", ["90,10"], {}, [90]),
        ("event id,gross,recovery", ["A,100,", "A,,10"], {}, [90]),
        ("event id,posting type,amount", ["A,Loss,100", "A,Recovery,-10"], {}, [90]),
        ("gross,recovery,net", ["100,10,90", "50,5,", ",,7"], {}, [90, 45, 7]),
        ("gross,recovery,net", ["100.25,10.12,90.12"], {}, [90.13]),
        ("gross,recovery,insurance,net", ["100,10,30,60", "50,5,0,45"], {}, [90, 45]),
        ("gross,recovery,provision,net", ["100,10,20,110"], {}, [110]),
        ("gross,recovery,provision,net", ["100,10,20,90"], {}, [90]),
        ("gross,recovery,provision,net", ["100,10,20,90"], {"provisions": "additional"}, [110]),
        ("gross,provision", ["100,20"], {"provisions": "included"}, [100]),
        ("gross,provision", ["100,20", ",5"], {"provisions": "additional"}, [120, 5]),
        ("gross,net", ["100,90"], {}, [90]),
        ("gross,insurance,net", ["100,30,70"], {}, [100]),
        ("net loss,recovery", ["90,10"], {}, [90]),
        ("net of insurance,insurance", ["60,30"], {}, [90]),
        ("amount,recovery", ["100,10"], {"columns": {"recovery": "recovery"}}, [90]),
        ("amount,recovery", ["100,10"], {"columns": {"gross": "amount"}}, [90]),
        ("amount,recovery", ["100,0"], {}, [100]),
    ],
)
def test_netting(header, rows, settings, expected, read):
    assert amounts(read(table(header, *rows), **settings)) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("header", "rows", "remedy"),
    [
        ("amount,recovery", ["100,10"], "data.columns.recovery"),
        ("gross,provision", ["100,20"], "data.provisions"),
        ("gross,recovery,net", ["100,10,90", "100,10,80"], "line 3, column 'net'"),
        ("event id,gross,recovery", ["A,100,", "B,,10"], "line 3, column 'gross': '': no amount"),
        ("event id,posting type,amount", ["A,Loss,100", "A,Recovery,10"], "'Recovery' (line 3)"),
        ("gross,net", ["100,90", "100,120"], "line 3, column 'net'"),
        ("gross,recovery", ["100,10", "100,pending"], "'pending'"),
        ("gross,recovery", ["100,open", "100,5"] + ["100,open"] * 200, "'open'"),
        ("amount", ["-1", "-2", "3"], "data.sign"),
        ("amount", ["-1000", "3"], "data.sign"),
        ("amount,type", ["100,Loss", "10,Recovery"], "'Recovery' (line 3)"),
        ("event id,posting,amount", ["A,Loss,100", "A,Insurance recovery,-10"], "marks insurance"),
        ("event id,type,amount", ["A,Loss,100", "A,Insurance,10"], "marks insurance"),
        ("amount,Soll/Haben", ["100,S", "10,H"], "'H' (line 3)"),
    ],
)
def test_ambiguous_netting(header, rows, remedy, refusal):
    assert remedy in refusal(table(header, *rows))


def test_the_chosen_amount_prevails_with_a_finding(read, findings):
    text = table("gross,recovery,net", "100,10,80")
    for name, expected in {"net": 80, "gross": 90}.items():
        history = read(text, columns={"amount": name})
        assert amounts(history) == [expected]
        assert f"follow '{name}'" in findings(history)["amounts-disagree"].message


def test_a_net_amount_beside_insurance_is_flagged(read, findings):
    assert "net-may-deduct-insurance" in findings(read(table("net,insurance", "60,30")))
    assert "net-may-deduct-insurance" in findings(
        read(table("gross,recovery incl. insurance", "9,3"))
    )


def test_postings_that_cancel_leave_no_crumb(read):
    history = read(table("event id,loss", "A,0.1", "A,0.2", "A,-0.3", "B,0.001"))
    assert history.excluded == {"merged_postings": 2, "non_positive": 1}


def test_a_loss_equal_to_the_threshold_is_kept(read):
    history = read(table("gross,recovery", "1024.1,24.1", "999.99,0"), threshold=1000)
    assert 1024.1 - 24.1 < 1000
    assert amounts(history) == [1000]


def test_rows_without_an_id_are_separate_losses(read):
    rows = [",1", ",2", "n/a,3", "n/a,4", "0,5", "0,6"]
    assert amounts(read(table("event id,loss", *rows))) == [1, 2, 3, 4, 5, 6]


def test_an_event_enters_the_window_by_its_first_posting_or_a_material_one(read):
    text = "event id,date,loss\nA,2021-02-01,1\nA,2020-12-20,2\nB,2021-12-20,4\nB,2022-03-01,8\n"
    assert amounts(read(text, start=2021, end=2021, threshold=2)) == [12]
    assert amounts(read(text, start=2021, end=2021)) == [3, 12]


def test_an_event_goes_to_the_cell_of_its_largest_posting(read, findings):
    history = read(table("event id,loss,event type", "A,1,ET1", "A,5,ET2", "A,9,"))
    assert history.events["event_type"].tolist() == ["External Fraud"]
    assert "events-across-cells" in findings(history)


def test_ambiguous_ids(write, read, refusal):
    vague = table("id,loss", "7,1", "7,2")
    assert "data.columns.event_id" in refusal(vague)
    assert amounts(read(vague, columns={"event_id": "id"})) == [3]
    assert amounts(read(vague, columns={"event_id": False})) == [1, 2]
    assert "rounded" in refusal(table("event id,loss", "2.02E+15,1", "2.02E+15,2"))
    renumbered = [write(table("event id,loss", f"1,{n}", f"2,{n}"), f"{n}.csv") for n in (1, 2)]
    assert "each file numbers its own" in refusal(renumbered)


def test_filters(read, refusal, findings):
    text = table(
        "loss,País,Credit related,business line",
        *("1,ES,No,BL3", "2,es,Yes,BL3", "4,NO,No,BL4", "pending,PT,No,BL3"),
    )
    assert amounts(read(text, include={"country": "ES"})) == [1, 2]
    assert amounts(read(text, include={"pais": [False]})) == [4]  # YAML's reading of NO
    assert amounts(read(text, exclude={"credit related": True, "country": "PT"})) == [1, 4]
    history = read(text, include={"business_line": "Commercial Banking"})
    assert (amounts(history), history.excluded) == ([4], {"filtered": 3})
    assert "'SP'" in refusal(text, include={"country": ["ES", "SP"]})
    assert "data.include" in refusal(text, include={"entity": "A"})
    assert "filter-matches-nothing" in findings(read(text, exclude={"country": ["PT", "SP"]}))


def test_amounts_in_thousands_are_flagged(read, findings):
    assert "amounts-in-multiples" in findings(read(table("Loss (EUR '000)", 5)))


@pytest.mark.parametrize(
    "heading",
    [
        *("Event Reference No", "Evt_ID", "OpRisk Event ID", "Loss Event Key", "Event num"),
        *("Schadennummer", "Vorfall-Nr", "Núm. evento"),
    ],
)
def test_event_id_heading(heading, read):
    rows = ["A1,100", "A1,5", "sin id,1", "sin id,2"]
    assert amounts(read(table(f"{heading},loss", *rows))) == [105, 1, 2]


@pytest.mark.parametrize("heading", ["Num events", "Key event", "Event type id", "Posting ID"])
def test_no_event_id(heading, read):
    assert amounts(read(table(f"{heading},loss", "1,100", "1,5"))) == [100, 5]


def test_findings_on_postings(read, refusal, findings):
    assert "data.columns.event_id" in refusal(table("Parent event ID,loss", "7,1", "7,2"))
    assert "event-of-many-postings" in findings(read(table("event id,loss", *["9999,1"] * 20)))
    part = read(table("event id,loss,credit", "A,1,Y", "A,2,"), exclude={"credit": "Y"})
    assert "'A'" in findings(part)["events-in-part"].message
    assert "recoveries-of-both-signs" in findings(read(table("gross,recovery", "9,1", "9,-1")))


def test_dates_that_are_not_the_losss(read, refusal):
    assert read(table("Account opening date,loss", "2001-03-04,1")).events["date"][0].year == 2021
    assert "data.columns.date" in refusal("Year,Last updated,Loss\n2018,2021-03-04,5\n")
    for header in ("Opening date,Closing date", "As of date,Trade date"):
        assert "data.columns.date" in refusal(f"{header},Loss\n2021-03-04,2021-03-05,5\n")
    assert read("Year,Export date,Loss\n2018,2021-03-04,5\n").finest_period == "year"
    assert read("As of date,Loss\n2021-03-04,5\n").events["date"][0].year == 2021


def test_an_accounting_period_beside_another_date(read, refusal):
    text = "Accounting period,Occurrence date,Loss\n2020-01,2019-03-04,5\n"
    assert "data.columns.date" in refusal(text)
    for basis, year in {"accounting": 2020, "occurrence": 2019}.items():
        assert read(text, date_basis=basis).events["date"][0].year == year


@pytest.mark.parametrize(
    "header",
    [
        *("Bus. Line,Evt Type,x", "Basel BL,Basel ET,x", "BL_L1,ET_L1,x", "BL,ET,Loss type"),
        *("Business line (Basel 2),Event type (Basel 3),x", "LINEADENEGOCIO,TIPODEEVENTO,x"),
    ],
)
def test_headings_of_numbered_cells(header, read):
    events = read(table(f"loss,{header}", "1,3,2,Write-down")).events
    cell = events.loc[0, ["business_line", "event_type"]].tolist()
    assert cell == ["Retail Banking", "External Fraud"]


def test_yes_matches_any_flag(read):
    text = table("loss,credit", "1,Y", "2,VRAI", "4,Verdadero", "8,1", "16,Faux", "32,N")
    assert amounts(read(text, exclude={"credit": "yes"})) == [16, 32]
    assert amounts(read(text, include={"credit": "no"})) == [16, 32]


def test_rating_never_passes_for_the_amount_beside_a_column_headed_by_its_currency(read, refusal):
    content = table("Severity,EUR", "3,1250.5", "1,80")
    assert "data.columns.amount" in refusal(content)
    assert amounts(read(content, columns={"amount": "EUR"})) == [1250.5, 80]


def test_empty_accounting_date_is_not_passed_over_in_silence(read, findings):
    content = "Occurrence date,Accounting date,Loss\n2020-01-15,,10\n"
    assert "'Occurrence date'" in findings(read(content))["date-column-empty"].message
    assert "date-column-empty" not in findings(read(content, columns={"date": "Occurrence date"}))
