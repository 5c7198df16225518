"""Which order, which filtering order, and which kind of gains a fit returns.

Each state more costs a search of its own, and makes the start-up noisier. So the choice is greedy:
it raises the order while that lowers the error, and then the filtering order. All is in the units
of the excerpt.
"""

import contextlib
from typing import NamedTuple

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._signals.design.design import MAX_ORDER
from hdiff_jax._signals.step.uneven import MAX_JITTER, Uneven

from .bandwidth import best_rate, error_of
from .descent import Orders, best_gains
from .excerpt import Windows
from .timing import is_ragged, is_uneven

# order="auto" goes no higher: each state more costs seconds, and seldom gains anything.
_AUTO_ORDER = 4
_AUTO_FILTER_ORDER = 2

# One state more is kept only if its error is at most this share of the error without it.
_WORTHWHILE = 0.995


class Contender(NamedTuple):
    """The best gains for one pair of orders, and their RMS error against the target."""

    gains: Differentiator
    uneven: Uneven | None  # None if the steps are even, and so tell nothing of it
    rms: float


class Choice(NamedTuple):
    """All that was tried, and the orders that were chosen."""

    tried: dict[Orders, Contender]
    orders: Orders

    @property
    def best(self) -> Contender:
        """The gains for those orders."""
        return self.tried[self.orders]


def order_range(order: int | str, filter_order: int | None, known: bool) -> tuple[Orders, Orders]:
    """The lowest and the highest orders that these arguments of `fit` leave to choose from."""
    auto = isinstance(order, str)
    if auto and order != "auto":
        raise InputError(f'order must be a whole number or "auto", got {order!r}')
    n = 2 if auto else whole("order", order, 2, MAX_ORDER)
    m = 0 if filter_order is None else whole("filter_order", filter_order, 0, MAX_ORDER - n)
    # A known input is a part of the n-th derivative, so it fixes n.
    highest_n = min(_AUTO_ORDER, MAX_ORDER - m) if auto and not known else n
    highest_m = _AUTO_FILTER_ORDER if auto and filter_order is None else m
    return Orders(n, m), Orders(highest_n, highest_m)


def chosen_gains(
    windows: Windows, first: Orders, last: Orders, d: float | None, method: str, progress: bool
) -> Choice:
    """Search from the orders ``first`` up to ``last``. A ``d`` of None is fitted too."""
    tried = {first: _candidate(windows, first, d, method, quick=False, progress=progress)}

    def pays(more: Orders, fewer: Orders) -> bool:
        try:
            tried[more] = _candidate(windows, more, d, method, quick=True, progress=progress)
        except (ConvergenceError, InputError):
            # More states narrow the range of d, and may have no stable gains.
            return False
        return tried[more].rms <= _WORTHWHILE * tried[fewer].rms

    n, m = first
    while n < last.order and pays(Orders(n + 1, m), Orders(n, m)):
        n += 1
    while m < last.filter_order and pays(Orders(n, m + 1), Orders(n, m)):
        m += 1
    return Choice(tried, Orders(n, m))


def _candidate(
    windows: Windows, orders: Orders, d: float | None, method: str, quick: bool, progress: bool
) -> Contender:
    """The best gains for these orders. On uneven steps, those made for such steps compete."""
    steps = windows.steps.ravel()
    if method == "explicit" or not is_uneven(steps):
        gains, rms = best_gains(windows, orders, d, method, quick, progress)
        return Contender(gains, None, rms)

    # The Kalman gains, at nearly every sample.
    gains, strict, rms = best_rate(windows, orders, d or 0.0)
    kalman = Contender(gains, strict, rms)
    if is_ragged(steps):
        # The homogeneous step would hardly ever run.
        return kalman

    # Homogeneous gains, which leave to the Kalman gains only the steps that they cannot cope with.
    with contextlib.suppress(ConvergenceError):
        gains, _ = best_gains(windows, orders, d, method, quick, progress)
        lenient = Uneven(strict.rate, MAX_JITTER)
        rms = error_of(windows, gains, lenient, orders.filter_order)
        if rms < kalman.rms:
            return Contender(gains, lenient, rms)
    return kalman
