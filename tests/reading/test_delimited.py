"""Text in any dialect gives the losses of the clean file, and bad rows keep their lines."""

import pytest
from loss_files import BODY, CLEAN, HEADER, LOSSES, losses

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
