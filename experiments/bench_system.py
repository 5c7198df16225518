"""Brackets of systems that a user wrote, against what is known of them by other means.

Times are CPU seconds and include compilation, which rows of the same form share.
"""

import time
from collections.abc import Iterator

import control
import numpy as np

from hdiff_jax._core.bounds import rounded_down, rounded_up
from hdiff_jax._core.cache import compile_quickly

from .harness import print_table


def rows() -> Iterator[tuple]:
    import hdiff_jax as hd
    from tests.support.systems import (
        by_hand,
        controller,
        extended_observer,
        filtered_differentiator,
        integral_controller,
        random_linear,
    )

    def row(label: str, system: object, known: str = "", rtol: float = 0.01) -> tuple:
        start = time.process_time()
        found = hd.bracket(system, rtol=rtol)
        bounds = rounded_down(found.lower, 5), rounded_up(found.upper, 5)
        return label, *bounds, 100 * found.gap, known, time.process_time() - start

    yield row("controller", controller())
    for d, L in (
        (-0.5, 0.975),
        (-0.5, 0.3),
        (-0.5, 0.64556),
        (-0.75, 0.8569134),
        (-0.9, 1),
        (0.5, 1),
    ):
        built_in = row(f"built in, d = {d}, L = {L}", hd.Differentiator(d, L=L))
        known = f"{built_in[1]} to {built_in[2]}, built in, {built_in[-1]:.2g} s"
        yield row(f"differentiator, d = {d}, L = {L}", by_hand(d, L), known)
    for states, inputs, seed in (2, 2, 0), (3, 2, 0), (3, 2, 1):
        system = random_linear(states, inputs, seed)
        norm = control.norm(control.ss(*(system.params[k] for k in "ABCD")), "inf", method="scipy")
        yield row(f"linear, {states} states, seed {seed}", system, f"{np.round(norm, 4)}, H∞ norm")
    yield row("integral controller, to 5%", integral_controller(), rtol=0.05)
    yield row("extended observer, to 5%", extended_observer(), rtol=0.05)
    yield row("changed correction, to 5%", filtered_differentiator(), rtol=0.05)


if __name__ == "__main__":
    compile_quickly()  # as the command does
    print_table("Systems", ["system", "lower", "upper", "gap %", "known", "CPU s"], rows())
