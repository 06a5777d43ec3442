import threading

import pytest

from compactseg import workers
from compactseg.errors import held_warnings, warn


@pytest.fixture(autouse=True)
def _four_cores(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 4)


def test_work_runs_side_by_side_and_its_results_keep_their_order():
    together = threading.Barrier(4, timeout=60)

    def work(number):
        together.wait()
        return -number

    assert list(workers.parallel_map(work, range(20), 1)) == [-number for number in range(20)]


def test_warnings_that_the_caller_holds_back_are_held_back_in_the_threads(terminal):
    with held_warnings() as held:
        list(workers.parallel_map(warn, "abc", 1))
    assert (sorted(held), terminal.readouterr().err) == (["a", "b", "c"], "")
