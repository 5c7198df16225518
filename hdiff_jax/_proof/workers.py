"""Sharing a long subdivision among processes. Each strip is handed out once, and waited for."""

import functools
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait

from flint import ctx

from hdiff_jax._core.exceptions import ConvergenceError

from . import subdivision
from .claim import Claim
from .subdivision import STUCK, Inequalities, Outcome, Strip, subdivide

# A proof that ends within this many seconds is not worth starting processes for.
_ALONE = 2.0
# A task is long against the cost of sending it, and short enough to keep wide boxes first.
_SECONDS, _STRIPS = 0.25, 64


def prove(
    claim: Claim, budget: int, workers: int | None, show: Callable[[int, int], None]
) -> Outcome:
    """Subdivide to the end. ``show`` gets each task's boxes, and the length of the queue."""
    with ctx.workprec(subdivision.PRECISION):
        problem = claim._problem()
        outcome = subdivide(problem, problem.domain(), budget, _ALONE)
    queue, boxes, failure = deque(outcome.left), outcome.boxes, outcome.failure
    if not queue:
        return outcome
    import loky

    show(boxes, len(queue))
    workers = workers or loky.cpu_count()
    # Without PYTHONSAFEPATH a worker would import modules from the certificate's folder. The
    # timeout ends the workers of a proof that was killed.
    pool = loky.ProcessPoolExecutor(workers, timeout=60, env={"PYTHONSAFEPATH": "1"})
    running: set[Future[Outcome]] = set()
    try:
        while failure is None and (queue or running):
            while queue and len(running) < 2 * workers:
                count = min(_STRIPS, 1 + len(queue) // (2 * workers))
                strips = [queue.popleft() for _ in range(count)]
                running.add(pool.submit(_task, claim, strips, budget - boxes))
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for outcome in (future.result() for future in done):
                boxes += outcome.boxes
                failure = failure or outcome.failure or (STUCK if boxes > budget else None)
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
    return subdivide(_problem(claim), strips, budget, _SECONDS)


@functools.lru_cache(1)
def _problem(claim: Claim) -> Inequalities:
    with ctx.workprec(subdivision.PRECISION):
        return claim._problem()
