"""A newcomer who has installed the wheel, and nothing but what it asks for."""

import json
import os
import re
import socket
import subprocess
import sys
import sysconfig
import venv
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def build(source, folder):
    options = ["wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder]
    subprocess.run([*PIP, *options, source], check=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


@cache
def dependencies(name, *extras):
    """The installed packages that it needs, directly or not."""
    found = set()
    for one in map(Requirement, distribution(name).requires or ()):
        if not one.marker or any(one.marker.evaluate({"extra": x}) for x in ("", *extras)):
            found |= {distribution(one.name).name, *dependencies(one.name, *one.extras)}
    return found


def lend(packages, prefix):
    """Link them into the environment at `prefix`, as pip takes a minute to unpack them again."""
    scripts, library = (Path(sysconfig.get_path(kind)) for kind in ("scripts", "purelib"))
    for file in (file for name in packages for file in distribution(name).files):
        source = Path(os.path.normpath(file.locate()))
        if source.is_relative_to(library):
            source = library / file.parts[0]
        twin = prefix / source.relative_to(sys.prefix)
        if source.parent == scripts:  # Its first line names its Python.
            twin.write_bytes(source.read_bytes().replace(*map(os.fsencode, (sys.prefix, prefix))))
            twin.chmod(0o755)
        elif source.name != "__pycache__" and not twin.is_symlink():
            twin.parent.mkdir(parents=True, exist_ok=True)
            twin.symlink_to(source)


@pytest.fixture(scope="session")
def newcomer(tmp_path_factory, write_losses):
    """Its tests belong in the group "installed". `types` runs a command once for them all."""
    home = tmp_path_factory.mktemp("newcomer")
    programs = home / "venv" / Path(sys.executable).parent.name
    venv.create(home / "venv", symlinks=True)
    lend(dependencies("oprisk", "cluster"), home / "venv")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "MPL"))}
    environment |= {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    environment.pop("OPENBLAS_NUM_THREADS", None)
    install = ["install", "--no-index", "--constraint", ROOT / "requirements.txt"]
    command = [*PIP, "--python", programs / "python", *install, f"{build(ROOT, home)}[cluster]"]
    subprocess.run(command, env=environment, check=True)

    folder = home / "mes {données} 1"
    folder.mkdir()
    write_losses(folder / "losses.csv", np.random.default_rng(1).lognormal(8, 1.5, 600))
    manual = (ROOT / "docs" / "models.md").read_text("utf-8")
    (folder / "model.yml").write_text(re.search("```yaml\n(.*?)```", manual, re.S)[1])
    settings = {"ServerApp": {"allow_root": True, "open_browser": False}}
    (home / "jupyter_server_config.json").write_text(json.dumps(settings))
    environment |= {"JUPYTER_CONFIG_DIR": str(home), "JUPYTER_RUNTIME_DIR": str(home / "runtime")}
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])

    def start(*words, **options):
        command = [programs / words[0], *(word.replace("8786", port) for word in words[1:])]
        return subprocess.Popen(command, cwd=folder, env=environment, text=True, **options)

    @cache
    def types(*words):
        process = start(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        said = process.communicate()
        return subprocess.CompletedProcess(words, process.returncode, *said)

    servers = []
    yield SimpleNamespace(folder=folder, start=start, types=types, servers=servers)
    for server in reversed(servers):
        server.terminate()
        server.wait(60)
