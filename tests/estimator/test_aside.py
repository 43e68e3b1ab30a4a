import cProfile
import itertools
import sys
import threading
from contextlib import suppress

from harmoscope.common import aside
from harmoscope.common.aside import Aside, right_of_way


def test_a_job_stands_still_for_the_right_of_way_until_it_is_waited_for(monkeypatch):
    monkeypatch.setattr(aside, "_LONGEST_HALT_S", 600)
    monkeypatch.setattr(aside, "_turn_ends_s", 0.0)
    done, worker = threading.Event(), Aside("test")
    with right_of_way():
        job = worker.submit(lambda: done.set() or 7)
        assert not done.wait(0.05)
        assert job.result() == 7
    assert worker.submit(sys.getswitchinterval).result() < 1e-4 < sys.getswitchinterval()


def test_a_job_goes_on_if_the_right_of_way_is_held_for_long():
    done = threading.Event()
    with right_of_way():
        Aside("test").submit(lambda: done.set())
        assert done.wait(60)


def test_ctrl_c_at_any_step_of_the_right_of_way_locks_nothing():
    def interrupt(*_):
        if next(steps) == chosen:
            raise KeyboardInterrupt

    def interrupted():
        with suppress(KeyboardInterrupt):
            sys.setprofile(interrupt)
            with right_of_way():
                pass
            sys.setprofile(None)
        with right_of_way():
            Aside("test").start()

    for chosen in range(50):  # noqa: B007
        steps, caller = itertools.count(), threading.Thread(target=interrupted, daemon=True)
        caller.start()
        caller.join(60)
        assert not caller.is_alive()


def test_a_profiler_of_the_jobs_thread_stays_in_place():
    profiler = cProfile.Profile()
    with profiler, aside.giving_way():
        sorted([])
    assert any("sorted" in str(entry.code) for entry in profiler.getstats())
