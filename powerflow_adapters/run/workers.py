"""How a study's steps, or a search's buses, are shared out: to this process, or to workers."""

import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from powerflow_adapters.run import pools

# Steps differ in cost by a factor of thousands, so a task is bounded by time. It hands back
# the steps that it did not reach.
_SECONDS_A_TASK = 0.4
_STEPS_A_TASK = 1024
# Starting processes takes about half a second, which only a longer study earns back.
_SECONDS_BEFORE_JOBS = 1.5
_SECONDS_WORTH_JOBS = 3.0
_MOST_AUTOMATIC_JOBS = 4

Deliver = Callable[[int, Any], None]


def solve_steps(
    solver: pools.Solver,
    items: Any,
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
        _solve_here(solver, items, todo, deliver, may_hand_over=jobs > 1)
    if not todo:
        return
    if scheduler is None:
        pool = pools.processes(solver, min(jobs or 1, sum(map(len, todo))))
    else:
        pool = pools.cluster(solver, scheduler)
    with pool as started:
        _solve_with(started, items, todo, deliver)


def runs_of(flags: NDArray[np.bool_]) -> list[range]:
    """The stretches of consecutive true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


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
    solver: pools.Solver,
    items: Any,
    todo: deque[range],
    deliver: Deliver,
    may_hand_over: bool,
) -> None:
    """Solve until done or, if allowed, until it is clear that more processes will pay."""
    started, done = time.monotonic(), 0
    # Threads would change the order of sums, and gain nothing on matrices this small.
    with threadpool_limits(1):
        while todo:
            steps = _take(todo, _STEPS_A_TASK)
            part = solver.solve(steps.start, items[steps.start : steps.stop], _SECONDS_A_TASK)
            deliver(steps.start, part)
            _put_back(todo, steps[len(part) :])
            done += len(part)
            elapsed, left = time.monotonic() - started, sum(map(len, todo))
            long = elapsed > _SECONDS_BEFORE_JOBS and elapsed * left / done > _SECONDS_WORTH_JOBS
            if may_hand_over and long and left > 1:
                if pools.can_travel(solver):
                    return
                may_hand_over = False


def _solve_with(pool: pools.Pool, items: Any, todo: deque[range], deliver: Deliver) -> None:
    running: dict[Future[Any], range] = {}
    while todo or running:
        while todo and (idle := pool.capacity() - len(running)) > 0:
            fair_share = -(-sum(map(len, todo)) // idle)
            steps = _take(todo, min(_STEPS_A_TASK, fair_share))
            task = (steps.start, items[steps.start : steps.stop], _SECONDS_A_TASK)
            running[pool.submit(*task)] = steps
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            steps, part = running.pop(future), future.result()
            deliver(steps.start, part)
            _put_back(todo, steps[len(part) :])
