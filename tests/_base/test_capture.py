import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

from mmotvol._base.capture import collected_warnings


def test_threads_do_not_swap_warnings():
    barrier = threading.Barrier(3)
    filters = list(warnings.filters)
    show = warnings.showwarning

    def work(number):
        with collected_warnings() as messages:
            barrier.wait()
            warnings.warn(str(number), stacklevel=1)
            barrier.wait()
        return messages

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, range(3))) == [[f"UserWarning: {number}"] for number in range(3)]
    assert (warnings.filters, warnings.showwarning) == (filters, show)
