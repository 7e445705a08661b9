"""A failed or interrupted run never looks finished, and never harms an earlier one."""

import errno
import io
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import nbformat
import psutil
import pytest
from rich.console import Console

from oprisk_lib.errors import RunError
from oprisk_lib.model.study import load_study
from oprisk_lib.runs import chapters, execution
from oprisk_lib.runs.folder import PRODUCTS, building, default_folder
from oprisk_lib.runs.inputs import copy_inputs
from oprisk_lib.runs.pipeline import run_study

pytestmark = pytest.mark.xdist_group("folder")
STUDY = Path(__file__).parents[2] / "data" / "study.yml"


def assert_unfinished(parent, kind="failed"):
    (folder,) = parent.iterdir()
    assert folder.name.startswith(f"run.{kind}-")
    assert not any((folder / name).exists() for name in PRODUCTS)
    return folder


def write_chapter(folder, code):
    cells = [
        nbformat.v4.new_code_cell(c)
        for c in ("study_file = ''\nrun_folder = ''", "6 * 7", code, "0")
    ]
    cells[0].metadata.tags = ["parameters"]
    notebook = nbformat.v4.new_notebook(cells=cells, metadata={"language_info": {"name": "python"}})
    nbformat.write(notebook, folder / "01_broken.ipynb")
    return folder / "01_broken.ipynb"


def assert_partial_notebook(folder):
    """Whole enough to open, with the output of the cell before the one that failed."""
    cells = nbformat.read(folder / "notebooks" / "01_broken.ipynb", 4).cells
    assert [c.outputs[0].data["text/plain"] for c in cells if c.source == "6 * 7"] == ["42"]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def assert_ended(kernels):
    assert kernels
    deadline = time.monotonic() + 10
    while any(map(is_alive, kernels)) and time.monotonic() < deadline:
        time.sleep(0.05)
    alive = list(filter(is_alive, kernels))
    for kernel in alive:
        kernel.kill()
    assert not alive, "a kernel outlived its run"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("1 / 0", r"broken chapter failed at In \[4\].*ZeroDivisionError"),
        ("import sys; sys.exit(0)", r"broken chapter stopped early, at In \[4\]"),
        ("exit()", r"broken chapter stopped early, at In \[4\]"),
        ("import os; os._exit(1)", r"broken chapter's Python process died at In \[4\]"),
    ],
)
def test_failed_chapter_is_named_and_its_notebook_kept(tmp_path, monkeypatch, code, message):
    monkeypatch.setattr(chapters, "find_chapters", lambda: [write_chapter(tmp_path, code)])
    with pytest.raises(RunError, match=message):
        run_study(load_study(STUDY), STUDY, tmp_path / "out" / "run", Console(file=io.StringIO()))
    assert_partial_notebook(assert_unfinished(tmp_path / "out"))


def test_notebook_that_outgrows_the_disk_keeps_its_last_whole_copy(tmp_path):
    resource = pytest.importorskip("resource")
    notebook = write_chapter(tmp_path, "print('x' * 3_000_000)")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, limits[1]))
    try:
        with (
            pytest.raises(RunError, match=r"broken chapter failed at In \[4\].*File too large"),
            building(tmp_path / "out" / "run") as folder,
        ):
            execution.execute(notebook, folder)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    failed = assert_unfinished(tmp_path / "out")
    assert_partial_notebook(failed)
    assert len(list(failed.glob("notebooks/*"))) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a kernel that is busy")
