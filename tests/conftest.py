import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _unseeded_global_generator():
    """Give every test the same draws, from a generator that looks as if nobody had seeded it.

    A seed changes what a search may share. One of over 64 bits passes for the system's entropy.
    """
    np.random.set_bit_generator(np.random.MT19937(2**100))


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The suite runs in several processes, whose BLAS threads would fight for the cores."""
    with threadpool_limits(1):
        yield
