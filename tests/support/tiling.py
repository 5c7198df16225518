"""Whether the boxes that a proof accepts cover its domain, each point once."""

import concurrent.futures
import itertools
import math
from collections import Counter

import loky
import pytest

from hdiff_jax import verify
from hdiff_jax._proof import workers
from hdiff_jax._proof.provers import inequalities_of
from hdiff_jax._proof.subdivision import HOLDS


def corners(boxes):
    """The signed corners of some (part, box). They determine how often each point is covered.

    An interval is a step up at its low end and a step down at its high end, and a box is the
    product of its intervals. A side that is a point names a face.
    """
    count = Counter()
    for part, box in boxes:
        assert all(low <= high for low, high in box)
        steps = [[(a, 1), (b, -1)] if a < b else [(f"at {float(a)}", 1)] for a, b in box]
        for corner in itertools.product(*steps):
            count[part, tuple(x for x, _ in corner)] += math.prod(sign for _, sign in corner)
    return {corner: times for corner, times in count.items() if times}


class Recorded:
    """A prover that notes the boxes which it accepts."""

    def __init__(self, prover, accepted):
        self.prover, self.domain, self.accepted = prover, prover.domain, accepted

    def judge_of(self, part, region):
        judge = self.prover.judge_of(part, region)

        def recording(cell):
            finding = judge(cell)
            if finding is HOLDS:
                self.accepted.append((part, (*region, *cell)))
            return finding

        return recording


def assert_tiles(claim, domain):
    """The claim is proved, on boxes that tile ``domain``: pairs (part, region + cell)."""
    accepted = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "inequalities_of", lambda c: Recorded(inequalities_of(c), accepted))
        patch.setattr(loky, "ProcessPoolExecutor", InThisProcess)
        workers._prover_of.cache_clear()
        assert verify(claim)
    workers._prover_of.cache_clear()
    assert corners(accepted) == corners(domain)


class InThisProcess:
    """Stands in for a pool of processes, and runs each task as it is handed in."""

    def __init__(self, *_, **__):
        pass

    def submit(self, task, *arguments):
        future = concurrent.futures.Future()
        future.set_result(task(*arguments))
        return future

    def shutdown(self, kill_workers):
        pass
