"""A differentiation method for PySINDy. It needs the extra ``hdiff-jax[pysindy]``."""

import numpy as np

from hdiff_jax._signals.design.design import DesignLike
from hdiff_jax._signals.differentiate import differentiate
from hdiff_jax._signals.samples import Times

try:
    from pysindy.differentiation import BaseDifferentiation
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "hdiff_jax.pysindy needs PySINDy: pip install 'hdiff-jax[pysindy]'", name=error.name
    ) from error

__all__ = ["HomogeneousDifferentiation"]


class HomogeneousDifferentiation(BaseDifferentiation):
    """`hdiff_jax.differentiate` as the ``differentiation_method`` of a SINDy model.

    Args:
        design: the differentiator. Without one, gains are fitted to each feature.
        d: which derivative to return, as in PySINDy's own methods; it is not the degree.
        axis: the axis of time.
        method: "implicit" or "explicit", in place of the design's.

    >>> from hdiff_jax import Differentiator
    >>> t = np.arange(200) * 0.01
    >>> slopes = HomogeneousDifferentiation(Differentiator(L=5))(np.c_[t, 2 * t], t)
    >>> slopes[-1].round(6).tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        design: DesignLike | None = None,
        *,
        d: int = 1,
        axis: int = -2,
        method: str | None = None,
    ) -> None:
        self.design = design
        self.d = d
        self.axis = axis
        self.method = method

    def _differentiate(self, x: np.ndarray, t: Times = 1) -> np.ndarray:
        axis = self.axis if np.ndim(x) > 1 else 0
        smoothed, *derivatives = differentiate(
            x, t, self.design, axis=axis, derivatives=self.d, method=self.method
        )
        self.smoothed_x_ = _like(x, smoothed)
        return _like(x, derivatives[-1])


def _like(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``values`` in x's array class, in which PySINDy keeps the meaning of each axis."""
    result = np.empty_like(x, dtype=float)
    result[...] = values
    return result
