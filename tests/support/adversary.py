"""Two ways to beat a claimed gain, in NumPy, that share no search and no dynamics with the package.

`needed_gain` looks for the state and inputs at which the claim's own V needs the largest γ. It
finds a missed peak of any size, but it takes V and its gradient on trust. `attained_gain` needs no
V: it drives the system from rest, where ∫cost ≤ γᵖ∫price must hold. It comes less close, but it
also finds a V that jumps.

Both use differential evolution on separate islands, which needs no gradient and no mesh, and
follows narrow ridges well. Points lie along the last axis of every array.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

import hdiff_jax as hd

from .reference import spow

Rates = Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]
Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The search for a point: its islands, their members, and the generations.
_ISLANDS, _MEMBERS, _GENERATIONS = 48, 24, 120
# Each island begins with the best of this many random points for each of its members.
_DRAWS = 20
# An input's distance from its anchor is exp(weight·t), with t in this range.
_LOG_DISTANCES = -100.0, 12.0
# The search for an input, whose every generation is a simulation.
_INPUT_ISLANDS, _INPUT_MEMBERS, _INPUT_GENERATIONS = 6, 16, 10
# A simulation's length and step suit rates of about 1. The result is that of a finer step.
_DURATION, _STEP, _FINER = 60.0, 0.04, 8
# It counts only if twice that step gives the same to this share: a stiff case can blow up.
_AGREEMENT = 2e-3


class Model(NamedTuple):
    """ẋ = dynamics(x, u) and y = output(x, u), with all that the adversary may know of them.

    Attributes:
        anchors: maps states (n, points) to values of the first input next to which peaks may lie.
        hints: states next to which narrow features were put.
        active: for each input, 0 if it is switched off.
    """

    dynamics: Rates
    output: Rates
    state_weights: np.ndarray
    input_weights: np.ndarray
    output_weights: np.ndarray
    p: float = 2.0
    scales: np.ndarray | float = 1.0
    anchors: Callable[[np.ndarray], list[np.ndarray]] = lambda x: []
    hints: Sequence[np.ndarray] = ()
    active: Sequence[int] = (1, 1)

    def respond(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ẋ, the output's cost and the input's price, at states (n, points) and inputs."""
        u = u * np.array(self.active)[: len(u), None]
        cost = np.abs(self.output(x, u)) ** (self.p / self.output_weights[:, None])
        price = np.abs(u) ** (self.p / self.input_weights[:, None])
        return np.array(self.dynamics(x, u)), cost.sum(axis=0), price.sum(axis=0)


