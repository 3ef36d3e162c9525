"""Silent messages cost few questions while their sender knows of them, and are ended once it does not."""

from types import SimpleNamespace

from codedmr_spark.transport.agent import silence


def watch(rounds, knows):
    """Await 100 messages from a sender that `knows(round)` of them. Return the questions, and when each one ended."""
    now, questions, ended = 0, [], {}

    def call(_sender, request):
        questions.append(request.tags)
        return request.tags if knows(now) else []

    def silent(_seconds):
        awaited = [SimpleNamespace(shuffle=1, tag=tag) for tag in range(100) if tag not in ended]
        return {"sender": awaited} if awaited else {}

    multicast = SimpleNamespace(silent=silent, finish=lambda tag, _cause: ended.update({tag: now}))
    peers, watches = SimpleNamespace(me="me", client=SimpleNamespace(call=call)), {}
    while (now := now + 1) <= rounds:
        watches = silence.ask_silent_senders(multicast, peers, watches)
    return questions, ended


def test_messages_that_wait_their_turn_cost_few_and_short_questions():
    questions, ended = watch(60, lambda _: True)
    assert 0 < len(questions) <= 10
    assert max(map(len, questions)) <= 4
    assert not ended


def test_all_messages_end_soon_after_their_sender_has_forgotten_them():
    _, ended = watch(60, lambda now: now < 30)
    assert len(ended) == 100
    assert 30 < min(ended.values()) <= max(ended.values()) <= 40


def test_order_that_is_a_round_late_ends_nothing():
    assert not watch(20, lambda now: now > 1)[1]
