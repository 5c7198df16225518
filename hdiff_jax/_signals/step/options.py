"""Checks on the arguments that every way of running the step takes."""

from hdiff_jax._core.arguments import one_of, positive
from hdiff_jax._core.exceptions import InputError


def checked_options(method: str, period: float | None) -> float | None:
    """Refuse an unknown discretisation, and return the period as a float or None."""
    one_of("method", method, ("implicit", "explicit"))
    return None if period is None else positive("period", period)


def checked_dt(dt: object) -> float:
    """One step size."""
    if dt is None:
        raise InputError("the time between samples is unknown: give dt, or a design that has one")
    return positive("dt", dt)


def check_known(given: bool, needed: bool) -> None:
    """Refuse to run gains that rely on a known input without it."""
    if needed and not given:
        raise InputError(
            "this design was made with a known input and lags without it; give known (--known COL)"
        )
