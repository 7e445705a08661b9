"""Dask workers, as real processes here, give the same bits as threads, or are refused."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import oprisk_lib

pytestmark = pytest.mark.xdist_group("cluster")

# Dask leaves threads, sockets and warnings behind, so it gets a process of its own.
SCRIPT = """
import json, os, subprocess, sys, time
import numpy as np
import psutil
import oprisk_lib.workers
from distributed import Client, LocalCluster
from oprisk_lib.aggregation import Model, Unit, monte_carlo
from oprisk_lib.distributions import Lognormal, Poisson
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import severity_candidates
from oprisk_lib.fitting.settings import FitTests, SeveritySettings
from oprisk_lib.workers import Workers

def results(workers):
    model = Model((Unit("unit", Poisson(4000), Lognormal(0, 2)),))
    totals = monte_carlo.simulate(model, 1_000_000, 7, workers).totals
    amounts = np.random.default_rng(0).lognormal(0, 1, 300)
    settings = SeveritySettings(families=["lognormal", "burr12"], cascade=["single"])
    candidates = severity_candidates(amounts, 0, {}, settings, FitTests(), workers)
    return totals.tobytes(), [(c.fit.params, c.tests) for c in candidates]

def refusal(workers, jobs):
    try:
        workers.map(time.sleep, jobs)
    except InputError as error:
        return str(error)

def names(dask_scheduler):
    return list(dask_scheduler.aliases)

def with_other_numpy():
    import numpy
    numpy.__version__ = "1.0"

if __name__ == "__main__":
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        (_, victim), (survivor, _) = client.run(os.getpid).items()
        victims = [victim]

        def kill_one(done, total):
            if done == 3 and victims:
                psutil.Process(victims.pop()).kill()

        on_cluster = results(Workers(scheduler=cluster.scheduler_address, progress=kill_one))
        seen = {"killed": not victims, "same": on_cluster == results(Workers(threads=1))}
        address, late = cluster.scheduler_address, []

        def add_one(done, total):
            if not late:
                command = [sys.executable, "-m", "distributed.cli.dask_worker", address]
                command += ["--name=latecomer", "--host=127.0.0.1", "--no-dashboard", "--no-nanny"]
                late.append(subprocess.Popen(command, env=os.environ | {"PYTHONPATH": "other"}))
                while "latecomer" not in client.run_on_scheduler(names) and late[0].poll() is None:
                    time.sleep(0.2)

        oprisk_lib.workers.MOST_QUEUED = 8  # So that most jobs are given out after it joins.
        try:
            seen["late"] = refusal(Workers(scheduler=address, progress=add_one), [0.01] * 500)
            client.run(with_other_numpy, workers=[survivor])
            seen["present"] = refusal(Workers(scheduler=address), [])
        finally:
            for process in late:
                process.kill()
    print(json.dumps(seen))
"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    other = shutil.copytree(Path(oprisk_lib.__file__).parent, folder / "other" / "oprisk_lib")
    with (other / "aggregation" / "monte_carlo.py").open("a") as file:
        file.write("HALVED = 0.5\n")
    (folder / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, timeout=300, check=False
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_cluster_that_loses_a_worker_gives_the_same_bits(seen):
    assert seen["killed"] and seen["same"]


def test_worker_that_joins_later_with_other_source_is_refused_by_name(seen):
    assert re.match(
        r"On the Dask worker latecomer at tcp://\S+, the source of oprisk", seen["late"]
    )


def test_every_unlike_worker_is_named_before_any_job(seen):
    named = dict(re.findall(r"worker (\w+) at \S+, (.*? here)", seen["present"]))
    assert named.pop("latecomer").startswith("the source of oprisk is")
    assert list(named.values()) == [f"numpy is 1.0 there and {np.__version__} here"]