@pytest.mark.parametrize("is_edited", [False, True])
def test_killed_run_leaves_no_report_and_no_kernel(tmp_path, is_edited):
    # The sum never gives up the interpreter, so the kernel's own watch on its parent cannot act.
    notebook = write_chapter(tmp_path, "open('busy', 'w').close(); sum(range(10**11))")
    script = (
        "from pathlib import Path; from oprisk_lib.cli import main\n"
        "from oprisk_lib.runs import chapters\n"
        f"chapters.find_chapters = lambda: [Path({str(notebook)!r})]\n"
        f"if {is_edited}: chapters.edits = lambda _: {{'01_broken.ipynb': 'edited'}}\n"
        "main()"
    )
    command = [sys.executable, "-c", script, "run", STUDY, "--out", tmp_path / "out" / "run"]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}) as process:
        while process.poll() is None and not list(tmp_path.glob("out/*/busy")):
            time.sleep(0.05)
        kernels = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert_ended(kernels)
    assert_partial_notebook(assert_unfinished(tmp_path / "out", "unfinished"))


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_interrupted_run(tmp_path, name):
    command = [sys.executable, "-m", "oprisk_lib", "run", STUDY, "--out", tmp_path / "run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(tmp_path.glob("*/chapters")):
            time.sleep(0.05)
        kernels = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert_unfinished(tmp_path)
    assert_ended(kernels)


def test_failure_while_rendering_removes_the_products(tmp_path):
    with pytest.raises(OSError, match="No space"), building(tmp_path / "run") as folder:
        (folder / "report.html").write_text("half a report")
        raise OSError("No space left on device")
    assert_unfinished(tmp_path)


def test_full_disk_is_still_the_cause_when_clearing_up_fails_too(tmp_path, monkeypatch):
    def failing(number):
        def fail(*_):
            raise OSError(number, os.strerror(number))

        return fail

    with pytest.raises(OSError) as caught, building(tmp_path / "run") as folder:
        (folder / "results.json").write_text("not yet on the disk")
        monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
        monkeypatch.setattr(Path, "unlink", failing(errno.EROFS))
        monkeypatch.setattr(Path, "rename", failing(errno.EROFS))
    assert caught.value.errno == errno.ENOSPC
    assert str(folder) in caught.value.__notes__[0]
    assert [path.name.partition("-")[0] for path in tmp_path.iterdir()] == ["run.unfinished"]


@pytest.mark.skipif(sys.platform == "win32", reason="cannot flush a folder")
def test_every_file_is_on_the_disk_before_the_run_has_its_name(tmp_path, monkeypatch):
    out, is_named = tmp_path / "run", {}
    monkeypatch.setattr(os, "fsync", lambda fd: is_named.update({os.fstat(fd)[1]: out.exists()}))
    with building(out) as folder:
        (folder / "inputs").mkdir()
        (folder / "inputs" / "losses.csv").write_text("1")
    expected = {path.stat().st_ino: False for path in (out, *out.rglob("*"))}
    assert is_named == expected | {tmp_path.stat().st_ino: True}


@pytest.mark.parametrize("is_made_first", [False, True])
def test_of_runs_that_finish_together_exactly_one_is_sealed(tmp_path, is_made_first):
    out, together = tmp_path / "run", threading.Barrier(8)
    if is_made_first:
        out.mkdir()

    def run(name):
        with building(out) as folder:
            (folder / "results.json").write_text(name)
            together.wait()
        return name

    with ThreadPoolExecutor(8) as pool:
        runs = [pool.submit(run, name) for name in "abcdefgh"]
    (winner,) = (one.result() for one in runs if not isinstance(one.exception(), RunError))
    assert [path.read_text() for path in tmp_path.glob("*/results.json")] == [winner]
    assert len(list(tmp_path.glob("run.failed-*"))) == 7


def test_runs_of_one_second_get_different_default_folders():
    assert len({default_folder("study") for _ in range(3)}) == 3


def test_of_two_runs_for_one_name_the_first_to_finish_is_untouched(tmp_path):
    with pytest.raises(RunError, match="Another run"), building(tmp_path / "run") as slow:
        (slow / "results.json").write_text("slow")
        with building(tmp_path / "run") as quick:
            (quick / "results.json").write_text("quick")
    assert [path.read_text() for path in tmp_path.glob("*/results.json")] == ["quick"]


def test_inputs_of_one_name_are_both_kept(tmp_path):
    for year in ("2020", "2021"):
        (tmp_path / year).mkdir()
        (tmp_path / year / "losses.csv").write_text(year)
    source = tmp_path / "s.yml"
    source.write_text("data: {file: [2020/losses.csv, 2021/losses.csv]}")
    copy_inputs(load_study(source), source, tmp_path / "run")
    copies = load_study(tmp_path / "run" / "study.yml").data.files
    assert [path.read_text() for path in copies] == ["2020", "2021"]
    assert all(path.is_relative_to(tmp_path / "run" / "inputs") for path in copies)
