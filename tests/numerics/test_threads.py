import pytest
import scipy.linalg  # noqa: F401 (loads its BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from rmi_design.numerics.threads import scipy_on_one_thread


def threads(package):
    return [each["num_threads"] for each in threadpool_info() if f"{package}.libs" in each["filepath"]]


@pytest.mark.skipif(not threads("scipy"), reason="needs a SciPy with its own BLAS")
def test_only_scipys_blas_is_limited_and_only_for_the_while():
    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError), scipy_on_one_thread(100):
            with scipy_on_one_thread(100):
                pass
            assert (threads("scipy"), threads("numpy")) == ([1], [2])
            raise ZeroDivisionError
        assert threads("scipy") == [2]
        for size, expected in [(6, 2), (100, 1), (5000, 2)]:
            with scipy_on_one_thread(size):
                assert threads("scipy") == [expected]
