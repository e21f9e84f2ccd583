"""Where steps are solved: in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import hashlib
import logging
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from threadpoolctl import threadpool_limits

from powerflow_adapters.study.faults import StudyError
from powerflow_adapters.study.fingerprint import code_digest, file_checksums
from powerflow_adapters.study.outcomes import Outcomes, Timeline
from powerflow_adapters.study.solver import Solver

if TYPE_CHECKING:
    from concurrent.futures import Future

log = logging.getLogger(__name__)

# Steps differ in cost by a factor of thousands, so a task is bounded by time. It hands back
# the steps that it did not reach.
_SECONDS_A_TASK = 0.4
_STEPS_A_TASK = 1024
# Starting processes takes about half a second, which only a longer study earns back.
_SECONDS_BEFORE_JOBS = 1.5
_SECONDS_WORTH_JOBS = 3.0
_MOST_AUTOMATIC_JOBS = 4
_SECONDS_TO_CONNECT = 15

Deliver = Callable[[int, Outcomes], None]


class WorkerError(RuntimeError):
    """Worker processes failed. The steps that were solved before are not lost."""


class _Workers(NamedTuple):
    submit: Callable[[int, Timeline], Future[Outcomes]]
    capacity: Callable[[], int]


def solve_steps(
    solver: Solver,
    timeline: Timeline,
    missing: list[range],
    deliver: Deliver,
    *,
    jobs: int | None,
    scheduler: Any,
) -> None:
    """Solve the missing steps, and deliver each part with its first index, in any order."""
    todo = deque(missing)
    if scheduler is None and jobs in (None, 1):
        jobs = min(_cores(), _MOST_AUTOMATIC_JOBS) if jobs is None else 1
        _solve_here(solver, timeline, todo, deliver, may_hand_over=jobs > 1)
    if not todo:
        return
    if scheduler is None:
        workers = _processes(solver, min(jobs or 1, sum(map(len, todo))))
    else:
        workers = _cluster(solver, scheduler)
    with workers as started:
        _solve_with(started, timeline, todo, deliver)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _take(todo: deque[range], most: int) -> range:
    steps = todo.popleft()
    _put_back(todo, steps[most:])
    return steps[:most]


def _put_back(todo: deque[range], steps: range) -> None:
    if steps and todo and todo[0].start == steps.stop:
        steps = range(steps.start, todo.popleft().stop)
    if steps:
        todo.appendleft(steps)


def _solve_here(
    solver: Solver, timeline: Timeline, todo: deque[range], deliver: Deliver, may_hand_over: bool
) -> None:
    """Solve until done or, if allowed, until it is clear that more processes will pay."""
    started, done = time.monotonic(), 0
    # Threads would change the order of sums, and gain nothing on matrices this small.
    with threadpool_limits(1):
        while todo:
            steps = _take(todo, _STEPS_A_TASK)
            part = solver.solve(steps.start, timeline[steps.start : steps.stop], _SECONDS_A_TASK)
            deliver(steps.start, part)
            _put_back(todo, steps[len(part) :])
            done += len(part)
            elapsed, left = time.monotonic() - started, sum(map(len, todo))
            long = elapsed > _SECONDS_BEFORE_JOBS and elapsed * left / done > _SECONDS_WORTH_JOBS
            if may_hand_over and long and left > 1:
                if _can_travel(solver):
                    return
                may_hand_over = False


def _can_travel(solver: Solver) -> bool:
    try:
        _packed(solver, pickle.dumps)
    except StudyError:
        return False
    return True


def _solve_with(
    workers: _Workers, timeline: Timeline, todo: deque[range], deliver: Deliver
) -> None:
    from concurrent.futures import FIRST_COMPLETED, wait

    running: dict[Future[Outcomes], range] = {}
    while todo or running:
        while todo and (idle := workers.capacity() - len(running)) > 0:
            fair_share = -(-sum(map(len, todo)) // idle)
            steps = _take(todo, min(_STEPS_A_TASK, fair_share))
            running[workers.submit(steps.start, timeline[steps.start : steps.stop])] = steps
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            steps, part = running.pop(future), future.result()
            deliver(steps.start, part)
            _put_back(todo, steps[len(part) :])


def _packed(solver: Solver, dumps: Callable[[Any], bytes]) -> bytes:
    try:
        return dumps(solver)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        fault = f"jobs: the feeder cannot be sent to other processes ({error}). Use one job."
        raise StudyError([fault]) from error


_local = threading.local()  # engines keep state, so each thread of a worker has its own


def _work(packed: bytes, code: str, start: int, timeline: Timeline) -> Outcomes:
    """A worker's task."""
    key = hashlib.sha256(packed).digest()
    if getattr(_local, "key", None) != key:
        if code != code_digest():
            raise WorkerError("A worker runs another version of jointbounds. Install the same.")
        _local.solver, _local.key = pickle.loads(packed), None
        _check_files(_local.solver)
        threadpool_limits(1)
        _local.key = key
    return _local.solver.solve(start, timeline, _SECONDS_A_TASK)


def _check_files(solver: Solver) -> None:
    """An engine may read the feeder's files again in the worker, and must find them the same."""
    for path, checksum in file_checksums(solver.checksums).items():
        if checksum not in ("", solver.checksums[path]):
            raise WorkerError(f"{path} changed after the study read it. Start the study again.")


def _start_process(packed: bytes) -> None:
    import multiprocessing

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=end_with_parent, daemon=True).start()
    _local.packed = packed


def _work_in_process(code: str, start: int, timeline: Timeline) -> Outcomes:
    return _work(_local.packed, code, start, timeline)


@contextmanager
def _processes(solver: Solver, jobs: int) -> Iterator[_Workers]:
    import multiprocessing
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

    # Forking is unsafe beside the threads and native engines that a caller may have running.
    pool = ProcessPoolExecutor(
        jobs,
        multiprocessing.get_context("spawn"),
        initializer=_start_process,
        initargs=(_packed(solver, pickle.dumps),),
    )
    others = set(multiprocessing.active_children())
    try:
        yield _Workers(
            lambda *task: pool.submit(_work_in_process, code_digest(), *task), lambda: 2 * jobs
        )
    except BrokenExecutor as error:
        raise WorkerError(
            "A worker process ended abruptly. If memory ran out, use fewer jobs. A script must "
            'call run() under `if __name__ == "__main__":`.'
        ) from error
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()  # a running step can take long, and nobody waits for it
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(solver: Solver, scheduler: Any) -> Iterator[_Workers]:
    from concurrent.futures import CancelledError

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
        executor = client.get_executor(pure=False)
        try:
            yield _Workers(
                lambda *task: executor.submit(_work, packed, code_digest(), *task),
                lambda: 2 * max(1, sum(client.nthreads().values())),
            )
        finally:
            executor.shutdown(wait=False)
    except (CancelledError, distributed.KilledWorker, distributed.comm.CommClosedError) as error:
        raise WorkerError(f"The Dask cluster failed: {error or 'it shut down'}") from error
    finally:
        if client is not scheduler:
            client.close()
