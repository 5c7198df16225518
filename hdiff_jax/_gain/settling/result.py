"""The settling time as it is returned."""

import dataclasses
import functools

import jax
import numpy as np
from numpy.typing import ArrayLike

from hdiff_jax._core.bounds import Bounds
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import check_numbers, in_float64
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._proof.settling.certificate import SettlingCertificate

from .dilation import Dilation
from .settling_run import SettlingRun


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Settling(Bounds):
    """The longest time to reach the origin, between two bounds.

    Without a ``start`` they bound the least c with T ≤ c·‖x‖^(−d), in `homogeneous_norm`.

    Attributes:
        lower: a time for which ``witness`` stays away from the origin.
        upper: a time by which every solution has reached it.
        evidence: how ``upper`` is known. It is always "proved".
        rtol: the gap that was asked for.
        start: the initial state or error, or None.
        bound: D, the limit of each input of weight 0.
        witness: the slowest run that was found, as arrays ``t``, ``x`` and ``u``. Without a start
            it begins at the worst state of norm 1. Its ``save`` writes it as CSV. It has at most
            100,000 rows, and so may end early.
        certificate: the claim that `verify` has proved. It holds the Lyapunov function.
    """

    lower: float
    upper: float
    evidence: str
    rtol: float
    start: tuple[float, ...] | None
    bound: float
    witness: SettlingRun
    certificate: SettlingCertificate
    _storage: Storage
    _dilation: Dilation

    def __repr__(self) -> str:
        bounds = super().__repr__().removesuffix(")")
        return f"{bounds}, evidence={self.evidence!r})"

    @in_float64
    def time_from(self, x: ArrayLike) -> np.ndarray:
        """The Lyapunov function T at states shaped (…, n). It bounds the time from each of them."""
        check_numbers(x=x)
        states = np.asarray(x, float)
        order = self._dilation.order
        if states.shape[-1:] != (order,) or not np.isfinite(states).all():
            raise InputError(f"a state is {order} finite numbers; got the shape {states.shape}")
        T = functools.partial(self._storage.function, self._storage.params, self._dilation)
        times = jax.jit(jax.vmap(T))(states.reshape(-1, order))
        return np.asarray(times).reshape(states.shape[:-1])
