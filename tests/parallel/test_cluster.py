"""Real dask clusters, on the loopback address."""

import json
import logging
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from distributed import LocalCluster

from lmmcli.parallel import cluster
from lmmcli.parallel.progress import Progress
from lmmcli.parallel.workers import Workers

from helpers import DATA, die_on_1, files

pytestmark = pytest.mark.xdist_group("cluster")
PANEL = f"data: {DATA / 'tvbo.csv'}\nformula: ~ TVset + (1 | Assessor)\nresponses: [Noise..Contrast]\n"
FIT = "fit", DATA / "tvbo.csv", "~ TVset + (1 | Assessor)", "--format", "json", "--quiet"


@pytest.fixture(scope="module")
def scheduler():
    """A job is given up at the first worker that it kills, since each takes seconds to replace."""
    options = {"allowed_failures": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", silence_logs=50, scheduler_kwargs=options
    ) as started:
        yield started.scheduler_address


@pytest.mark.parametrize(("responses", "runs"), [("Noise", 12), ("Noise..Sharpness", 12), ("Sharpness*", 200)])
def test_one_job_two_jobs_and_a_cluster_give_the_same_bytes(cli, scheduler, responses, runs):
    analyses = f"""
      confint: {{method: bootstrap, runs: {runs}}}
      compare: {{models: {{less: ~ (1 | Assessor)}}, bootstrap: 6}}
      simulate: {{term: TVset, runs: 6}}"""
    Path("spec.yaml").write_text(f"{PANEL}analyses: {analyses}")
    ways = ("--jobs", 1), ("--jobs", 2), ("--scheduler", scheduler)
    outcomes = {cli("run", "spec.yaml", "--response", responses, "--format", "json", "--quiet", *way) for way in ways}
    assert len(outcomes) == 1 and outcomes.pop().status == 0


def test_a_job_that_kills_its_cluster_worker_is_the_only_one_lost(scheduler):
    with closing(cluster.Cluster(scheduler)) as connected:
        assert Workers(cluster=connected)(die_on_1, 3, 1, "") == [0, None, 2]


def test_plots_from_workers_with_several_threads_equal_local_ones(cli, scheduler):
    command = *FIT, "--response", "Noise..Contrast", "--set", "output.plots={which: [residual_qq], format: svg}"
    assert cli(*command, "--out", "here", "--jobs", 1) == (0, "", "")
    assert cli(*command, "--out", "there", "--scheduler", scheduler) == (0, "", "")
    assert len(files("here")) == 8 and files("there") == files("here")


def test_a_fault_in_a_job_is_not_blamed_on_the_cluster(scheduler):
    with closing(cluster.Cluster(scheduler)) as connected:
        with pytest.raises(ZeroDivisionError):
            Workers(cluster=connected)((1).__truediv__, 3, 1, "")
        assert connected.loss is None


def test_another_version_of_lmmcli_is_refused_at_the_start_or_later(cli, scheduler, monkeypatch):
    with closing(cluster.Cluster(scheduler)) as connected:
        theirs = cluster.__version__
        monkeypatch.setattr(cluster, "__version__", "99")
        assert Workers(cluster=connected)(abs, 2, 1, "") == [None, None]
        assert f"a worker has lmmcli {theirs}" in connected.loss
    status, out, err = cli(*FIT, "--response", "Noise", "--scheduler", scheduler)
    assert (status, out) == (2, "") and f"need lmmcli 99, and have {theirs}" in err


class Unreadable:
    """Unpickling it fails, as it does for an object from another version of a library."""

    def __reduce__(self):
        return __import__, ("a_module_that_is_gone",)


def test_work_that_a_worker_cannot_read_names_the_versions_that_differ(scheduler):
    with closing(cluster.Cluster(scheduler)) as connected:
        connected._versions["client"]["packages"]["numpy"] = "99"
        assert Workers(cluster=connected)(Unreadable(), 2, 1, "") == [None, None]
        assert "ModuleNotFoundError" in connected.loss and "A worker has numpy" in connected.loss


SCHEDULER = """
import asyncio, distributed
async def serve():
    async with distributed.Scheduler(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())
"""
WORKER = """
import asyncio, sys, distributed
async def serve():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0") as worker:
        print(flush=True)
        await worker.finished()
asyncio.run(serve())
"""


@pytest.fixture
def start():
    """Starts a script, waits for its first line, and kills it after the test."""
    with ExitStack() as stack:

        def started(script, *arguments):
            command = [sys.executable, "-c", script, *arguments]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process, process.stdout.readline().decode().strip()

        yield started


def kill_after_two_jobs(monkeypatch, process):
    def advance(progress, count):
        finished.append(progress)
        if len(finished) == 2:
            process.kill()
            process.wait()

    finished = []
    monkeypatch.setattr(Progress, "advance", advance)


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())["results"]


def test_losing_every_worker_or_the_scheduler_keeps_what_was_done(cli, start, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 2)
    command = *FIT, "--response", "Noise..Contrast", "--set", "allow_failed=1"
    cli(*command, "--out", "whole")
    scheduler, address = start(SCHEDULER)

    worker, _ = start(WORKER, address)
    kill_after_two_jobs(monkeypatch, worker)
    status, _, err = cli(*command, "--out", "out", "--scheduler", address)
    assert status == 1 and "it has had no workers for 2 seconds" in err
    assert sum(result in results("whole") for result in results("out")) == 2
    assert [result["error"]["code"] for result in results("out") if result["error"]] == ["cluster_lost"] * 3

    logged = []
    monkeypatch.setattr(logging.Logger, "handle", lambda _, record: logged.append(record))
    start(WORKER, address)
    kill_after_two_jobs(monkeypatch, scheduler)
    status, _, err = cli(*command, "--out", "out", "--scheduler", address, "--resume")
    assert status == 1 and "its scheduler stopped answering" in err and not logged
    assert sum(result in results("whole") for result in results("out")) == 4

    assert cli(*command, "--out", "out", "--resume") == (0, "", "")
    assert files("out") == files("whole")


def test_a_bootstrap_that_loses_its_cluster_fails_and_gives_no_limits(cli, scheduler, monkeypatch):
    real = cluster.Cluster._watching

    def watching(connected, call):
        if done:
            raise cluster._Lost("it went")
        return real(connected, call)

    done = []
    monkeypatch.setattr(Progress, "advance", lambda progress, count=1: progress.count and done.append(progress))
    monkeypatch.setattr(cluster.Cluster, "_watching", watching)
    bootstrap = "analyses.confint={method: bootstrap, runs: 20}"
    status, out, _ = cli(*FIT, "--response", "Noise", "--set", bootstrap, "--scheduler", scheduler)
    (result,) = json.loads(out)["results"]
    assert status == 1 and result["error"]["code"] == "cluster_lost" and not result["tables"]
