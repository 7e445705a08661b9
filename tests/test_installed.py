"""The manual's commands, typed by a newcomer who installed the wheel. It needs a package index."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pypdf import PdfReader

from oprisk_lib.runs.folder import PRODUCTS

pytestmark = pytest.mark.xdist_group("installed")

ROOT = Path(__file__).parents[1]
# The later pages use the runs that these make.
FIRST_PAGES = [ROOT / "README.md", ROOT / "docs" / "notebooks.md"]
PAGES = list(dict.fromkeys([*FIRST_PAGES, *sorted(ROOT.glob("docs/*.md"))]))
PIP = ["-m", "pip", "--quiet", "--disable-pip-version-check"]


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


COMMANDS = list(
    dict.fromkeys(
        tuple(shlex.split(line, comments=True))
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
    )
)


def build(source, folder):
    options = ["wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder]
    subprocess.run([sys.executable, *PIP, *options, source], check=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


@pytest.fixture(scope="module")
def newcomer(tmp_path_factory, write_losses):
    home = tmp_path_factory.mktemp("newcomer")
    programs = home / "venv" / Path(sys.executable).parent.name
    subprocess.run([sys.executable, "-m", "venv", home / "venv"], check=True)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "MPL"))}
    environment |= {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    install = ["install", "--no-compile", "--constraint", ROOT / "requirements.txt"]
    wheel = f"{build(ROOT, home)}[cluster]"
    subprocess.run([programs / "python", *PIP, *install, wheel], env=environment, check=True)

    (folder := home / "mes {données} 1").mkdir()
    write_losses(folder / "losses.csv", np.random.default_rng(1).lognormal(8, 1.5, 600))
    (folder / "model.yml").write_text(blocks(ROOT / "docs" / "models.md", "yaml")[0])
    settings = {"ServerApp": {"allow_root": True, "open_browser": False}}
    (home / "jupyter_server_config.json").write_text(json.dumps(settings))
    environment |= {"JUPYTER_CONFIG_DIR": str(home), "JUPYTER_RUNTIME_DIR": str(home / "runtime")}
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])

    def start(*words, **options):
        command = [programs / words[0], *(word.replace("8786", port) for word in words[1:])]
        return subprocess.Popen(command, cwd=folder, env=environment, text=True, **options)

    servers = []
    yield SimpleNamespace(folder=folder, start=start, servers=servers)
    for server in reversed(servers):
        server.terminate()
        server.wait(60)


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_command_of_the_manual(newcomer, words):
    if words[0] == "make":  # CI itself runs these.
        assert re.search(f"^{words[1]}:", (ROOT / "Makefile").read_text(), re.M)
    elif words[-1] == "&":  # The command that uses it shows that it serves.
        newcomer.servers.append(newcomer.start(*words[:-1], stderr=subprocess.DEVNULL))
    elif words[:2] == ("jupyter", "lab"):
        with newcomer.start(*words, stderr=subprocess.PIPE) as server:
            is_up = any("is running at" in line for line in server.stderr)
            server.kill()  # So early, it would miss a request to stop.
        assert is_up
    else:
        process = newcomer.start(*words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        said = process.communicate()[0]
        assert process.returncode == 0, said
        assert "Warning from" not in said


def test_the_example_gave_the_full_report(newcomer):
    (run,) = newcomer.folder.glob("reports/study-*")
    assert all((run / name).stat().st_size for name in PRODUCTS)
    assert len(PdfReader(run / "report.pdf").pages) > 25
    assert json.loads((run / "manifest.json").read_bytes())["notebooks"] == {}


def test_the_manuals_chapter_runs_on_the_latest_run(newcomer):
    code, _ = blocks(ROOT / "docs" / "notebooks.md", "python")
    script = f"import os; os.chdir('my-study/notebooks')\n{code}"
    said = newcomer.start("python", "-c", script, stdout=subprocess.PIPE).communicate()[0]
    assert "A fifth more would be" in said
    assert list(newcomer.folder.glob("my-study/reports/drafts/*/chapters/stress.json"))


def test_help_loads_no_numerical_library(newcomer):
    command = "python", "-X", "importtime", "-m", "oprisk_lib", "--help"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    said, imported = newcomer.start(*command, **pipes).communicate()
    assert "replicate" in said
    assert not re.findall(r"\b(numpy|pandas|scipy|pydantic|papermill)\b", imported)


def test_no_command_in_the_manual_escapes_these_tests():
    for page in PAGES:
        pieces = page.read_text("utf-8").split("```")[1::2]
        others = "".join(piece for piece in pieces if not piece.startswith("sh\n"))
        assert not re.findall(r"^(?:oprisk|papermill|jupyter|dask|make) .*", others, re.M), page


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs a clone")
def test_a_git_url_gives_the_notebooks_and_templates_too(tmp_path):
    with zipfile.ZipFile(build(f"git+{ROOT.as_uri()}", tmp_path)) as wheel:
        packed = {name.removeprefix("oprisk_lib/") for name in wheel.namelist()}
    listing = ["git", "ls-tree", "-r", "--name-only", "HEAD", "oprisk_lib", "notebooks"]
    committed = subprocess.check_output(listing, cwd=ROOT, text=True).split()
    assert "notebooks/02_severity.ipynb" in committed
    assert {name.removeprefix("oprisk_lib/") for name in committed} <= packed
