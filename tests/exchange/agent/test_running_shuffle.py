"""What an agent keeps of the choice of versions."""

from types import SimpleNamespace

from codedmr_spark.exchange.agent.running_shuffle import RunningShuffle
from codedmr_spark.exchange.agent.transfers import Transports
from codedmr_spark.exchange.messages import StartTransfers, VersionChoice, digest_of
from codedmr_spark.exchange.storage.store import ShuffleStore


def test_rival_choice_does_not_replace_the_one_kept_before_a_restart(tmp_path):
    def restarted():
        running = RunningShuffle(1, ShuffleStore(str(tmp_path), 1), Transports(*[None] * len(Transports._fields)), None)
        running.register(SimpleNamespace(splits=1, roster=[], redundancy=2, transport="tcp"))
        return running

    first, rival = (VersionChoice([digest_of(content)], False) for content in (b"a", b"b"))
    restarted().start_transfers(StartTransfers(1, first, [], []))
    answer = restarted().start_transfers(StartTransfers(1, rival, [], []))
    assert restarted().inventory().choice == first._replace(doomed=True)
    assert answer == first._replace(doomed=True)
