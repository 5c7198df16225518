"""Solving with a symmetric matrix that is positive definite, or nearly so, in JAX or NumPy.

The matrices of an interior-point method have entries of very different sizes, and are singular if
a coefficient is redundant. So each is first scaled to a unit diagonal, and a tiny *ridge* is added
to that diagonal. Cholesky's method follows. Where it fails all the same, the solutions are NaN: a
traced program cannot raise, and the caller keeps its last good iterate.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.linalg
from jax import lax

from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.staging import array_module, summed_into
from hdiff_jax._core.types import Numbers

# A pivot that has shrunk to this share of its entry is mere rounding.
_ROUNDING = 1e-15

# Takes right sides, shaped (size, ·), to the solutions.
Solver: TypeAlias = Callable[[Numbers], Numbers]


class Factorisation(NamedTuple):
    """diag(scale)·matrix·diag(scale) + ridge·I = lower·lowerᵀ."""

    scale: Numbers  # (size,)
    lower: Numbers  # (size, size)

    def solve(self, right_sides: Numbers) -> Numbers:
        """The matrix's `Solver`."""
        half = _triangular_solve(self.lower, self.scale[:, None] * right_sides)
        return self.scale[:, None] * _triangular_solve(self.lower, half, transposed=True)

    def inverse_root(self) -> Numbers:
        """A matrix C with Cᵀ·matrix·C = I."""
        scales = array_module(self.scale).diag(self.scale)
        return _triangular_solve(self.lower, scales).T


def factorised(matrix: Numbers, ridge: float) -> Factorisation:
    """Factorise a dense matrix, shaped (size, size)."""
    xp = array_module(matrix)
    scale = _unit_scale(xp.diag(matrix))
    unit = matrix * scale[:, None] * scale[None]
    ridged = xp.where(xp.eye(len(scale), dtype=bool), 1 + ridge, unit)
    if is_traced(ridged):
        return Factorisation(scale, lax.linalg.cholesky(ridged, symmetrize_input=False))
    # The transpose is in Fortran's order, so LAPACK needs no copy.
    lower, failed = scipy.linalg.lapack.dpotrf(ridged.T, lower=True, overwrite_a=True)
    return Factorisation(scale, lower * np.nan if failed else lower)


def sparse_solver(parts: np.ndarray, places: np.ndarray, size: int, ridge: float) -> Solver:
    """The `Solver` of a sum of small matrices, in NumPy only.

    ``parts`` is shaped (count, terms, terms). ``places`` (count, terms) names the rows, and equally
    the columns, of the whole matrix at which each of them is added.
    """
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    diagonal = summed_into(size, places, parts.diagonal(axis1=1, axis2=2))
    scale = np.asarray(_unit_scale(diagonal))
    unit = parts * scale[places][:, :, None] * scale[places][:, None]
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
    matrix = csc_array((unit.ravel(), (rows.ravel(), columns.ravel())), (size, size))
    matrix += ridge * eye_array(size, format="csc")
    try:
        # With a symmetric ordering and no pivoting, LU is Cholesky's method.
        factors = splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return lambda right_sides: right_sides * np.nan
    return lambda right_sides: scale[:, None] * factors.solve(scale[:, None] * right_sides)


def block_roots(blocks: Numbers) -> Numbers:
    """Cholesky's R with RᵀR = block, for many small blocks (count, m, m) that may be singular."""
    xp = array_module(blocks)
    rest = blocks
    rows = []
    for i in range(blocks.shape[1]):
        pivot = rest[:, i, i, None]
        usable = pivot > _ROUNDING * blocks[:, i, i, None]
        root = xp.sqrt(xp.where(usable, pivot, 1.0))
        row = xp.where(usable, rest[:, i] / root, 0.0)
        rest = rest - row[:, :, None] * row[:, None]
        rows.append(row)
    return xp.stack(rows, axis=1)


def _unit_scale(diagonal: Numbers) -> Numbers:
    """The factors on rows and columns that make this diagonal 1, and 0 where it is 0."""
    xp = array_module(diagonal)
    return xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 0.0)


def _triangular_solve(lower: Numbers, right_sides: Numbers, transposed: bool = False) -> Numbers:
    linalg = jax.scipy.linalg if is_traced((lower, right_sides)) else scipy.linalg
    return linalg.solve_triangular(
        lower, right_sides, trans=int(transposed), lower=True, check_finite=False
    )
