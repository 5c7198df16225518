"""The stretches of motion under the `worst_feedback` from which shooting starts.

A good *stretch* nearly attains the bound γ of the storage function V, and nearly repeats. Every
stretch of up to `CELLS` steps of each run gets the score

    min(ratio, 1) − gap²,        ratio = (∫cost + the rise of V)/(γᵖ·∫price).

The ratio is below 1 by the dissipation inequality, and the rise of V allows for the stretch not
being closed. The gap is the distance from its end to ± its start, over the length of its path.

A *window* is `CELLS` successive steps. The arrays here are shaped (windows, CELLS), and the entry
(i, j) belongs to the stretch of j + 1 steps from step i.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.problem import Problem

from .held_inputs import CELLS, Held, HeldOrbit
from .worst_feedback import STEPS, FeedbackRun, feedback_runs


class _StretchKind(NamedTuple):
    sign: int  # the stretch is to end at this multiple of its start
    long: bool  # whether it fills a whole window


# Where the input switches rapidly, the feedback can stay on one ray. Only a long stretch that is
# made to turn then finds the swing between two.
_KINDS = (
    _StretchKind(sign=-1, long=False),
    _StretchKind(sign=1, long=False),
    _StretchKind(sign=-1, long=True),
)
# A stretch of fewer steps has too little shape to start from.
_FEWEST_STEPS = CELLS // 8 + 1
# Long stretches differ more from each other, and get this many times the turns.
_LONG_TURNS = 2
# A path at a rest point has no length. So time counts as path too: this much for a whole window.
_PATH_OF_TIME = 0.1
# No more path than the diameter of the unit sphere counts, or any long stretch would seem closed.
_LONGEST_PATH = 2
# A score this low comes from a run that overflowed.
_FAILED = -1e9


class _RunWindows(NamedTuple):
    """The stretches of one run, with the growth that was taken out of it put back."""

    size: np.ndarray  # (windows, CELLS + 1, 1): of each state, over that of the window's first
    z: np.ndarray  # (windows, CELLS + 1, n): the scaled states
    ratio: np.ndarray
    path: np.ndarray


class _RatedStretch(NamedTuple):
    merit: float
    orbit: HeldOrbit


def stretches(problem: Problem, storage: Storage, gamma: float, x: np.ndarray) -> list[HeldOrbit]:
    """The best stretch of each kind from each run that starts at x (n,), the likeliest first."""
    candidates: dict[_StretchKind, list[_RatedStretch]] = {kind: [] for kind in _KINDS}
    for run in feedback_runs(problem, storage, gamma, x):
        windows = _windows(problem.system, run, gamma)
        for kind in _KINDS:
            candidates[kind].append(_best_stretch(problem.system, run, windows, kind))
    return _in_turns(candidates)


def _windows(system: AnySystem, run: FeedbackRun, gamma: float) -> _RunWindows:
    steps = np.arange(STEPS - CELLS - 1)[:, None] + np.arange(CELLS + 1)
    log_growth = run.log_growth[steps]
    size = np.exp(log_growth.cumsum(axis=1) - log_growth)[..., None]
    z = run.x[steps] * size**system.state_weights / system.scales

    # V and the energies have the degree p − d, and time has −d.
    growth = size ** (system.p - system.degree)
    energies = (run.energies[steps] * growth).cumsum(axis=1)[:, :-1]
    cost, price = energies[..., 0], energies[..., 1]
    stored = run.stored[steps] * growth[..., 0]
    ratio = (cost + (stored[:, 1:] - stored[:, :1])) / price / gamma**system.p

    elapsed = (run.lengths[steps] * size[..., 0] ** -system.degree).cumsum(axis=1)[:, :-1]
    path = np.linalg.norm(np.diff(z, axis=1), axis=-1).cumsum(axis=1)
    path += elapsed / elapsed[:, -1:] * _PATH_OF_TIME
    return _RunWindows(size, np.asarray(z), np.asarray(ratio), path)


def _best_stretch(
    system: AnySystem, run: FeedbackRun, windows: _RunWindows, kind: _StretchKind
) -> _RatedStretch:
    z = windows.z
    miss = np.linalg.norm(z[:, 1:] - kind.sign * z[:, :1], axis=-1)
    gap = miss / np.minimum(windows.path, _LONGEST_PATH)
    scores = np.nan_to_num(np.minimum(windows.ratio, 1) - gap**2, nan=-np.inf)
    fewest = CELLS if kind.long else _FEWEST_STEPS
    scores = scores[:, fewest - 1 :]
    first, further = np.unravel_index(scores.argmax(), scores.shape)

    # Each step of the stretch is shared among one or more cells.
    steps = np.arange(CELLS) * (fewest + further) // CELLS
    cells_of_step = np.bincount(steps)[steps]
    # A long stretch is left without its growth, which no orbit has.
    size = np.ones((CELLS, 1)) if kind.long else windows.size[first, steps]
    at = first + steps
    lengths = run.lengths[at] * size[:, 0] ** -system.degree / cells_of_step
    held = Held(run.held.cusps[at], run.held.distances[at] * size**system.input_weights)
    orbit = HeldOrbit(run.x[first], lengths, held, np.float64(kind.sign))
    # A long stretch need not turn by itself, so its score says little. The slowest comes first.
    by_duration = kind.long and scores.max() > _FAILED
    return _RatedStretch(float(lengths.sum() if by_duration else scores.max()), orbit)


def _in_turns(candidates: dict[_StretchKind, list[_RatedStretch]]) -> list[HeldOrbit]:
    """The best of each kind, then the second of each, and so on.

    The stretches of one kind tend to lead to the same orbit.
    """
    queue = []
    for kind, of_kind in candidates.items():
        best_first = sorted(of_kind, key=lambda candidate: -candidate.merit)
        for rank, (merit, orbit) in enumerate(best_first):
            turn = rank / _LONG_TURNS if kind.long else rank
            if merit > _FAILED:
                queue.append(((turn, -merit), orbit))
    return [orbit for _, orbit in sorted(queue, key=lambda entry: entry[0])]
