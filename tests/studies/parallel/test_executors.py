"""A real Dask scheduler and two workers, which the tests start on the loopback interface."""

import asyncio
import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import tqdsl
from tests.studies.lines import QUEUE, wait_until
from tests.support import MODELS, tq
from tqdsl import open_executor
from tqdsl._progress import watched_by
from tqdsl.studies.parallel import executors

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def start(self, *arguments):
        command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = self.enter_context(subprocess.Popen(command, cwd=self.folder, **quiet))
        self.callback(process.kill)
        return process

    def start_scheduler(self):
        file = self.folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", 0, "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        # The file is there before the scheduler has loaded all that it needs to answer.
        distributed.Client(self.address, timeout=120, set_as_default=False).close()

    def start_workers(self, count):
        options = ["--no-nanny", "--nthreads", 1, "--local-directory", self.folder]
        self.workers = [self.start("worker", self.address, *options) for _ in range(count)]
        with distributed.Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)


def killing(process, after):
    """Watches a study, and kills `process` when `after` points are done."""
    return watched_by(
        SimpleNamespace(
            advance=lambda _, done, total: done == after and process.kill(), notice=lambda _: None
        )
    )


def test_a_cluster_gives_the_serial_results_while_it_falls_apart(tmp_path):
    model, grid = tqdsl.parse(QUEUE), {"N": "0..5", "mu": "1..12"}
    serial = tqdsl.sweep(model, grid, workers=1).rows
    simulated = {"method": "simulation", "seed": 3, "precision": 0.05}
    with Cluster(tmp_path) as cluster:
        cluster.start_scheduler()
        with pytest.raises(tqdsl.UsageError, match="no worker"), open_executor(cluster.address, 2):
            pytest.fail("a cluster without workers was opened")
        cluster.start_workers(2)

        call = ("optimize", MODELS / "tandem.tq", "--minimize", "mu + jobs", "--vary", "mu=1..6")
        assert tq(*call, "--json", "--scheduler", cluster.address).json == tq(*call, "--json").json

        with open_executor(cluster.address) as executor:
            assert tqdsl.sweep(model, grid, executor=executor).rows == serial
            with killing(cluster.workers[0], after=8):
                assert tqdsl.sweep(model, grid, executor=executor).rows == serial
            assert cluster.workers[0].poll() is not None

            remote = tqdsl.solve(model, executor=executor, **simulated)
            assert remote.figures() == tqdsl.solve(model, **simulated).figures()

        path = tmp_path / "rows.csv"
        with (
            pytest.raises(tqdsl.UnanswerableError, match=r"scheduler at .* was lost"),
            open_executor(cluster.address, 2) as executor,
            killing(cluster.scheduler, after=3),
        ):
            tqdsl.sweep(model, grid | {"mu": "1..1000"}, executor=executor, output=path)
        assert path.read_text().count("\n") > 3


@pytest.fixture
def small_cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.start_scheduler()
        cluster.start_workers(1)
        yield cluster


# Dask has no public hook around the fetching of a result, so these two tests wrap its `_gather`.
def test_a_result_stands_if_its_worker_dies_just_after_sending_it(small_cluster, monkeypatch):
    fetch = distributed.Client._gather

    async def fetch_then_kill(client, futures, **options):
        values = await fetch(client, futures, **options)
        small_cluster.workers[0].kill()
        while futures[0].status == "finished":
            await asyncio.sleep(0.01)
        return values

    monkeypatch.setattr(distributed.Client, "_gather", fetch_then_kill)
    with open_executor(small_cluster.address) as executor:
        assert executor.submit(divmod, 7, 2).result(timeout=60) == (3, 1)


def test_a_scheduler_lost_while_a_result_is_fetched_is_reported(small_cluster, monkeypatch):
    fetch = distributed.Client._gather

    async def kill_then_fetch(client, futures, **options):
        small_cluster.scheduler.kill()
        small_cluster.scheduler.wait()
        return await fetch(client, futures, **options)

    monkeypatch.setattr(distributed.Client, "_gather", kill_then_fetch)
    lost = pytest.raises(tqdsl.UnanswerableError, match=r"scheduler at .* was lost")
    with open_executor(small_cluster.address, 2) as executor, lost:
        executor.submit(divmod, 7, 2).result(timeout=60)


def test_the_os_error_of_a_task_is_not_taken_for_a_lost_scheduler(small_cluster, tmp_path):
    with open_executor(small_cluster.address) as executor, pytest.raises(FileNotFoundError):
        executor.submit((tmp_path / "absent").read_text).result(timeout=60)


def test_other_versions_of_dask_are_named(small_cluster, monkeypatch):
    def claim_to_be_old(dask_scheduler=None, dask_worker=None):
        versions = distributed.versions.get_versions()
        versions["packages"]["distributed"] = "2020.1"
        (dask_scheduler or dask_worker).handlers["versions"] = lambda packages=None: versions

    def refusal(machine):
        return pytest.raises(tqdsl.UsageError, match=f"the {machine}.* has distributed 2020.1, and")

    monkeypatch.setattr(executors, "_SECONDS_BETWEEN_CHECKS", 0.5)
    address = small_cluster.address
    with distributed.Client(address, set_as_default=False) as client:
        with open_executor(address) as executor, refusal("worker"):
            client.run(claim_to_be_old)
            executor.submit(time.sleep, 50).result(timeout=60)
        with refusal("worker"), open_executor(address):
            pytest.fail("a cluster with an old worker was opened")
        client.run_on_scheduler(claim_to_be_old)
        with refusal("scheduler"), open_executor(address):
            pytest.fail("a cluster with an old scheduler was opened")


def test_an_unreachable_scheduler_is_a_clear_error():
    # Bound but not listening, the port is ours and refuses every connection.
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        refusal = pytest.raises(tqdsl.UsageError, match=f"no Dask scheduler answered at {address}")
        with refusal, open_executor(address, timeout=0.5):
            pytest.fail("nothing is there to open")


@pytest.mark.parametrize("address", ["", "tcp://127.0.0.1", "127.0.0.1:port", "127.0.0.1:99999"])
def test_a_malformed_address_is_refused(address):
    run = tq("sweep", MODELS / "tandem.tq", "--vary", "mu=1", "--scheduler", address)
    assert run.code == 2 and "tcp://HOST:PORT" in run.err


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(tqdsl.UsageError, match=r"tqdsl\[cluster\]"), open_executor(""):
        pytest.fail("there is no Dask to open it")
