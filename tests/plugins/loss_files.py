"""A clean loss file, and the fixtures with which the tests of `reading` and `data` read one."""

import datetime as dt

import pytest
import xlsxwriter

from oprisk_lib.data import DataSettings, load_losses, window
from oprisk_lib.errors import InputError

CLEAN = "date,amount,event type\n2021-01-15,100.5,Dégâts\n2021-02-20,2000,ET2\n2021-03-25,30,ET2\n"
LOSSES = [
    ("2021-01-15", 100.5, "Dégâts"),
    ("2021-02-20", 2000, "External Fraud"),
    ("2021-03-25", 30, "External Fraud"),
]
HEADER, *BODY = CLEAN.splitlines(keepends=True)
GRID = [
    ["date", "amount", "event type"],
    *([dt.date.fromisoformat(day), amount, kind] for day, amount, kind in LOSSES),
]


def losses(history):
    events = history.events
    days = events["date"].dt.strftime("%Y-%m-%d")
    return list(zip(days, events["amount"], events["event_type"], strict=True))


@pytest.fixture(autouse=True)
def fixed_clock(monkeypatch):
    monkeypatch.setattr(window, "today", lambda: dt.date(2026, 6, 30))


@pytest.fixture
def write(tmp_path):
    def write(content, name="losses.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """Load a file's content, or paths. Whatever it loads must reconcile."""

    def read(file, **settings):
        file = write(file) if isinstance(file, str | bytes) else file
        history = load_losses(DataSettings(file=file, **settings))
        steps, last = history.ledger.iloc[:-1], history.ledger.iloc[-1]
        assert steps["rows"].sum() == last["rows"] == len(history.events)
        assert steps["amount"].sum() == pytest.approx(history.events["amount"].sum(), rel=1e-9)
        assert steps["rows"].iloc[0] == len(history.events) + sum(history.excluded.values())
        assert history.events["amount"].min() >= history.threshold
        assert history.events["date"].is_monotonic_increasing
        assert history.events["date"].between(str(history.start), str(history.end)).all()
        return history

    return read


@pytest.fixture
def refusal(read):
    def refusal(file, **settings):
        with pytest.raises(InputError) as caught:
            read(file, **settings)
        return str(caught.value)

    return refusal


@pytest.fixture
def findings():
    return lambda history: {finding.id: finding for finding in history.findings}


@pytest.fixture
def workbook(tmp_path):
    def workbook(hidden=(), **sheets):
        path = tmp_path / "book.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
            for name, grid in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(grid):
                    sheet.write_row(number, 0, row)
                if name in hidden:
                    sheet.hide()
        return path

    return workbook
