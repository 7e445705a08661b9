"""Random tables in random dialects read back as written, or are refused for a real ambiguity."""

import csv
import datetime as dt
import gzip
import io
import json
import random

import pytest
import xlsxwriter

from oprisk_lib.data.taxonomy import BUSINESS_LINES
from oprisk_lib.errors import InputError
from oprisk_lib.reading.table import OpenQuestionError

HEADINGS = [
    ("Date", "Loss", "Business line", "Comment"),
    ("FECHA CONTABLE", "Pérdida neta", "Línea de negocio", "Descripción"),
    ("buchungsdatum", "Nettoverlust", "Geschäftsfeld", "Beschreibung"),
    ("date_comptable", "montant", "ligne_de_métier", "libellé"),
]
DATE_FORMS = [
    *("%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y 17:45", "%m/%d/%y 5:45 PM"),
    *("%d-%b-%Y", "%B %d, %Y", "serial", "%y-%m-%d", "%YM%mD%d"),
]
COMMENTS = ["", "ok", 'a "b"; c, d | e', "two\nlines, 3; 4", "Total", "\t=1+1", "café"]


class Dialect:
    def __init__(self, rng):
        self.rng = rng
        self.date_form = rng.choice(DATE_FORMS)
        self.decimal = rng.choice(".,")
        self.thousands = rng.choice(["", " ", "\u00a0", "'", ".,".replace(self.decimal, "")])
        self.places = rng.choice([0, 2, 3])
        self.currency = rng.choice(["{}", "{} €", "€{}", "EUR {}"])
        self.negative = rng.choice(["-{}", "({})", "{}-"])

    def date(self, day):
        if self.date_form == "serial":
            return str((day - dt.date(1899, 12, 30)).days)
        return day.strftime(self.date_form)

    def amount(self, value):
        marks = str.maketrans({",": self.thousands, ".": self.decimal})
        digits = f"{abs(value):,.{self.places}f}".translate(marks)
        return self.currency.format(self.negative.format(digits) if value < 0 else digits)

    def grid(self, rows):
        """The table, among rows of groups, units, subtotals and statistics."""
        rng = self.rng
        grid = [("When", "How much", "", "")] * (rng.random() < 0.2) + [rng.choice(HEADINGS)]
        grid += [("(date)", "EUR", "", "")] * (rng.random() < 0.2)
        size = 4 if len(rows) > 4 and rng.random() < 0.4 else len(rows)
        for start in range(0, len(rows), size):
            group = rows[start : start + size]
            grid += [f"Batch: {'ABCDEFGH'[start // size]}"] * (size < len(rows))
            for day, value, line in group:
                label = rng.choice([f"BL{line + 1}", BUSINESS_LINES[line].upper(), str(line + 1)])
                grid += [(self.date(day), self.amount(value), label, rng.choice(COMMENTS))]
                grid += [("",) * 4] * (rng.random() < 0.1)
            subtotal = self.amount(sum(value for _, value, _ in group))
            grid += [("", subtotal, "", "")] * (size < len(rows))
        if len(rows) > 1 and rng.random() < 0.3:
            grid.append(("Total", self.amount(sum(value for _, value, _ in rows)), "", ""))
            grid += [(rng.choice(["Count", "Anzahl", "Nombre"]), str(len(rows)), "", "")]
        order = rng.sample(range(4), 4)
        return [
            [row, "", "", ""] if isinstance(row, str) else [row[at] for at in order] for row in grid
        ]

    def file(self, rows):
        rng = self.rng
        grid = self.grid(rows)
        form = rng.choice(["text"] * 3 + ["short rows", "gzip", "xlsx", "json"])
        if form == "xlsx":
            with xlsxwriter.Workbook(book := io.BytesIO(), {"strings_to_formulas": False}) as made:
                sheet = made.add_worksheet()
                for number, row in enumerate(grid):
                    sheet.write_row(number, 0, row)
            return book.getvalue()
        if form == "json":
            names = rng.choice(HEADINGS)
            cells = [(self.date(day), self.amount(x), f"BL{line + 1}", "") for day, x, line in rows]
            records = [dict(zip(names, row, strict=True)) for row in cells]
            lines = "\n".join(map(json.dumps, records))
            return rng.choice([json.dumps(records), json.dumps({"rows": records}), lines]).encode()
        if form == "short rows":
            grid = [row[: max(at + 1 for at in range(4) if row[at] or not at)] for row in grid]
        text = io.StringIO()
        writer = csv.writer(
            text,
            delimiter=rng.choice(",;\t|"),
            lineterminator=rng.choice(["\n", "\r\n"]),
            quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        )
        writer.writerows([["Operational losses"], ["Run on", "2024-01-31"], []][: rng.randrange(4)])
        writer.writerows(grid)
        content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        return gzip.compress(content, mtime=0) if form == "gzip" else content


def random_rows(rng, places):
    def amount():
        return round(1 + rng.lognormvariate(7, 2.5), places)

    days = [dt.date(2020, 1, 1) + dt.timedelta(rng.randrange(900)) for _ in range(30)]
    rows = [(day, amount(), rng.randrange(8)) for day in days[: rng.choice([1, 2, 3, 8, 30])]]
    return rows + [(days[0], -amount(), 0)] * (len(rows) > 2)


@pytest.mark.parametrize("seed", range(100))
def test_reads_back_what_was_written(seed, read):
    rng = random.Random(seed)
    dialect = Dialect(rng)
    rows = random_rows(rng, dialect.places)
    content, settings = dialect.file(rows), {"accept": []}
    answers = {"decimal": dialect.decimal, "dayfirst": dialect.date_form.startswith("%d")}
    answers["yearfirst"] = dialect.date_form.startswith("%y")
    can_be_open = {
        "yearfirst": "%y" in dialect.date_form,
        "decimal": all(abs(value) < 1e6 or dialect.places == 3 for _, value, _ in rows)
        and dialect.places != 2,
        "dayfirst": all(day.day <= 12 for day, _, _ in rows),
    }
    while True:
        try:
            events = read(content, start=2020, end=2022, **settings).events
            break
        except OpenQuestionError as question:
            key = question.key.removeprefix("data.")
            assert can_be_open.get(key), question
            assert question.key in str(question)
            assert key not in settings
            settings[key] = answers[key]
    found = zip(events["date"].dt.date, events["amount"], events["business_line"], strict=True)
    written = [(day, value, BUSINESS_LINES[line]) for day, value, line in rows if value > 0]
    assert sorted(found) == sorted(written)


@pytest.mark.parametrize("seed", range(40))
def test_a_damaged_file_reconciles_or_is_refused(seed, read):
    rng = random.Random(seed)
    content = bytearray(Dialect(rng).file(random_rows(rng, 2)))
    for _ in range(rng.choice([1, 3, 20])):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.randrange(4)] = rng.choice([b"", rng.randbytes(1), b'"', b"\n", b"9"])
    try:
        read(bytes(content), bad_rows="exclude")
    except InputError as error:
        assert "data." in str(error) or "losses.csv" in str(error)
