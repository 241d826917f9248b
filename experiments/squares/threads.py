"""Keeps LAPACK to one thread. Its idle threads would spin, and take the cores from XLA's."""

import contextlib

import scipy.linalg  # noqa: F401  (JAX uses its LAPACK, which must be loaded to be limited)
import threadpoolctl


def one_for_lapack() -> contextlib.AbstractContextManager[object]:
    return threadpoolctl.threadpool_limits(1, "blas")
