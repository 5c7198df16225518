"""The linear algebra of the interior-point method, in JAX or NumPy as its arguments are.

Each of its steps solves one system with the *normal matrix*: a sum over the states, each of which
adds a small block as the basis spreads it over the coefficients. Forming and factorising that
matrix is nearly all the cost of a large family.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jax import lax

from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.staging import array_module, summed_into
from hdiff_jax._core.types import Numbers

# Added to a unit diagonal before it is factorised, so that redundant coefficients do no harm.
# A dense basis gets that for each coefficient. In a local one far fewer terms add to the rounding,
# and a larger ridge would hide the nearly conserved energy of a lightly damped system.
_RIDGE, _LOCAL_RIDGE = 1e-13, 1e-14
# A pivot that has shrunk to this share of its entry is mere rounding.
_ROUNDING = 1e-15
# A column whose mean square should be 1, and is below this, was only kept alive by the ridge.
_REDUNDANT = 1e-4
# From so many coefficients of a local basis on, a sparse factorisation is faster. JAX has none.
_SPARSE_FROM = 400

# Takes right sides (coefficients, ·) to solutions, which hold NaN if the matrix is singular.
Solver = Callable[[Numbers], Numbers]


class Basis(NamedTuple):
    """The map from the coefficients x to the numbers y of each state.

    ``weights`` is shaped (states, numbers, terms). Without ``places`` there is a term for each
    coefficient. A local basis has few terms, and ``places`` (states, terms) names their
    coefficients.
    """

    weights: Numbers
    places: Numbers | None = None

    def times(self, x: Numbers) -> Numbers:
        """y, shaped (states, numbers)."""
        if self.places is None:
            return self.weights @ x
        return (self.weights * x[self.places][:, None]).sum(axis=2)

    def transposed_times(self, y: Numbers, size: int) -> Numbers:
        """Σ basis[s]ᵀ @ y[s], for ``size`` coefficients."""
        if self.places is None:
            return y.ravel() @ self.weights.reshape(-1, size)
        return summed_into(size, self.places, (self.weights * y[..., None]).sum(axis=1))

    def orthonormal(self) -> tuple["Basis", Numbers]:
        """A dense basis made orthonormal on the states, and the map back to its coefficients."""
        flat = self.weights.reshape(-1, self.weights.shape[-1])
        scale, factor = _factorised(flat.T @ flat / len(self.weights), _RIDGE * flat.shape[1])
        change = _triangular_solve(factor, array_module(scale).diag(scale)).T
        columns = flat @ change
        # A redundant coefficient leaves a column of rounding errors, whose multiple could be huge.
        kept = ((columns**2).sum(axis=0) > _REDUNDANT * len(self.weights))[None]
        return Basis((columns * kept).reshape(self.weights.shape)), change * kept

    def normal_solver(self, blocks: Numbers, size: int) -> Solver:
        """Solves with Σ basis[s]ᵀ @ blocks[s] @ basis[s], for blocks (states, numbers, numbers)."""
        if self.places is None:
            # As a product of one matrix with itself, this costs NumPy half as much.
            half = _products(_roots(blocks), self.weights).reshape(-1, size)
            return _dense_solver(half.T @ half, _RIDGE * size)
        local = _products(self.weights.mT, _products(blocks, self.weights))
        if size >= _SPARSE_FROM and not is_traced((self, blocks)):
            return _sparse_solver(np.asarray(local), np.asarray(self.places), size)
        entries = self.places[:, :, None] * size + self.places[:, None]
        return _dense_solver(
            summed_into(size * size, entries, local).reshape(size, size), _LOCAL_RIDGE
        )

    def projected(self, matrix: Numbers) -> Numbers:
        """basis[s] @ matrix @ basis[s]ᵀ, shaped (states, numbers, numbers)."""
        if self.places is None:
            left = (self.weights.reshape(-1, len(matrix)) @ matrix).reshape(self.weights.shape)
        else:
            local = matrix[self.places[:, :, None], self.places[:, None]]
            left = _products(self.weights, local)
        return left @ self.weights.mT


def _products(left: Numbers, right: Numbers) -> Numbers:
    """left[s] @ right[s], where the inner dimension is tiny. XLA is far faster with it unrolled."""
    if not is_traced((left, right)):
        return left @ right
    terms = [left[:, :, i, None] * right[:, None, i] for i in range(left.shape[2])]
    return sum(terms[1:], terms[0])


def _roots(blocks: Numbers) -> Numbers:
    """Cholesky's R with RᵀR = block, for many small blocks that may be singular."""
    xp, rest, rows = array_module(blocks), blocks, []
    for i in range(blocks.shape[1]):
        pivot = rest[:, i, i, None]
        usable = pivot > _ROUNDING * blocks[:, i, i, None]
        rows.append(xp.where(usable, rest[:, i] / xp.sqrt(xp.where(usable, pivot, 1.0)), 0.0))
        rest = rest - rows[-1][:, :, None] * rows[-1][:, None]
    return xp.stack(rows, axis=1)


def _factorised(matrix: Numbers, ridge: float) -> tuple[Numbers, Numbers]:
    """The scale that gives a symmetric matrix a unit diagonal, and then its Cholesky factor."""
    xp = array_module(matrix)
    scale = _unit_scale(xp.diag(matrix))
    unit = matrix * scale[:, None] * scale[None]
    ridged = xp.where(xp.eye(len(scale), dtype=bool), 1 + ridge, unit)
    if is_traced(ridged):
        return scale, lax.linalg.cholesky(ridged, symmetrize_input=False)
    factor, failed = scipy.linalg.lapack.dpotrf(ridged.T, lower=True, overwrite_a=True)
    return scale, factor * np.nan if failed else factor


def _unit_scale(diagonal: Numbers) -> Numbers:
    xp = array_module(diagonal)
    return xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 0.0)


def _triangular_solve(factor: Numbers, right_sides: Numbers, transposed: bool = False) -> Numbers:
    linalg = jax.scipy.linalg if is_traced((factor, right_sides)) else scipy.linalg
    options = {"trans": int(transposed), "lower": True, "check_finite": False}
    return linalg.solve_triangular(factor, right_sides, **options)


def _dense_solver(matrix: Numbers, ridge: float) -> Solver:
    scale, factor = _factorised(matrix, ridge)

    def solve(right_sides: Numbers) -> Numbers:
        half = _triangular_solve(factor, scale[:, None] * right_sides)
        return scale[:, None] * _triangular_solve(factor, half, transposed=True)

    return solve


def _sparse_solver(local: np.ndarray, index: np.ndarray, size: int) -> Solver:
    """For the sum of the matrices ``local`` (states, terms, terms) at the places in ``index``."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    scale = np.asarray(_unit_scale(summed_into(size, index, local.diagonal(axis1=1, axis2=2))))
    unit = local * scale[index][:, :, None] * scale[index][:, None]
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None])
    matrix = csc_array((unit.ravel(), (rows.ravel(), columns.ravel())), (size, size))
    matrix += _LOCAL_RIDGE * eye_array(size, format="csc")
    try:
        # Without pivoting, this is Cholesky's method.
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return lambda right_sides: right_sides * np.nan
    return lambda right_sides: scale[:, None] * factors.solve(scale[:, None] * right_sides)
