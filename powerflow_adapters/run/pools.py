"""Workers that solve steps: local processes, or those of a Dask cluster."""

from __future__ import annotations

import logging
import os
import pickle
import secrets
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

from threadpoolctl import threadpool_limits

from powerflow_adapters.definition.faults import StudyError
from powerflow_adapters.results.fingerprint import code_digest, file_checksums

log = logging.getLogger(__name__)

_SECONDS_TO_CONNECT = 15
_SECONDS_TO_SEND = 2
_MOST_ON_WINDOWS = 61  # `ProcessPoolExecutor` refuses more

_local = threading.local()  # engines keep state, so each thread of a worker has its own solver
_between_tasks = threading.Lock()


class WorkerError(RuntimeError):
    """Workers failed. The steps that were solved before are not lost."""


class Solver(Protocol):
    """What a worker is sent. Its items are a study's steps, or the buses of a hosting search."""

    @property
    def checksums(self) -> Mapping[str, str]:
        """Of the files that the feeder was read from, by path."""

    def solve(self, start: int, items: Any, seconds: float, /) -> Any:
        """Answer the items in order, until all are done or the time is up."""


class Pool(NamedTuple):
    """Started workers.

    Attributes:
        submit: Takes the arguments of `Solver.solve`.
        capacity: How many tasks to keep under way: two for each worker, so that none waits.
    """

    submit: Callable[..., Future[Any]]
    capacity: Callable[[], int]


class _Run(NamedTuple):
    token: str
    code: str


def can_travel(solver: Solver) -> bool:
    """Whether the solver can be sent to another process."""
    with suppress(StudyError):
        return bool(_packed(solver, _importable_pickle))
    return False


@contextmanager
def processes(solver: Solver, jobs: int) -> Iterator[Pool]:
    """Local processes, which end with this block or with this process, however that ends."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    if sys.platform == "win32" and jobs > _MOST_ON_WINDOWS:
        jobs = _MOST_ON_WINDOWS
        log.warning("Windows allows %s worker processes, so that many are used.", jobs)
    packed, run = _packed(solver, _importable_pickle), _Run(secrets.token_hex(), code_digest())
    # Forking is unsafe beside the threads and native engines that a caller may have running.
    context = multiprocessing.get_context("spawn")
    workers_end, lifeline = context.Pipe(duplex=False)
    executor = ProcessPoolExecutor(jobs, context, _start_process, (packed, workers_end))

    def submit(*task: Any) -> Future[Any]:
        with _ctrl_c_deferred():  # this call may start a process
            return executor.submit(_work_in_process, run, *task)

    try:
        yield Pool(submit, lambda: 2 * jobs)
    except BrokenExecutor as error:
        raise WorkerError(
            "A worker process ended abruptly. If memory ran out, use fewer jobs. A script must "
            'call run() under `if __name__ == "__main__":`.'
        ) from error
    finally:
        lifeline.close()
        executor.shutdown(cancel_futures=True)
        workers_end.close()


@contextmanager
def cluster(solver: Solver, scheduler: Any) -> Iterator[Pool]:
    """The workers of a Dask scheduler, given by its address or by a client."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        fault = 'scheduler: Dask is not installed. In a clone, run: pip install ".[dask]"'
        raise StudyError([fault]) from None

    client = scheduler
    if not isinstance(scheduler, distributed.Client):
        try:
            client = distributed.Client(
                scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            fault = f"scheduler: no Dask scheduler answers at {scheduler} ({error})."
            raise StudyError([fault]) from error
    try:
        if not client.nthreads():
            log.warning("The Dask scheduler has no workers yet. Waiting for one.")
        # Unlike scattered data, a task's result is made again when its worker is lost.
        packed = client.submit(bytes, _packed(solver, cloudpickle.dumps), pure=False)
        run = _Run(secrets.token_hex(), code_digest())
        executor = client.get_executor(pure=False)
        try:
            yield Pool(
                lambda *task: executor.submit(_work, packed, run, *task),
                lambda: 2 * max(1, sum(client.nthreads().values())),
            )
        finally:
            executor.shutdown(wait=False)
    except (CancelledError, distributed.KilledWorker, distributed.comm.CommClosedError) as error:
        cause = str(error) or "its scheduler is gone."
        raise WorkerError(f"The Dask cluster failed: {cause}") from error
    finally:
        if client is not scheduler:
            client.close()


def _importable_pickle(solver: Solver) -> bytes:
    """A pickle only names its classes, and a new process cannot import a notebook."""
    packed = pickle.dumps(solver)
    if b"__main__" in packed and not os.path.isfile(
        getattr(sys.modules["__main__"], "__file__", "")
    ):
        raise pickle.PicklingError("it was defined in a notebook or at the prompt")
    return packed


def _packed(solver: Solver, dumps: Callable[[Any], bytes]) -> bytes:
    try:
        return dumps(solver)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        fault = (
            f"jobs: the feeder or a method cannot be sent to other processes ({error}). "
            "Define its class at the top level of a module, or use one job."
        )
        raise StudyError([fault]) from error


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """A process started meanwhile inherits this, so Ctrl-C cannot break into its imports."""
    mask = getattr(signal, "pthread_sigmask", lambda *_: ())  # not on Windows
    before = mask(getattr(signal, "SIG_BLOCK", 0), {signal.SIGINT})
    try:
        yield
    finally:
        mask(getattr(signal, "SIG_SETMASK", 0), before)


def _start_process(packed: bytes, lifeline: Any) -> None:
    def end_when_cut() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        # Half a result would leave the parent waiting for the rest.
        _between_tasks.acquire(timeout=_SECONDS_TO_SEND)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    _local.packed = packed
    _between_tasks.acquire()
    threading.Thread(target=end_when_cut, daemon=True).start()


def _work_in_process(run: _Run, *task: Any) -> Any:
    _between_tasks.release()
    try:
        return _work(_local.packed, run, *task)
    finally:
        _between_tasks.acquire()


def _work(packed: bytes, run: _Run, *task: Any) -> Any:
    if getattr(_local, "run", None) != run:
        if run.code != code_digest():
            raise WorkerError("A worker runs another version of jointbounds. Install the same.")
        try:
            solver = pickle.loads(packed)
        except (AttributeError, ImportError) as error:
            raise WorkerError(
                f"A worker cannot rebuild the feeder or a method ({error}). Define its class at "
                "the top level of a module that the workers can import, or use one job."
            ) from error
        # An engine may have read the feeder's files again just now.
        for path, checksum in file_checksums(solver.checksums).items():
            if checksum not in ("", solver.checksums[path]):
                raise WorkerError(f"{path} has changed since the study read it.")
        threadpool_limits(1)
        _local.solver, _local.run = solver, run
    return _local.solver.solve(*task)
