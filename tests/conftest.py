import gc
import io
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from oprisk_lib import cli
from oprisk_lib.runs.kernel import Kernel

pytest_plugins = ["installation"]

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

sys.modules.setdefault("rfc3987_syntax", None)  # As in the command: it is slow, and of no use.


def pytest_collection_finish():
    """As in the command: or each collection would go through every library and every test."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real loss files belong to others and are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def danish(shared_data):
    return pd.read_csv(shared_data / "danish-fire.csv")["Loss"].to_numpy()


@pytest.fixture(scope="module")
def shared_kernel():
    """The module's runs share one kernel, until a run fails or a test changes the environment."""
    kernels = {}

    @contextmanager
    def lend():
        variables = str(os.environ | {"PYTEST_CURRENT_TEST": ""})
        kernel = kernels.pop(variables, None) or stack.enter_context(Kernel())
        yield kernel
        kernels[variables] = kernel

    with ExitStack() as stack, patch("oprisk_lib.runs.pipeline.Kernel", lend):
        yield


@pytest.fixture(scope="session")
def oprisk(tmp_path_factory):
    """Runs the command in this process, or `alone` in a new one, and returns how it ended."""

    # In the checkout, a run would become the one that its notebooks open.
    elsewhere = tmp_path_factory.mktemp("working")

    def run(*arguments, cwd=elsewhere, alone=False):
        words = ["oprisk_lib", *map(str, arguments)]
        if alone:  # `make test` sets the variable, and the command must not need that.
            plain = {k: v for k, v in os.environ.items() if k != "OPENBLAS_NUM_THREADS"}
            command = [sys.executable, "-m", *words]
            return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=plain)
        with (
            chdir(cwd),
            patch.object(sys, "argv", words),
            patch.object(cli, "signal", spec=signal),  # Ctrl-C stays pytest's.
            redirect_stdout(io.StringIO()) as out,
            redirect_stderr(io.StringIO()) as err,
            pytest.raises(SystemExit) as ending,
        ):
            cli.main()
        return subprocess.CompletedProcess(words, ending.value.code, out.getvalue(), err.getvalue())

    return run


@pytest.fixture(scope="session")
def write_losses():
    """Writes a file of seeded synthetic losses, spread over whole years from 2015."""

    def write(path, amounts, years=6, **columns):
        days = np.random.default_rng(0).integers(0, 365 * years, len(amounts))
        dates = pd.Timestamp("2015-01-01") + pd.to_timedelta(np.sort(days), unit="D")
        pd.DataFrame({"date": dates, "amount": amounts, **columns}).to_csv(path, index=False)
        return path

    return write


@pytest.fixture(scope="session")
def absent_keys():
    """Fails on a key that a section of docs/results.md lacks, and gives those it has in excess."""
    page = (Path(__file__).parents[1] / "docs" / "results.md").read_text("utf-8")

    def compare(content, heading="results.json"):
        table = page.split(f"\n## {heading}\n")[1].split("| --- |\n")[1].split("\n\n")[0]
        listed, found = {}, {}
        for row in table.splitlines():
            owners, keys = (re.findall("`(.+?)`", cell) for cell in row.split("|")[1:3])
            for owner in owners or [""]:
                marks = {key.rstrip("[]{}"): key[-2:] for key in keys}
                listed.setdefault(owner, {}).update(marks)

        def walk(value, path):
            if isinstance(value, list):
                for member in value:
                    walk(member, path)
            elif isinstance(value, dict):
                found.setdefault(path, set()).update(value)
                for key, member in value.items():
                    assert key in listed.get(path, {}), f"results.md lacks '{key}' in '{path}'"
                    mark = listed[path][key]
                    if mark != "{}" and member is not None:
                        assert isinstance(member, list) == (mark == "[]"), (path, key)
                        walk(member, f"{path}.{key}".lstrip("."))

        walk(content, "")
        for owner, _, key in (path.rpartition(".") for path in listed if path):
            assert key in listed[owner], f"results.md describes '{key}', which '{owner}' lacks"
        absent = (f"{path}.{key}" for path in found for key in listed[path].keys() - found[path])
        return {key.lstrip(".") for key in absent}

    return compare