def error_model(diff: hd.Differentiator, output: int = -1, inputs: str = "both") -> Model:
    """A differentiator's errors, from the noise and the disturbance to one derivative's error."""
    n = len(diff.alpha)
    k = np.array(diff.alpha) * float(diff.L) ** np.arange(1, n + 1)
    r = 1 - (n - np.arange(1, n + 2)) * float(diff.d)

    def dynamics(e: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.vstack([e[1:], u[1]]) - k[:, None] * spow(e[0] + u[0], r[1:, None] / r[0])

    return Model(
        dynamics,
        lambda e, u: [e[output]],
        state_weights=r[:n],
        input_weights=r[[0, n]],
        output_weights=r[:n][[output]],
        scales=np.append(1, k[:-1]),
        anchors=lambda e: [-e[0]],
        active=(inputs != "disturbance", inputs != "noise"),
    )


def slopes_of(storage: hd.Storage, system: hd.Differentiator | hd.System) -> Slopes:
    """The function from states (n, points) to V and ∇V."""
    at = jax.jit(jax.vmap(jax.value_and_grad(lambda x: storage(system, x))))

    def slopes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            value, gradient = at(x.T)
        return np.asarray(value), np.asarray(gradient).T

    return slopes


def _evolved(
    score: Callable[[np.ndarray], np.ndarray],
    genes: np.ndarray,
    generations: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Raise the ``score`` of ``genes`` (gene, island, member). Return both, as they end."""
    scores, (_, islands, members) = score(genes), genes.shape
    island = np.arange(islands)[:, None]
    for _ in range(generations):
        best = genes[:, island, scores.argmax(axis=1)[:, None]]
        one, other = (genes[:, island, random.integers(members, size=scores.shape)] for _ in "12")
        pull, spread = random.uniform(0.3, 1, (2, islands, members))
        trials = genes + pull * (best - genes) + spread * (one - other)
        trial_scores = score(trials)
        better = trial_scores > scores
        genes, scores = np.where(better, trials, genes), np.where(better, trial_scores, scores)
    return genes, scores


def _random_points(model: Model, random: np.random.Generator) -> np.ndarray:
    """Genes: a state, then the t of each input. With hints, every second island starts there."""
    shape, r = (_ISLANDS, _MEMBERS), model.state_weights[:, None, None]
    x = spow(random.normal(size=(len(r), *shape)), r ** random.integers(2, size=shape))
    x *= np.reshape(model.scales, (-1, 1, 1))
    if len(model.hints):
        hints = np.transpose(model.hints)[:, None, np.arange(_MEMBERS) % len(model.hints)]
        x[:, ::2] = hints + x[:, ::2] * 10 ** random.uniform(-8, -1, x[0, ::2].shape)
    size = len(model.input_weights), *shape
    t = np.where(random.random(size) < 0.3, random.uniform(-20, 5, size), random.normal(0, 2, size))
    # Broad peaks would draw all islands away from the ridges next to a cusp, so some start there.
    near = np.linspace(-14, -1, _ISLANDS // 3)[:, None]
    t[0, ::3] = near + random.uniform(-1, 1, t[0, ::3].shape)
    return np.concatenate([x, t])


def needed_gain(model: Model, slopes: Slopes, seed: int = 0) -> float:
    """The largest ((∇V·ẋ + cost)/price)^(1/p) that is found, or ∞ if V is not positive."""
    random, n = np.random.default_rng(seed), len(model.state_weights)
    # Each island keeps to one side of one anchor.
    signs = np.repeat(random.choice([-1, 1], (len(model.input_weights), _ISLANDS)), _MEMBERS, 1)
    lots = np.repeat(random.random(_ISLANDS), _MEMBERS)

    def score(genes: np.ndarray) -> np.ndarray:
        x, t = np.split(genes.reshape(len(genes), -1), [n])
        r = model.state_weights[:, None]
        x = x / (np.abs(x / np.reshape(model.scales, (-1, 1))) ** (1 / r)).max(axis=0) ** r
        u = signs * np.exp(model.input_weights[:, None] * np.clip(t, *_LOG_DISTANCES))
        anchors = [0 * x[0], *model.anchors(x)]
        u[0] += np.choose((lots * len(anchors)).astype(int), anchors)
        (value, gradient), (velocity, cost, price) = slopes(x), model.respond(x, u)
        gained = (gradient * velocity).sum(axis=0) + cost
        # Where nothing is gained, the way up is towards a smaller loss.
        ratio = np.where(gained > 0, gained / price, gained / (1 + price))
        ratio = np.where(value <= 0, np.inf, np.where(np.isnan(ratio), -np.inf, ratio))
        return ratio.reshape(_ISLANDS, _MEMBERS)

    with np.errstate(all="ignore"):
        draws = [_random_points(model, random) for _ in range(_DRAWS)]
        chosen = np.argsort(np.hstack([score(genes) for genes in draws]))[:, -_MEMBERS:]
        genes = np.take_along_axis(np.concatenate(draws, axis=2), chosen[None], axis=2)
        scores = _evolved(score, genes, _GENERATIONS, random)[1]
    return float(scores.max(initial=0) ** (1 / model.p))


def _simulated(model: Model, genes: np.ndarray, step: float) -> np.ndarray:
    """∫cost/∫price from rest, by the midpoint rule, for the periodic inputs of ``genes``.

    The genes are the log frequency and, for each input, the log size, the phase and the log of the
    power to which the cosine is raised.
    """
    frequency = np.exp(np.minimum(genes[0], 1.5))
    size, phase, power = np.clip(genes[1:], -3, 3).reshape(3, len(model.input_weights), -1)
    times = (np.arange(round(_DURATION / step)) + 0.5) * step
    waves = np.cos(frequency * times[:, None, None] + phase)
    inputs = np.exp(size) * spow(waves, np.exp(np.minimum(power, 1)))
    x, total_cost, total_price = np.zeros((len(model.state_weights), len(frequency))), 0.0, 0.0
    for u in inputs:
        velocity, cost, price = model.respond(x + step / 2 * model.respond(x, u)[0], u)
        x, total_cost, total_price = x + step * velocity, total_cost + cost, total_price + price
    return np.nan_to_num(total_cost / total_price, posinf=0)


def attained_gain(model: Model, seed: int = 0) -> float:
    """The largest gain that a periodic input is found to attain from rest."""
    random, shape = np.random.default_rng(seed), (_INPUT_ISLANDS, _INPUT_MEMBERS)
    genes = random.normal(size=(1 + 3 * len(model.input_weights), *shape))
    # One island begins with inputs that are nearly constant.
    genes[0, 0] -= 6

    def score(genes: np.ndarray) -> np.ndarray:
        return _simulated(model, genes.reshape(len(genes), -1), _STEP).reshape(shape)

    with np.errstate(all="ignore"):
        genes, scores = _evolved(score, genes, _INPUT_GENERATIONS, random)
        winners = genes[:, np.arange(_INPUT_ISLANDS), scores.argmax(axis=1)]
        fine, finer = (_simulated(model, winners, _STEP / k) for k in (_FINER / 2, _FINER))
        trusted = np.abs(fine - finer) <= _AGREEMENT * finer
    return float(finer.max(where=trusted, initial=0) ** (1 / model.p))
