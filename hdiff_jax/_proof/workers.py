"""Sharing a long subdivision among processes.

A *task* is some strips, on which a process works for a moment. It hands back the strips that are
left, and they join the queue. Each strip is handed out once, and every task is waited for, so the
claim is proved when the queue is empty, no task runs, and none has failed.
"""

import functools
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

from hdiff_jax._core.exceptions import ConvergenceError

from .claim import Claim
from .provers import inequalities_of
from .subdivision import STUCK, Inequalities, Outcome, Strip, subdivide, working_precision

# A proof that ends within this time is not worth starting processes for.
_SECONDS_ALONE = 2.0
# A task is long against the cost of sending it, and short enough to keep wide boxes first.
_SECONDS_PER_TASK = 0.25
# Strips that a task does not get to are sent there and back for nothing.
_MAX_STRIPS_PER_TASK = 64
# One task runs and one waits, so that a worker need not idle while its result is collected.
_TASKS_PER_WORKER = 2
# A worker ends after this time without a task, so those of a proof that was killed do not linger.
_IDLE_SECONDS = 60

# Takes the number of boxes that a task has examined, and the number of strips in the queue.
ShowProgress: TypeAlias = Callable[[int, int], None]


def prove(claim: Claim, budget: int, workers: int | None, show: ShowProgress) -> Outcome:
    """Subdivide to the end, with at most ``budget`` boxes. No strips are left in the outcome."""
    with working_precision():
        prover = inequalities_of(claim)
        outcome = subdivide(prover, prover.domain(), budget, _SECONDS_ALONE)
    if not outcome.left:
        return outcome
    show(outcome.boxes, len(outcome.left))
    return _shared(claim, outcome, budget, workers, show)


def _shared(
    claim: Claim, begun: Outcome, budget: int, workers: int | None, show: ShowProgress
) -> Outcome:
    """Finish a proof in a pool of processes."""
    # A short proof does not pay for these imports.
    from concurrent.futures import FIRST_COMPLETED, Future, wait

    import loky

    workers = workers or loky.cpu_count()
    max_tasks = _TASKS_PER_WORKER * workers
    # Without PYTHONSAFEPATH a worker would import modules from the certificate's folder.
    pool = loky.ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env={"PYTHONSAFEPATH": "1"})
    queue = deque(begun.left)
    boxes = begun.boxes
    failure = begun.failure
    running: set[Future[Outcome]] = set()
    try:
        while failure is None and (queue or running):
            while queue and len(running) < max_tasks:
                count = min(_MAX_STRIPS_PER_TASK, 1 + len(queue) // max_tasks)
                strips = [queue.popleft() for _ in range(count)]
                running.add(pool.submit(_task, claim, strips, budget - boxes))
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                outcome = future.result()
                boxes += outcome.boxes
                failure = failure or outcome.failure
                # Tasks that run at the same time each had all the rest of the budget.
                if failure is None and boxes > budget:
                    failure = STUCK
                queue += outcome.left
                show(outcome.boxes, len(queue))
    except loky.BrokenProcessPool:
        raise ConvergenceError(
            "a process of the proof was ended, perhaps for lack of memory; try fewer workers"
        ) from None
    finally:
        pool.shutdown(kill_workers=bool(running))
    return Outcome(min(boxes, budget), [], failure)


def _task(claim: Claim, strips: list[Strip], budget: int) -> Outcome:
    return subdivide(_prover_of(claim), strips, budget, _SECONDS_PER_TASK)


@functools.lru_cache(1)
def _prover_of(claim: Claim) -> Inequalities:
    """A worker makes the prover once, and keeps what that has cached from task to task."""
    with working_precision():
        return inequalities_of(claim)
