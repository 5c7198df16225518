"""Seeded random cases of every kind of searched bound on the gain, and their outcomes."""

import functools
import sys
import zlib
from collections.abc import Callable, Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from tqdm import tqdm

import hdiff_jax as hd

from . import reference
from .adversary import Model, error_model, slopes_of
from .challenge import Claim, Outcome, challenge, claim_of

# Differentiators.


def _differentiator(random: Generator, order: int = 2) -> hd.Differentiator:
    lowest, highest = {2: (-0.9, 0.6), 3: (-0.5, 0.2), 4: (-0.2, 0.1)}[order]
    # Poles at −1, with each gain then moved by less than makes it unstable.
    alpha = np.poly(-np.ones(order))[1:] * (3 ** (1 / (order - 1))) ** random.uniform(-1, 1, order)
    return hd.Differentiator(random.uniform(lowest, highest), alpha, 2 ** random.uniform(-1, 1))


def _paper_case(random: Generator) -> tuple[hd.Differentiator, hd.Storage]:
    """Parameters that meet the paper's assumptions, down to 0.01% from their limit."""
    d, beta, alpha1 = random.uniform(-0.9, 0.6), *10 ** random.uniform([-0.5, 0], [0.5, 0.7])
    g_max = reference.thresholds(d, beta=beta)[0]
    alpha = alpha1, alpha1**2 / g_max / (1 + 10 ** random.uniform(-1, 1))
    a_tilde = reference.thresholds(d, alpha, beta)[1] * (1 + 10 ** random.uniform(-4, 1))
    return hd.Differentiator(d, alpha, 2 ** random.uniform(-1, 1)), hd.lyapunov(beta, a_tilde)


def _inputs(random: Generator) -> str:
    return str(random.choice(["both", "both", "noise", "disturbance"]))


def _paper(random: Generator) -> Claim:
    return claim_of(hd.estimate_gain(*_paper_case(random), inputs=_inputs(random)))


def _searched(random: Generator) -> Claim:
    with jax.enable_x64(True):
        return claim_of(hd.search_gain(*_paper_case(random)))


def _smoothed(random: Generator) -> Claim:
    diff, storage = _paper_case(random)
    with jax.enable_x64(True):
        gamma = hd.smoothed_gain(diff, storage, temperature=10 ** random.uniform(-5, -2))
    return Claim(float(gamma), error_model(diff), slopes_of(storage, diff))


def _swept(random: Generator) -> Claim:
    diff, storage = _paper_case(random)
    scalings = np.sort(2 ** random.uniform(-1, 1, 4))
    least = hd.sweep(diff, storage, over={"L": scalings}).gamma_hat.values
    diff = diff.replace(L=scalings[least.argmin()])
    return Claim(float(least.min()), error_model(diff), slopes_of(storage, diff))


def _tuned_paper(random: Generator) -> Claim:
    return claim_of(hd.tune(*_paper_case(random), free=["L", "beta", "a_tilde"]))


def _fitted(family: str | hd.Storage, order: int, rtol: float, random: Generator) -> Claim:
    channel = {"output": int(random.integers(order)), "inputs": _inputs(random)}
    return claim_of(hd.estimate_gain(_differentiator(random, order), family, rtol=rtol, **channel))


def _tuned_gains(random: Generator) -> Claim:
    return claim_of(hd.tune(_differentiator(random), "spline", free="gains", bounds=(0.5, 5)))


def _bracketed(random: Generator) -> Claim:
    found = hd.bracket(_differentiator(random), rtol=0.003)
    return claim_of(found.estimate)._replace(gamma=found.upper)


def _true_gain(random: Generator) -> Claim:
    diff = _differentiator(random)
    with jax.enable_x64(True):
        return Claim(float(hd.true_gain(diff)), error_model(diff))


def _designed(random: Generator) -> Claim:
    """In these units, the RMS bound is √2·γ."""
    made = hd.design(1.0, 1.0, d=random.uniform(-0.9, 0))
    return Claim(made.rms_bound / 2**0.5, error_model(made.differentiator))


