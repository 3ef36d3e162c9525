"""What the product uses of `threading`, `concurrent.futures` and `time`, on the scheduler."""

from collections import deque
from functools import partial
from types import SimpleNamespace

from greenlet import getcurrent
from simulation.scheduler import Signal, crash

from codedmr_spark.transport.messages import UnknownShuffle


class Lock:
    def __init__(self, scheduler, reentrant=False):
        self._scheduler, self._reentrant, self._freed = scheduler, reentrant, Signal(scheduler)
        self._owner, self._depth = None, 0

    def __enter__(self):
        if not (self._reentrant and self._owner is getcurrent()):
            self._scheduler.maybe_preempt()
            if self._depth:
                self._freed.wait_for(lambda: not self._depth)
            self._owner = getcurrent()
        self._depth += 1

    def __exit__(self, *_):
        self._depth -= 1
        if not self._depth:
            self._owner = None
            self._freed.notify_all()


class Condition(Lock):
    def __init__(self, scheduler):
        super().__init__(scheduler)
        self._changed = Signal(scheduler)
        self.notify_all = self._changed.notify_all

    def wait_for(self, predicate, timeout=None):
        deadline = None if timeout is None else self._scheduler.now + timeout
        while not (result := predicate()) and (deadline is None or self._scheduler.now < deadline):
            self.__exit__()
            self._changed.wait_for(predicate, deadline and deadline - self._scheduler.now)
            self.__enter__()
        return result


class Future(Signal):
    """Also serves as an `Event`."""

    def __init__(self, scheduler):
        super().__init__(scheduler)
        self._is_done, self._result, self._error, self._callbacks = False, None, None, []

    def set(self, result=None, error=None):
        if not self._is_done:
            self._is_done, self._result, self._error = True, result, error
            self.notify_all()
            for callback in self._callbacks:
                callback(self)

    def done(self):
        return self._is_done

    def wait(self, timeout=None):
        return self.wait_for(self.done, timeout)

    def exception(self):
        self.wait()
        return self._error

    def result(self):
        if error := self.exception():
            raise error
        return self._result

    def add_done_callback(self, callback):
        if self._is_done:
            callback(self)
        else:
            self._callbacks.append(callback)


class Pool:
    def __init__(self, scheduler, workers, _name=""):
        self._scheduler, self._idle, self._queued = scheduler, workers, deque()

    def submit(self, function, *args):
        self._queued.append((future := Future(self._scheduler), function, args))
        if self._idle:
            self._idle -= 1
            self._scheduler.spawn(self._scheduler.process, self._work)
        return future

    def _work(self):
        while self._queued:
            future, function, args = self._queued.popleft()
            try:
                result = function(*args)
            except (OSError, UnknownShuffle) as error:
                future.set(error=error)
            except Exception as error:
                raise crash(error) from error
            else:
                future.set(result)
        self._idle += 1


def stand_ins(scheduler):
    """The stand-ins, by the names under which the product imports the real things."""

    def thread(target, args=(), **_):
        return SimpleNamespace(start=partial(scheduler.spawn, scheduler.process, target, *args))

    def now():
        return scheduler.now

    return {
        "threading": SimpleNamespace(
            Lock=partial(Lock, scheduler),
            RLock=partial(Lock, scheduler, reentrant=True),
            Condition=partial(Condition, scheduler),
            Event=partial(Future, scheduler),
            Thread=thread,
        ),
        "ThreadPoolExecutor": partial(Pool, scheduler),
        "time": SimpleNamespace(monotonic=now, time=now, sleep=scheduler.sleep),
        "secrets": SimpleNamespace(randbits=scheduler.rng.getrandbits, choice=scheduler.rng.choice),
    }
