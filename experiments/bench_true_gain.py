"""`true_gain`: its time as one compiled program, its optimisers, and the accuracy of its gradient.

The gradient is compared with central differences of tight fits, on seeded random cases. A case
whose two one-sided differences disagree has a kink within the step, and is left out.
"""

import functools
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

from hdiff_jax._core.cache import compile_quickly

from .harness import best_time, print_table

TIMED = [(-0.9, 1.0), (-0.75, 1.0), (-0.5, 0.975), (-0.5, 0.3), (0.0, 1.0), (0.5, 1.0)]
TIMED_RTOL = 0.005
# The step in the logarithm of a parameter, and a tolerance that keeps its differences to 0.001.
STEP, TIGHT = 0.03, 5e-5
# One-sided slopes of log γ that differ by more than this have a kink between them.
KINK = 0.25
# Errors in slopes of log γ count relative to the slope, or to this if that is smaller.
LEAST_SLOPE = 0.25
WORST_ALLOWED = 0.03


def timings() -> Iterator[tuple]:
    import jax

    import hdiff_jax as hd

    def gain(d: float, L: float) -> jax.Array:
        return hd.true_gain(hd.Differentiator(d, L=L), rtol=TIMED_RTOL)

    plain = jax.value_and_grad(gain, 1)
    compiled = jax.jit(plain)
    start = time.process_time()
    jax.block_until_ready(compiled(*TIMED[0]))
    print(f"Compiling took {time.process_time() - start:.0f} CPU s.")
    plain(*TIMED[0])

    def call(function: Callable, point: tuple) -> object:
        return jax.block_until_ready(function(*point))

    for point in TIMED:
        times = [best_time(functools.partial(call, f, point), cpu=True) for f in (plain, compiled)]
        value, slope = map(float, compiled(*point))
        yield *point, value, slope, 1e3 * times[0], 1e3 * times[1], times[0] / times[1]


def cases() -> Iterator[tuple[str, Callable]]:
    """A name, and the system as a function of the logarithm of a factor on one parameter."""
    import jax.numpy as jnp

    import hdiff_jax as hd
    from tests.support.systems import controller, damped

    def scaled(d: float, alpha: np.ndarray, x: float) -> hd.Differentiator:
        return hd.Differentiator(d, alpha, L=jnp.exp(x))

    def varied(system: hd.System, x: float) -> hd.System:
        return system.replace(k1=system.params["k1"] * jnp.exp(x))

    random = np.random.default_rng(0)
    for _ in range(8):
        d, alpha = random.uniform(-0.8, 0.4), 10 ** random.uniform(0, 0.7, 2)
        yield f"d = {d:.2f}, k = {alpha.round(2)}", functools.partial(scaled, d, alpha)
    for k in 2 ** random.uniform(-1, 1.5, (3, 2)):
        yield f"controller, k = {k.round(2)}", functools.partial(varied, controller(*k))
    for k1 in 1.0, 2.0, 6.0:
        yield f"damped, k₁ = {k1:g}", functools.partial(varied, damped(k1))


def gradients(errors: list[float]) -> Iterator[tuple]:
    import jax
    import jax.numpy as jnp

    import hdiff_jax as hd

    def log_gain(system_at: Callable, x: float, **options: float) -> jax.Array:
        return jnp.log(hd.true_gain(system_at(x), **options))

    for name, system_at in cases():
        values = [float(log_gain(system_at, x, rtol=TIGHT)) for x in (-STEP, 0.0, STEP)]
        left, right = np.diff(values) / STEP
        if abs(right - left) > KINK:
            continue
        difference, slope = (left + right) / 2, jax.grad(log_gain, 1)
        slopes = float(slope(system_at, 0.0)), float(slope(system_at, 0.0, rtol=TIMED_RTOL))
        usual, loose = np.abs(np.array(slopes) - difference) / max(abs(difference), LEAST_SLOPE)
        errors.append(usual)
        yield name, difference, slopes[0], round(100 * usual, 2), round(100 * loose, 1)


def optimizers() -> Iterator[tuple]:
    """Both gains, from the defaults. The others get as many steps as the default has taken."""
    import optax

    import hdiff_jax as hd

    for d in 0.0, -0.5:
        tune = functools.partial(hd.tune, hd.Differentiator(d), "spline", free="gains", rtol=0.002)
        default = tune()
        steps = len(default.history["gamma_hat"]) - 1
        rates = [optax.cosine_decay_schedule(rate, steps) for rate in (0.1, 0.3)]
        adam = min(tune(optimizer=optax.adam(rate, 0.5), steps=steps).gamma_hat for rate in rates)
        lbfgs = tune(optimizer=optax.lbfgs(0.5, linesearch=None), steps=steps).gamma_hat
        yield d, steps, *(f"{gain:.4f}" for gain in (default.gamma_hat, adam, lbfgs))


def main() -> None:
    compile_quickly()  # as the command does
    import jax

    jax.config.update("jax_enable_x64", True)
    header = ["d", "L", "gain", "slope in L", "grad ms", "jit(grad) ms", "ratio"]
    print_table(f"A value and gradient at rtol {TIMED_RTOL}", header, timings())
    print_table("Tuned gains", ["d", "steps", "default", "Adam", "L-BFGS"], optimizers())
    errors: list[float] = []
    header = ["case", "difference", "slope", "error %", f"error % at rtol {TIMED_RTOL}"]
    print_table("Slopes of log γ", header, gradients(errors))
    if max(errors) > WORST_ALLOWED:
        sys.exit(f"a slope is {100 * max(errors):.1f}% off")


if __name__ == "__main__":
    main()
