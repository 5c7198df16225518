"""What the tests of the checker share."""

import mpmath as mp
import pytest

from hdiff_jax._proof.subdivision import working_precision


@pytest.fixture
def precision():
    """Arb as in a proof, and mpmath with enough digits for its difference quotients."""
    with mp.workdps(120), working_precision():
        yield
