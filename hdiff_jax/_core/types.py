"""Names for the kinds of arrays that functions take. Docstrings give the shapes.

An argument is a `jax.Array` or a `numpy.ndarray` where only that kind will do, and a
`numpy.typing.ArrayLike` where a user may pass a list as well.
"""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

# An array from JAX, which may be traced, or from NumPy.
Numbers: TypeAlias = Array | np.ndarray

# One number or an array of them, plain or traced.
Real: TypeAlias = float | Numbers

# A user's own nest of containers with arrays as its leaves. No static type can describe that.
PyTree: TypeAlias = Any
