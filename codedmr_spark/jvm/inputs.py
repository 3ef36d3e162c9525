"""Ask Spark where an RDD's input is, and what replicas fetched of it. `java/Inputs.java` does the work."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, cast

from pyspark import RDD, SparkContext

from codedmr_spark.jvm import janino
from codedmr_spark.jvm.objects import jvm_of

Kind = Literal[
    "anywhere",  # Made on the spot, or in a file that every host sees
    "files",  # In a remote file system, such as HDFS or an object store
    "preferred",  # In another source that prefers some hosts
    "cache",  # In Spark's cache
    "unfilled",  # To be cached when it is first read
    "result",  # The result of a coded shuffle
    "driver",  # A list that the driver sends with each task
]


NEARLY_ALL = 0.9
"""A host with this share of a split's input holds it, as in Inputs.java."""


class Origin(NamedTuple):
    """Where one split's input is, as Spark knows it."""

    kind: Kind = "anywhere"
    size: int | None = None
    hosts: tuple[str, ...] = ()
    result: tuple[int, int] | None = None
    """The id of the coded result that it is read from, and the partition of that."""
    blocks: str = ""
    """The names of its blocks in Spark's cache."""
    share: float = 1.0
    """How much of it its holders have. Where no host has nearly all, the one that has most stands as the holder."""
    carried: int = 0
    """The bytes of a list that the driver sends with each of its tasks, cached or not."""


class Reading(NamedTuple):
    """What one task fetched from other hosts, in bytes, and whether a block that it wanted was in no cache."""

    split: int
    host: str
    from_files: int
    from_caches: int
    missing: bool


def origins(rdd: RDD[Any], results: Iterable[int]) -> list[Origin]:
    """The origin of each of an RDD's splits. `results` has the JVM's ids of the results of coded shuffles."""
    found = []
    for line in (
        janino.load(rdd.ctx, "jvm/java/Inputs", ship=False).describe(rdd._jrdd.rdd(), list(results)).splitlines()
    ):
        kind, size, carried, share, holders, blocks = line.split("\t")
        hosts, result = tuple(dict.fromkeys(filter(None, holders.split(",")))), None
        if holders.startswith("result "):
            _, number, partition = holders.split()
            hosts, result = (), (int(number), int(partition))
        known = None if size == "-1" else int(size)
        found.append(Origin(cast(Kind, kind), known, hosts, result, blocks, float(share), int(carried)))
    return found


class InputMeter:
    """Collects the readings of one shuffle's map tasks. It holds no RDD, and so keeps no shuffle alive."""

    def __init__(self, sc: SparkContext) -> None:
        self._java = janino.load(sc, "jvm/java/Inputs")
        self._readings = jvm_of(sc).org.apache.spark.util.CollectionAccumulator()
        sc._jsc.sc().register(self._readings)

    def metered(self, rdd: RDD[Any], first_split: int, known: Sequence[Origin]) -> RDD[Any]:
        """The same RDD, whose tasks give readings. Its splits are numbered from `first_split` in them."""
        blocks = "\n".join(origin.blocks for origin in known)
        metered = self._java.metered(rdd._jrdd.rdd(), first_split, blocks, self._readings)
        return RDD(metered.toJavaRDD(), rdd.ctx, rdd._jrdd_deserializer)

    def readings(self) -> list[Reading]:
        """One for each task that has ended well so far."""
        rows = (line.split("\t") for line in self._java.lines(self._readings).splitlines())
        return [Reading(int(n), host, int(files), int(caches), gone == "true") for n, host, files, caches, gone in rows]
