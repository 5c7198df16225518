"""Four things to ask of a system that is not the built-in differentiator.

python -m experiments.systems

The systems are in ``tests/support/systems.py``.
"""

import jax
import jax.numpy as jnp
import optax

import hdiff_jax as hd
from tests.support.systems import controller, feedback, filtered_differentiator


def small_gain() -> float:
    """The least L at which the small-gain theorem shows the controller stable on estimates.

    The controller's speed is off by the error e₂, and the acceleration that it commands is the
    differentiator's disturbance. The loop is stable if the product of the two gains is below 1.
    """
    loop = hd.System(
        lambda k, x, u: [x[1], feedback(k, x[0], x[1] + u[0])],
        lambda k, x, u: feedback(k, x[0], x[1] + u[0]),
        {"k1": 1.0, "k2": 2.0},
        state_weights=[1.5, 1],
        input_weights=[1],
        output_weights=[0.5],
        degree=-0.5,
    )
    forward = hd.estimate_gain(loop).gamma_hat
    back = hd.estimate_gain(hd.Differentiator(-0.5), "spline", inputs="disturbance").gamma_hat
    # From the disturbance alone, the differentiator's gain falls as L⁻³ at d = −1/2.
    return (forward * back) ** (1 / 3)


def one_scaling_for_several_degrees() -> float:
    """The L with the least product of the paper's estimates at three degrees, plus a penalty."""

    def loss(log_L: jax.Array) -> jax.Array:
        def gain(d: jax.Array) -> jax.Array:
            return hd.smoothed_gain(hd.Differentiator(d, L=jnp.exp(log_L)), hd.lyapunov(1, 17))

        return jnp.log(jax.vmap(gain)(jnp.array([-0.6, -0.4, -0.2]))).mean() + 0.1 * jnp.exp(log_L)

    optimizer, log_L = optax.adam(optax.linear_schedule(0.05, 0, 60), b1=0.5), jnp.zeros(())
    state, gradient = optimizer.init(log_L), jax.jit(jax.grad(loss))
    for _ in range(60):
        update, state = optimizer.update(gradient(log_L), state)
        log_L = optax.apply_updates(log_L, update)
    return float(jnp.exp(log_L))


def main() -> None:
    print("controller:", hd.bracket(controller()))
    print("tuned:", hd.bracket(hd.tune(controller(), bounds=(0.2, 5))))
    print("stable on estimates for L above", small_gain())
    with jax.enable_x64(True):
        print("one L for three degrees:", one_scaling_for_several_degrees())
    found = hd.estimate_gain(filtered_differentiator(), hd.polynomial(6), rtol=0.05)
    print("filtered correction:", found)


if __name__ == "__main__":
    main()
