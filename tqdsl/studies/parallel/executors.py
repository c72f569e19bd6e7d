"""Where work runs: on local processes or on a Dask cluster, behind one interface."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib import metadata
from typing import Any, TypeVar

from tqdsl import _progress
from tqdsl.errors import UnanswerableError, UsageError
from tqdsl.numerics.runtime.resources import usable_cores
from tqdsl.studies.parallel.pool import WORKER_LOST, LocalPool, WorkerLostError

Value = TypeVar("Value")

_SECONDS_BETWEEN_CHECKS = 5.0
_CLUSTER_HINT = "A cluster is started with 'dask scheduler' and 'dask worker ADDRESS'."


@contextmanager
def open_executor(scheduler: str | None = None, timeout: float = 10) -> Iterator[Executor]:
    """Open a Dask cluster, or the local cores, as the `executor` of a study or a simulation.

    Parameters
    ----------
    scheduler : str, optional
        The address of a Dask scheduler, as ``tcp://HOST:PORT``. Without one, the work goes to a
        process for each local core.
    timeout : float, default 10
        Seconds to wait for the scheduler, and then for its first worker.

    Yields
    ------
    concurrent.futures.Executor
        Open for the ``with`` block. Work that is left when the block ends is given up.

    Raises
    ------
    UsageError
        If Dask is missing, if no scheduler answers or no worker joins in time, or if the
        cluster has another version of Dask, of Python or of tqdsl.
    UnanswerableError
        From the work in the block, if the scheduler is lost.

    Examples
    --------
    >>> model = tqdsl.load("models/tandem.tq")
    >>> with tqdsl.open_executor() as executor:
    ...     swept = tqdsl.sweep(model, {"mu": [1, 2]}, executor=executor)
    >>> [round(row["throughput"], 4) for row in swept.rows]
    [0.5778, 0.8254]
    """
    if scheduler is None:
        pool = LocalPool(usable_cores())
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
        return
    with _quiet_dask(), closing(_connect(scheduler, timeout)) as client:
        _check_dask(client.get_versions())
        _await_workers(client, scheduler, timeout)
        _check_dask(client.get_versions())
        _check_tqdsl(client)
        yield _DaskExecutor(client, scheduler)


class _DaskExecutor(Executor):
    """A Dask client as an executor that reports a lost worker or scheduler as a tqdsl error.

    Dask's own `get_executor` takes a result for an error if its worker dies just after sending
    it, and never answers if the scheduler is lost while a result is fetched.
    """

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._checked = time.monotonic()

    def submit(self, fn: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Future[Value]:
        import asyncio

        if self._client.status != "running":
            raise self._lost()
        # Dask does not search the arguments of a partial for its own collections and keys.
        task = self._client.submit(partial(fn, *args, **kwargs), pure=False)
        return asyncio.run_coroutine_threadsafe(self._fetch(task), self._client.loop.asyncio_loop)

    async def _fetch(self, task: Any) -> Any:
        from distributed import KilledWorker

        try:
            return await self._outcome(task)
        except KilledWorker:
            raise WorkerLostError(WORKER_LOST) from None
        except (CancelledError, OSError):
            if task.status == "error":
                raise
            raise self._lost() from None
        finally:
            # The cluster forgets a released task, so one that was cancelled here is not begun.
            task.release()

    async def _outcome(self, task: Any) -> Any:
        """The task's result. Meanwhile, a worker that joins late has its versions checked too."""
        import asyncio

        outcome = asyncio.ensure_future(task)
        try:
            while not (await asyncio.wait([outcome], timeout=_SECONDS_BETWEEN_CHECKS))[0]:
                if time.monotonic() - self._checked >= _SECONDS_BETWEEN_CHECKS:
                    self._checked = time.monotonic()
                    # A cluster that does not answer is for the task itself to report.
                    with suppress(OSError, RuntimeError):
                        asking = self._client.get_versions()
                        _check_dask(await asyncio.wait_for(asking, _SECONDS_BETWEEN_CHECKS))
            return outcome.result()
        finally:
            outcome.cancel()

    def _lost(self) -> UnanswerableError:
        return UnanswerableError(
            f"the scheduler at {self._address} was lost. Run the command again once it is back; "
            "a sweep that is saved with -o goes on where it stopped."
        )


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Silence Dask's log, which has a traceback for each failure that we report in one line."""
    try:
        import distributed
    except ImportError as error:
        raise UsageError("--scheduler needs Dask. Run: pip install 'tqdsl[cluster]'") from error
    loggers = [logging.getLogger(f"{distributed.__name__}{part}") for part in ("", ".client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _connect(scheduler: str, timeout: float) -> Any:
    from distributed import Client
    from distributed.comm import parse_address, parse_host_port

    try:
        host, port = parse_host_port(parse_address(scheduler)[1])
        if not (host and 0 < port < 65536):
            raise ValueError("it has no host, or no port from 1 to 65535")
        return Client(scheduler, timeout=timeout, set_as_default=False)
    except TypeError as error:
        # An older scheduler fails on the client's first call, before versions are exchanged.
        raise UsageError(
            f"the scheduler at {scheduler} has another version of dask than this machine's "
            f"{metadata.version('dask')}: {error}. Install the same version of dask on both."
        ) from error
    except ValueError as error:
        raise UsageError(
            f"cannot use the scheduler address '{scheduler}': {str(error).rstrip('.')}. "
            "Write it as tcp://HOST:PORT, as 'dask scheduler' prints it."
        ) from error
    except OSError as error:
        raise UsageError(
            f"no Dask scheduler answered at {scheduler} within {timeout:g} s. Check the address, "
            f"or leave --scheduler out to use this machine. {_CLUSTER_HINT}"
        ) from error


def _await_workers(client: Any, scheduler: str, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    if not client.nthreads():
        _progress.notice(f"waiting for a worker to join {scheduler}")
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise UsageError(f"the scheduler at {scheduler} has no worker. {_CLUSTER_HINT}")
        time.sleep(0.1)


def _check_dask(found: dict[str, Any]) -> None:
    """Dask's messages change between releases, and pickled code between those of Python.

    A mismatch only draws a warning from Dask, and later a task that never ends.
    """
    ours = _releases(found["client"])
    workers = {f"the worker {address}": one for address, one in found["workers"].items()}
    for machine, versions in ({"the scheduler": found["scheduler"]} | workers).items():
        for package, theirs in _releases(versions).items():
            if theirs != ours[package]:
                raise UsageError(
                    f"{machine} has {package} {theirs}, and this machine has {ours[package]}. "
                    f"Install the same version of {package} on both."
                )


def _releases(versions: dict[str, Any]) -> dict[str, str]:
    packages = versions["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {"dask": packages["dask"], "distributed": packages["distributed"], "Python": python}


def _check_tqdsl(client: Any) -> None:
    with suppress(metadata.PackageNotFoundError):
        ours = metadata.version("tqdsl")
        for worker, theirs in client.run(metadata.version, "tqdsl", on_error="return").items():
            # An OSError means that the worker has just left, which the scheduler handles.
            if theirs != ours and not isinstance(theirs, OSError):
                has = f"tqdsl {theirs}" if isinstance(theirs, str) else "no tqdsl"
                raise UsageError(f"the worker {worker} has {has}. Install tqdsl {ours} there.")
