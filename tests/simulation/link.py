"""A fake network. It opens no socket.

Datagrams are lost, repeated and delayed, for each receiver apart. Calls are delayed, so one may overtake another, or be
served after its caller has given up. A host that is cut off gets its calls when the cut ends, and no datagrams.
"""

import os
from collections import defaultdict, deque
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

from simulation.scheduler import Signal
from simulation.threads import Future

from codedmr_spark.transport.messages import FileRange, UnknownShuffle
from codedmr_spark.transport.multicast.batches import SingleReader
from codedmr_spark.transport.rpc.client import Client, Refused


class Weather(NamedTuple):
    """How the link behaves throughout a schedule. `late` is the chance of a delay of up to `lateness` seconds."""

    latency: float
    loss: float
    repeats: float
    late: float
    lateness: float


class Socket:
    """A datagram socket, or either end of a pair."""

    def __init__(self, link, name=None):
        self._link, self._name, self.process = link, name, link.scheduler.process
        self.waiting, self.selector = deque(), None

    def arrive(self, datagram, source=None):
        if self.selector and self.process.alive:
            self.waiting.append((datagram, source))
            self.selector.notify_all()

    send = arrive

    def sendto(self, datagram, target):
        return self._link.carry(self._name, [datagram], target)

    def recvfrom_into(self, slot):
        if not self.waiting:
            raise BlockingIOError
        datagram, source = self.waiting.popleft()
        slot[: len(datagram)] = datagram
        return len(datagram), source

    def recv(self, _size):
        return b"".join(self.waiting.popleft()[0] for _ in range(len(self.waiting)))

    def getsockname(self):
        return self._name

    def setblocking(self, _flag):
        """It never blocks."""

    def close(self):
        self.selector = None


class Selector(Signal):
    def __init__(self, scheduler):
        super().__init__(scheduler)
        self._keys = {}

    def register(self, sock, _events, data):
        sock.selector, self._keys[sock] = self, (SimpleNamespace(data=data), 1)

    def unregister(self, sock):
        del self._keys[sock]

    def select(self, timeout):
        return self.wait_for(lambda: [key for sock, key in self._keys.items() if sock.waiting], max(timeout, 1e-6))


def _as_it_arrives(answer):
    if not isinstance(answer, FileRange):
        return answer
    with answer.file as file:
        return os.pread(file.fileno(), answer.size, answer.offset)


class Link:
    def __init__(self, scheduler, weather, on_step):
        """`on_step(name, host)` is told of each burst that a host sends, and of each request that it has served."""
        self.scheduler, self._weather, self._on_step = scheduler, weather, on_step
        self._sockets = defaultdict(list)
        self._agents, self._open = {}, defaultdict(list)
        self.cut_until, self.deaf_until = defaultdict(float), defaultdict(float)
        self._vanished = set()
        """Each call that has ended: its request, its agent, and whether it was answered."""

    def stand_ins(self):
        """The stand-ins, by the names under which the product imports the real things."""
        return {
            "socket": SimpleNamespace(socketpair=lambda: [Socket(self)] * 2),
            "selectors": SimpleNamespace(DefaultSelector=partial(Selector, self.scheduler), EVENT_READ=1),
            "Transmitter": self._transmitter,
            "joined": lambda group, port, *_: self._bound((group, port)),
            "batch_reader": SingleReader,
            "granted_buffer": lambda wanted: wanted,
            "Client": self.client,
        }

    def client(self, *args, **keywords):
        """The product's client, with this link in place of its connections."""
        client = Client(*args, **keywords)
        client._call = partial(self._call, client)
        return client

    def listen(self, process, handle):
        """Serve a host's calls in this process."""
        self._agents[process.host] = (process, handle)

    def hang_up(self, host, *, silently=False):
        """End the calls to a host whose agent has died. If it went `silently`, all callers must time out."""
        if silently:
            self._vanished.add(host)
        for answer in self._open.pop(host, ()):
            if not silently and not answer.done():
                self.scheduler.after(self._delay(), answer.set, None, ConnectionResetError(f"{host} hung up"))

    def carry(self, source, datagrams, target):
        scheduler, weather, chance = self.scheduler, self._weather, self.scheduler.rng.random
        for sock in self._sockets[target]:
            host = sock.process.host
            if host == source[0] or self._blocked_for(source[0], host) or self.deaf_until[host] > scheduler.now:
                continue
            for datagram in datagrams:
                for _ in range(0 if chance() < weather.loss else 1 + (chance() < weather.repeats)):
                    scheduler.after(self._delay(), sock.arrive, datagram, source)
        return sum(map(len, datagrams))

    def _bound(self, name):
        self._sockets[name].append(sock := Socket(self, name))
        return sock

    def _transmitter(self, interface, *_):
        sock = self._bound((interface, 1024 + len(self._sockets)))

        def send(datagrams, target, *, to_this_host):
            self._on_step("burst", interface)
            return self.carry(sock.getsockname(), datagrams, target)

        return SimpleNamespace(sock=sock, send=send)

    def _delay(self):
        weather, chance = self._weather, self.scheduler.rng.random
        return weather.latency + (weather.lateness * chance() if chance() < weather.late else 0.0)

    def _blocked_for(self, one, other):
        """Hosts that one cut has taken still reach each other."""
        ends = self.cut_until[one], self.cut_until[other]
        return 0.0 if ends[0] == ends[1] else max(0.0, max(ends) - self.scheduler.now)

    def _call(self, client, agent, request, timeout):
        """A call on a new connection must be greeted within the client's own timeout, or else is never served."""
        scheduler, caller, answer = self.scheduler, self.scheduler.process.host, Future(self.scheduler)
        name, is_new = type(request).__name__, scheduler.rng.random() < 0.5
        greeted = Future(scheduler)

        def travel(action, *args):
            delay = 0.0 if caller == agent.host else self._blocked_for(caller, agent.host) + self._delay()
            scheduler.after(delay, action, *args)

        def serve(handle):
            greeted.set(True)
            if not greeted.result():
                return
            try:
                outcome = _as_it_arrives(handle(request)), None
            except (OSError, UnknownShuffle) as error:
                outcome = None, Refused(f"{type(error).__name__}: {error}")
            scheduler.note("served %s for %s: %.150r", name, caller, outcome[1] or outcome[0])
            travel(answer.set, *outcome)
            self._on_step(name, agent.host)

        def arrive():
            process, handle = self._agents[agent.host]
            if process.alive:
                self._open[agent.host].append(answer)
                scheduler.spawn(process, serve, handle)
            elif agent.host not in self._vanished:
                travel(answer.set, None, ConnectionRefusedError(f"{agent} is gone"))

        travel(arrive)
        if is_new and not answer.wait(min(timeout, client.timeout)):
            greeted.set(False)
            timeout = timeout - client.timeout if greeted.result() else 0.0
        is_over = answer.wait(timeout)
        if not is_over:
            raise TimeoutError(f"{agent} timed out")
        if isinstance(answer.exception(), ConnectionResetError) and not is_new:
            return self._call(client, agent, request, timeout)
        return answer.result()