# A user's storage functions.


def _fourier(c: jax.Array, system: hd.Differentiator, e: jax.Array) -> jax.Array:
    rho, u = hd.polar(e / system.scales, system.state_weights)
    angles = 2 * jnp.arctan2(u[1], u[0]) * jnp.arange(c.shape[1])
    return rho ** (2 - system.degree) * (c[0] @ jnp.cos(angles) + c[1] @ jnp.sin(angles))


def _rippled(k: dict, system: hd.Differentiator, e: jax.Array) -> jax.Array:
    """The paper's V, with a narrow step in the angle that changes its slope by a share."""
    smooth = hd.lyapunov(1.0, 30.0)(system, e)
    u = hd.polar(e, system.state_weights)[1]
    off = (u[1] * jnp.cos(k["angle"]) - u[0] * jnp.sin(k["angle"])) / k["width"]
    return smooth * (1 + k["depth"] * k["width"] * jnp.exp(-(off**2)))


def _dented(random: Generator) -> Claim:
    angle, width = random.uniform(0, np.pi), 10 ** random.uniform(-6, -2)
    params = {"angle": angle, "width": width, "depth": random.uniform(-0.4, 0.4)}
    diff = hd.Differentiator(random.uniform(-0.6, 0.2), L=2 ** random.uniform(-0.5, 1))
    claim = claim_of(hd.estimate_gain(diff, hd.Storage(_rippled, params)))
    return claim._replace(model=claim.model._replace(hints=[[np.cos(angle), np.sin(angle)]]))


# A user's systems. Each function takes NumPy or jax.numpy, and so serves both sides.


def _power(xp: ModuleType, x: jax.Array, p: float) -> jax.Array:
    return hd.signed_power(x, p) if xp is jnp else reference.spow(x, p)


@functools.cache
def _in_jax(function: Callable) -> Callable:
    """One object for each function, so that all cases share their compiled code."""
    return functools.partial(function, jnp)


def _system_claim(
    functions: tuple[Callable, ...],
    params: dict,
    weights: dict,
    degree: float,
    storage: hd.Storage | None = None,
    **known: object,
) -> Claim:
    """The ``functions`` are the dynamics, the output and perhaps the cusps."""
    named = dict(zip(("dynamics", "output", "cusps"), map(_in_jax, functions), strict=False))
    system = hd.System(**named, params=params, **weights, degree=degree)
    arrays = {name: np.array(value, float) for name, value in weights.items()}
    model = Model(*(functools.partial(f, np, params) for f in functions[:2]), **arrays, **known)
    return claim_of(hd.estimate_gain(system, storage, rtol=0.02), model)


def _weights(states: list, inputs: list, outputs: list) -> dict:
    return {"state_weights": states, "input_weights": inputs, "output_weights": outputs}


