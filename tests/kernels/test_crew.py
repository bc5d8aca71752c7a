"""Threads that share one call."""

import contextlib
import threading

import pytest

from basinax.kernels.crew import Crew


def shared(crew, count):
    done, met = [], threading.Barrier(2, timeout=0.5)

    def work(blocks):
        for number, block in enumerate(blocks):
            done.append((threading.get_ident(), block))
            if not number:  # so that one thread cannot do it all before another has woken
                with pytest.raises(threading.BrokenBarrierError) if crew.alone else contextlib.nullcontext():
                    met.wait(0.01 if crew.alone else 60)

    crew.share(work, count, 8)
    assert sorted(index for _, block in done for index in block) == [*range(count)]
    return len({thread for thread, _ in done})


def test_an_idle_thread_helps_and_a_busy_one_does_not():
    crew = Crew(2)
    crew.alone = False
    assert shared(crew, 1001) == 2
    crew.alone = True
    with crew.task(), crew.task():
        assert shared(crew, 1001) == 1
