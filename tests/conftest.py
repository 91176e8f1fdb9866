import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=3000)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The tests run side by side, and their matrices are small."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield


@pytest.fixture(params=[False, True], ids=["care", "dare"])
def discrete(request):
    return request.param