def _linear_rates(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> jax.Array:
    return k["A"] @ x + k["B"] @ u


def _linear_output(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> jax.Array:
    return k["C"] @ x + k["D"] @ u


def _linear(states: int, inputs: int, random: Generator) -> Claim:
    a = random.normal(size=(states, states))
    a -= (np.linalg.eigvals(a).real.max() + random.uniform(0.1, 1)) * np.eye(states)
    shapes = {"B": (states, inputs), "C": (1, states), "D": (1, inputs)}
    params = {"A": a} | {name: random.normal(size=shape) for name, shape in shapes.items()}
    weights = _weights([1] * states, [1] * inputs, [1])
    return _system_claim((_linear_rates, _linear_output), params, weights, 0)


def _force(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """A finite-time law for the double integrator, on a speed that is off by u₁."""
    position, speed = _power(xp, x[0], 1 / (1 - k["d"])), x[1] + u[0]
    return [-k["k1"] * _power(xp, position, 1 + k["d"]) - k["k2"] * _power(xp, speed, 1 + k["d"])]


def _loop_rates(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    return [x[1], _force(xp, k, x, u)[0] + u[1]]


def _loop_output(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    return [x[0], *_force(xp, k, x, u)]


def _controller(p: float, random: Generator) -> Claim:
    d, (k1, k2) = random.uniform(-0.6, 0.3), 2 ** random.uniform(-1, 1.5, 2)
    weights = _weights([1 - d, 1], [1, 1 + d], [1 - d, 1 + d]) | {"p": p}
    params = {"d": d, "k1": k1, "k2": k2}
    return _system_claim((_loop_rates, _loop_output), params, weights, d, anchors=lambda x: [-x[1]])


def _cone_rates(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """A constant input ends at x = u·axis."""
    return [k["rates"][i] * (k["axis"][i] * u[0] - x[i]) for i in range(len(x))]


def _tent(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """|x₁|, and a multiple of that in a narrow cone round the axis."""
    off = sum(abs(x[i] - k["axis"][i] * x[0]) for i in range(1, len(x)))
    return [abs(x[0]) + k["height"] * xp.maximum(abs(x[0]) - off / k["width"], 0)]


def _bell(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """The same with no kink."""
    off = sum((x[i] - k["axis"][i] * x[0]) ** 2 for i in range(1, len(x)))
    bell = xp.exp(-off / k["width"] ** 2 / (off + x[0] ** 2 + 1e-300))
    return [x[0] * (1 + k["height"] * bell)]


def _wall(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """A tent along a whole plane through the axis."""
    return _tent(xp, k, x[:2], u)


def _steady_tent(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """A tent round the line x = u·axis, of which nothing shows without input."""
    off = sum(abs(x[i] - k["axis"][i] * u[0]) for i in range(len(x)))
    return [abs(x[0]) + k["height"] * xp.maximum(abs(x[0]) - off / k["width"], 0)]


def _cone_value(params: None, system: hd.System, x: jax.Array) -> jax.Array:
    """For rates of 1. Without the cone, its worst state would lie well off the axis."""
    return 0.6 * ((1 + system.params["height"]) * x[0]) ** 2 + 0.5 * x[1:] @ x[1:]


CONE_STORAGE = hd.Storage(_cone_value)
TENT_ON_A_CONE = _in_jax(_cone_rates), _in_jax(_tent)  # the dynamics and the output


def _cone(shape: Callable, states: int, storage: hd.Storage | None, random: Generator) -> Claim:
    axis = np.append(1, random.uniform(-2, 2, states - 1))
    rates = np.ones(states) if storage else 2 ** random.uniform(-1, 1, states)
    params = {"axis": axis, "rates": rates, "height": random.uniform(0.2, 2)}
    params["width"] = 10 ** random.uniform(-5, -1.5)
    hints = [[*axis[:2], z] for z in np.linspace(-2, 2, 8)] if shape is _wall else [axis]
    weights, known = _weights([1] * states, [1], [1]), {"anchors": lambda x: [x[0]], "hints": hints}
    return _system_claim((_cone_rates, shape), params, weights, 0, storage, **known)


def _notch_rates(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """The input pushes harder where it is close to a certain multiple of the state."""
    notch = xp.maximum(abs(x[0]) - abs(u[0] - k["ratio"] * x[0]) / k["width"], 0)
    return [u[0] - x[0] + k["height"] * notch * xp.sign(x[0])]


def _notch_cusps(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    return [u[0] - (k["ratio"] + side * k["width"]) * x[0] for side in (-1, 0, 1)]


def _state(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> jax.Array:
    return x


def _smooth_notch_rates(xp: ModuleType, k: dict, x: jax.Array, u: jax.Array) -> list:
    """The same with no kink."""
    off = (u[0] - k["ratio"] * x[0]) ** 2
    bell = xp.exp(-off / k["width"] ** 2 / (off + x[0] ** 2 + 1e-300))
    return [u[0] - x[0] + k["height"] * bell * x[0]]


def _notch(functions: tuple[Callable, ...], random: Generator) -> Claim:
    params = {"ratio": random.uniform(0.3, 1), "height": random.uniform(0.3, 0.8)}
    params["width"] = 10 ** random.uniform(-5, -1.5)
    known = {"anchors": lambda x: [params["ratio"] * x[0]]}
    return _system_claim(functions, params, _weights([1], [1], [1]), 0, **known)


KINDS: dict[str, Callable[[Generator], Claim]] = {
    "paper": _paper,
    "search_gain": _searched,
    "smoothed_gain": _smoothed,
    "sweep": _swept,
    "tune_paper": _tuned_paper,
    "tune_gains": _tuned_gains,
    "bracket": _bracketed,
    "true_gain": _true_gain,
    "design": _designed,
    "spline": functools.partial(_fitted, "spline", 2, 0.01),
    "network": functools.partial(_fitted, "network", 2, 0.01),
    "polynomial_2": functools.partial(_fitted, "polynomial", 2, 0.01),
    "polynomial_3": functools.partial(_fitted, "polynomial", 3, 0.05),
    "polynomial_4": functools.partial(_fitted, hd.polynomial(4), 4, 0.1),
    "own_family": functools.partial(
        _fitted, hd.Storage(_fourier, np.zeros((2, 10)), fit="convex"), 2, 0.01
    ),
    "own_dent": _dented,
    "linear_2": functools.partial(_linear, 2, 2),
    "linear_3": functools.partial(_linear, 3, 1),
    "controller": functools.partial(_controller, 2),
    "controller_l3": functools.partial(_controller, 3),
    "cone_2": functools.partial(_cone, _tent, 2, None),
    "cone_3": functools.partial(_cone, _tent, 3, CONE_STORAGE),
    "smooth_cone_3": functools.partial(_cone, _bell, 3, CONE_STORAGE),
    "wall_3": functools.partial(_cone, _wall, 3, CONE_STORAGE),
    "steady_cone": functools.partial(_cone, _steady_tent, 2, CONE_STORAGE),
    "smooth_cone": functools.partial(_cone, _bell, 2, None),
    "notch": functools.partial(_notch, (_notch_rates, _state, _notch_cusps)),
    "smooth_notch": functools.partial(_notch, (_smooth_notch_rates, _state)),
}


def outcomes(kind: str, count: int, seed: int = 0, simulate: bool = True) -> Iterator[Outcome]:
    """Those of ``count`` random cases of a kind for which the package gives a bound."""
    for case in tqdm(range(count), desc=kind, leave=False, disable=None):
        random = np.random.default_rng([zlib.crc32(kind.encode()), seed, case])
        try:
            claim = KINDS[kind](random)
        except (hd.InputError, hd.ConvergenceError) as error:
            print(f"{kind} {case} is refused: {error}", file=sys.stderr)
            continue
        if claim.gamma == np.inf:
            continue
        outcome = challenge(claim, simulate)
        if outcome.beaten:
            print(f"{kind} {case} is BEATEN: {claim.gamma} by {outcome}", file=sys.stderr)
        yield outcome


def random_cases(count: int, seed: int = 0) -> Iterator[tuple]:
    """(d, α, L, β, ã), all admissible. Every second one is within 0.1% of its best L."""
    random = np.random.default_rng(seed)
    for i in range(count):
        d, beta, alpha1 = random.uniform(-0.9, 0.6), *10 ** random.uniform([-1, -0.3], [1, 1])
        g_max = reference.thresholds(d, beta=beta)[0]
        alpha = (alpha1, alpha1**2 / g_max / (1 + 10 ** random.uniform(-2, 1)))
        a_tilde = reference.thresholds(d, alpha, beta)[1] * (1 + 10 ** random.uniform(-4, 1))
        L = 10 ** random.uniform(-0.5, 1)
        if i % 2:
            start, storage = hd.Differentiator(d, alpha, L), hd.lyapunov(beta, a_tilde)
            best = hd.tune(start, storage, free="L", method="bisection").differentiator.L
            L = best * (1 + random.uniform(-1e-3, 1e-3))
        yield d, alpha, L, beta, a_tilde
