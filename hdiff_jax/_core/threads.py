"""NumPy's and SciPy's linear algebra on one thread."""

from contextlib import AbstractContextManager

from threadpoolctl import threadpool_limits


def one_blas_thread() -> AbstractContextManager[threadpool_limits]:
    """A context for loops over matrices of up to a few hundred columns.

    At that size more threads gain nothing, and they spin while they wait for each other. On a busy
    machine that can cost many times the work itself. One thread also adds in one order, so the
    digits of a result do not depend on the number of cores.
    """
    return threadpool_limits(1, "blas")
