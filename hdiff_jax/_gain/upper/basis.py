"""How a linear programme's rows see its coefficients, in JAX or NumPy as the arguments are.

The rows at a state s depend on the *coefficients* x only through a few *numbers*, such as ∇V there:

    y[s] = basis[s] @ x.

In a *dense* basis, such as the monomials, every coefficient has a term at every state. In a *local*
one, such as a spline's, only a few have.

Each step of the interior-point method solves one system with the *normal matrix*

    Σ basis[s]ᵀ @ blocks[s] @ basis[s],

in which a small block stands for all the rows of a state. Forming and factorising that matrix is
nearly all the cost of a large family, so each kind of basis has its own way to do it.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.staging import array_module, summed_into
from hdiff_jax._core.types import Numbers

from .cholesky import Solver, block_roots, factorised, sparse_solver

# Added to a unit diagonal before it is factorised, so that redundant coefficients do no harm.
# A dense basis gets this much for each of its coefficients, as all of them add to the rounding.
_DENSE_RIDGE = 1e-13
# In a local basis far fewer terms do, and a larger ridge would hide the nearly conserved energy of
# a lightly damped system.
_LOCAL_RIDGE = 1e-14
# A column whose mean square should be 1, and is below this, was only kept alive by the ridge.
_REDUNDANT = 1e-4
# From so many coefficients of a local basis on, a sparse factorisation is faster. JAX has none.
_SPARSE_FROM = 400


class Basis(NamedTuple):
    """The map from the coefficients x to the numbers y of each state.

    Attributes:
        weights: shaped (states, numbers, terms).
        places: the index of each term's coefficient, shaped (states, terms). It is None for a dense
            basis, whose terms are all the coefficients in their order.
    """

    weights: Numbers
    places: Numbers | None = None

    def times(self, x: Numbers) -> Numbers:
        """y, shaped (states, numbers), for x shaped (coefficients,)."""
        if self.places is None:
            return self.weights @ x
        return (self.weights * x[self.places][:, None]).sum(axis=2)

    def transposed_times(self, y: Numbers, size: int) -> Numbers:
        """Σ basis[s]ᵀ @ y[s], for y shaped (states, numbers) and ``size`` coefficients."""
        if self.places is None:
            return y.ravel() @ self.weights.reshape(-1, size)
        terms = (self.weights * y[..., None]).sum(axis=1)
        return summed_into(size, self.places, terms)

    def with_scalar(self, size: int) -> "Basis":
        """With one more coefficient after ``size`` others, which is each state's last number."""
        xp = array_module(self)
        padded = xp.pad(self.weights, [(0, 0), (0, 1), (0, 1)])
        corner = np.zeros((1, *padded.shape[1:]))
        corner[0, -1, -1] = 1.0
        if self.places is None:
            return Basis(padded + corner)
        places = xp.pad(self.places, [(0, 0), (0, 1)], constant_values=size)
        return Basis(padded + corner, places)

    def orthonormal(self) -> tuple["Basis", Numbers]:
        """A dense basis made orthonormal on the states, and the matrix back to its coefficients."""
        states, _, size = self.weights.shape
        flat = self.weights.reshape(-1, size)
        gram = flat.T @ flat / states
        change = factorised(gram, _DENSE_RIDGE * size).inverse_root()
        columns = flat @ change
        # A redundant coefficient leaves a column of rounding errors, whose multiple could be huge.
        kept = ((columns**2).sum(axis=0) > _REDUNDANT * states)[None]
        return Basis((columns * kept).reshape(self.weights.shape)), change * kept

    def normal_solver(self, blocks: Numbers, size: int) -> Solver:
        """Solves with the normal matrix, for ``blocks`` shaped (states, numbers, numbers)."""
        if self.places is None:
            # As a product of one matrix with itself, this costs NumPy half as much.
            half = _products(block_roots(blocks), self.weights).reshape(-1, size)
            return factorised(half.T @ half, _DENSE_RIDGE * size).solve
        parts = _products(self.weights.mT, _products(blocks, self.weights))
        if size >= _SPARSE_FROM and not is_traced((self, blocks)):
            return sparse_solver(np.asarray(parts), np.asarray(self.places), size, _LOCAL_RIDGE)
        flat_places = self.places[:, :, None] * size + self.places[:, None]
        matrix = summed_into(size * size, flat_places, parts).reshape(size, size)
        return factorised(matrix, _LOCAL_RIDGE).solve

    def projected(self, matrix: Numbers) -> Numbers:
        """basis[s] @ matrix @ basis[s]ᵀ, shaped (states, numbers, numbers)."""
        if self.places is None:
            flat = self.weights.reshape(-1, len(matrix))
            left = (flat @ matrix).reshape(self.weights.shape)
        else:
            parts = matrix[self.places[:, :, None], self.places[:, None]]
            left = _products(self.weights, parts)
        return left @ self.weights.mT


def _products(left: Numbers, right: Numbers) -> Numbers:
    """left[s] @ right[s], where the inner dimension is tiny. XLA is far faster with it unrolled."""
    if not is_traced((left, right)):
        return left @ right
    terms = [left[:, :, i, None] * right[:, None, i] for i in range(left.shape[2])]
    return sum(terms[1:], terms[0])
