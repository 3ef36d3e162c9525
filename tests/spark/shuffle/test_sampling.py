"""What a map's first run says of its next."""

from codedmr_spark.shuffle.sampling import warmed_up
from codedmr_spark.transport.messages import Address, Manifest


def mapped(server, size, started, ended):
    return Manifest(0, 0, 0, Address(server, 1), [size], [b""], started, ended)


def test_a_replica_is_not_expected_to_warm_up_again():
    firsts = [mapped("a", 100, 0, 6), mapped("a", 100, 6, 8), mapped("b", 300, 0, 9), mapped("b", 50, 9, 10)]
    assert warmed_up(firsts).seconds == [2, 2, 6, 1]


def test_a_map_of_one_wave_keeps_its_times():
    assert warmed_up([mapped("a", 100, 0, 6), mapped("a", 100, 1, 5)]).seconds == [6, 4]
