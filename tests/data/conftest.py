import datetime as dt

import pytest

from oprisk_lib.data import DataSettings, load_losses, window
from oprisk_lib.errors import InputError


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
