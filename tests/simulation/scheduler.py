"""A fake clock, and processes whose threads take turns on it.

A thread is a greenlet, and runs until it waits. Which runs next depends only on the seed. Time passes only between
turns, so a timeout costs nothing.
"""

import heapq
import math
import traceback
from functools import partial
from itertools import count

from greenlet import GreenletExit, getcurrent, greenlet

MOST_EVENTS = 200_000


class Violation(BaseException):
    """A promise of the product is broken. It is no `Exception`, so that the product cannot catch it."""


class Process:
    """Threads that freeze and die together."""

    def __init__(self, name, host):
        self.name, self.host = name, host
        self.alive, self.frozen_until = True, 0.0


class Thread(greenlet):
    process = work = None
    turn = 0
    """Tells the first call to wake it from those that come too late."""


class Scheduler:
    def __init__(self, rng, preemption, say=None):
        """`preemption` is the chance that a thread loses the processor before a lock. `say` gets the story's lines."""
        self.rng, self.now, self.events = rng, 0.0, 0
        self._preemption, self._say = preemption, say
        self._queue, self._order, self._threads, self._idle = [], count(), [], []
        self._main, self._is_over = getcurrent(), False

    @property
    def process(self):
        """The process that is running."""
        return getcurrent().process

    def note(self, text, *values):
        if self._say:
            process = getattr(getcurrent(), "process", None)
            self._say(f"{self.now:10.6f} {process.name if process else '':10} {text % values}")

    def after(self, delay, action, *args):
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action, args))

    def spawn(self, process, function, *args):
        """Start a thread. Greenlets are used again, since a new one costs several system calls."""
        if not self._idle:
            self._threads.append(Thread(self._work, self._main))
            self._idle.append(self._threads[-1])
        thread = self._idle.pop()
        thread.process, thread.work = process, partial(function, *args)
        self.wake(thread, thread.turn)

    def wake(self, thread, turn):
        self.after(self.rng.random() * 1e-4, self._resume, thread, turn)

    def sleep(self, seconds=math.inf):
        """Let others run, until the time is up or this thread is woken."""
        if self._is_over:
            raise GreenletExit
        if seconds < math.inf:
            self.after(seconds + 1e-6, self._resume, thread := getcurrent(), thread.turn)
        self._main.switch()

    def maybe_preempt(self):
        if self.rng.random() < self._preemption:
            self.sleep(self.rng.random() ** 4 * 0.02)

    def run(self, is_done, deadline):
        """Run until `is_done()`. False if the deadline comes first."""
        while not is_done():
            if not self._queue or self._queue[0][0] > deadline:
                return False
            self.now, _, action, args = heapq.heappop(self._queue)
            self.events += 1
            if self.events > MOST_EVENTS:
                raise Violation(f"hang: something spins, and is still busy after {MOST_EVENTS} events")
            action(*args)
        return True

    def close(self):
        """Unwind all threads, those of dead processes too."""
        self._is_over, self._say, self._preemption = True, None, 0.0
        for thread in self._threads:
            if thread:
                thread.throw()

    def _work(self):
        while True:
            try:
                getcurrent().work()
            except Exception as error:
                raise crash(error) from error
            self._idle.append(getcurrent())
            self.sleep()

    def _resume(self, thread, turn):
        if thread.turn == turn and thread.process.alive:
            if thread.process.frozen_until > self.now:
                self.after(
                    thread.process.frozen_until - self.now + self.rng.random() * 1e-3, self._resume, thread, turn
                )
            else:
                thread.turn += 1
                thread.switch()


class Signal:
    """Where threads wait for something to change."""

    def __init__(self, scheduler):
        self._scheduler, self._waiting = scheduler, []

    def wait_for(self, predicate, timeout=None):
        scheduler = self._scheduler
        deadline = math.inf if timeout is None else scheduler.now + timeout
        while not (result := predicate()) and scheduler.now < deadline:
            self._waiting.append((thread := getcurrent(), thread.turn))
            scheduler.sleep(deadline - scheduler.now)
        return result

    def notify_all(self):
        while self._waiting:
            self._scheduler.wake(*self._waiting.pop())


def crash(error):
    """The violation for an exception that the product did not mean to raise."""
    return Violation("crash: " + "".join(traceback.format_exception(error)))
