import threading
from queue import Queue
from types import SimpleNamespace

from codedmr_spark.transport.agent.announcer import Announcer


def test_manifests_that_wait_for_a_busy_coordinator_travel_together_and_by_shuffle():
    calls, is_free = Queue(), threading.Event()

    def call_coordinator(_, request):
        calls.put((request.shuffle, request.manifests))
        is_free.wait(10)

    announcer = Announcer(SimpleNamespace(call_coordinator=call_coordinator))
    one, two = SimpleNamespace(shuffle=1), SimpleNamespace(shuffle=2)
    announcer.add(one, "first")
    assert calls.get(timeout=10) == (1, ["first"])
    for number in range(10):
        announcer.add(one, number)
    announcer.add(two, "other")
    is_free.set()
    assert [calls.get(timeout=10) for _ in range(3)] == [(1, [*range(8)]), (1, [8, 9]), (2, ["other"])]


def test_a_call_that_fails_costs_only_its_own_manifests():
    calls, is_free = Queue(), threading.Event()

    def call_coordinator(_, request):
        calls.put(request.manifests)
        is_free.wait(10)
        raise ConnectionResetError

    announcer, spec = Announcer(SimpleNamespace(call_coordinator=call_coordinator)), SimpleNamespace(shuffle=1)
    announcer.add(spec, "first")
    assert calls.get(timeout=10) == ["first"]
    for number in range(10):
        announcer.add(spec, number)
    is_free.set()
    assert [calls.get(timeout=10) for _ in range(2)] == [[*range(8)], [8, 9]]
