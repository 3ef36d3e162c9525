"""Draw a schedule from a seed: a shuffle, its jobs, the link's weather and the faults."""

from typing import NamedTuple

from simulation.link import Weather

TIMEOUT = 2.0
"""The agents' timeout, in seconds of the fake clock."""

_HARMS = ("kill", "vanish", "restart", "restart", "freeze", "freeze", "cut", "cut", "deafen", "forget", "halt")
_STEPS = {
    "RecordReplicas": 6,
    "TakeInventory": 6,
    "StartTransfers": 12,
    "ListParcels": 4,
    "ReadParcel": 4,
    "burst": 20,
}
"""What may set off a fault, and about how often it happens."""


class Fault(NamedTuple):
    """`delay` seconds after the `count`th `step`, harm some servers. With none named, harm the one that took it."""

    harm: str
    step: str
    count: int
    delay: float
    servers: list[int]
    seconds: float


class Schedule(NamedTuple):
    servers: int
    splits: int
    partitions: int
    design: str
    redundancy: int
    assignment: int
    transport: str
    piece: int
    span: int
    """The most pieces beyond a gap, and about those of a delivery. A small one lets short messages meet both limits."""
    map_kind: str
    """Whether runs of a split's map give the same records: "always", "never", "sometimes", or only the "same keys"."""
    jobs: list[list[int]]
    """The partitions that each job reads."""
    preemption: float
    weather: Weather
    faults: list[Fault]


def draw(rng):
    servers = rng.choice([2, 3, 3, 3, 4, 4, 5])
    redundancy = min(rng.choice([1, 2, 2, 2, 2, 3]), servers - 1)
    assignment = redundancy + (rng.random() < 0.15)
    can_resolve = (servers, redundancy, assignment) == (4, 2, 2)
    partitions = servers + rng.choice([-1, 0, 0, 1])
    weather = Weather(
        latency=rng.choice([0.0002, 0.002, 0.02]),
        loss=rng.choice([0.0, 0.02, 0.1, 0.2]),
        repeats=rng.choice([0.0, 0.1]),
        late=rng.choice([0.0, 0.1, 0.5]),
        lateness=rng.choice([0.002, 0.05, 0.2]),
    )
    schedule = Schedule(
        servers,
        splits=rng.randint(2, 6),
        partitions=partitions,
        design=rng.choice(["combinatorial", "resolvable"]) if can_resolve else "combinatorial",
        redundancy=redundancy,
        assignment=assignment,
        transport=rng.choice(["multicast"] * 7 + ["tcp"]),
        piece=rng.choice([24, 64, 1400]),
        span=rng.choice([8, 2048]),
        map_kind=rng.choice(["always", "always", "never", "sometimes", "same keys"]),
        jobs=[sorted(rng.sample(range(partitions), rng.randint(1, partitions))) for _ in range(rng.randint(0, 1))]
        + [list(range(partitions))],
        preemption=rng.choice([0.0, 0.0, 0.02, 0.1]),
        weather=weather,
        faults=_faults(rng, servers),
    )
    if rng.random() < 0.4:
        kind, faults = rng.choice(["never", "never", "sometimes", "same keys"]), _faults_while_deciding(rng, servers)
        return schedule._replace(splits=rng.randint(1, 3), piece=1400, map_kind=kind, faults=faults)
    return schedule


def _faults(rng, servers):
    faults = []
    for _ in range(rng.choice([0, 1, 1, 2, 2, 3, 4, 6])):
        step = rng.choice(list(_STEPS))
        when = faults[-1][1:3] if faults and rng.random() < 0.5 else (step, rng.randint(1, _STEPS[step]))
        victims = rng.sample(range(servers), rng.choice([0, 0, 1, 1, 1, rng.randint(1, servers)]))
        delay, seconds = rng.choice([0.0, 0.0, 0.01, 0.5, 2 * TIMEOUT]), rng.choice([0.3, 1.5, 3, 6]) * TIMEOUT
        faults.append(Fault(rng.choice(_HARMS), *when, delay * rng.random(), victims, seconds * (0.5 + rng.random())))
    return faults


def _faults_while_deciding(rng, servers):
    """Some servers are cut off while reducers are being told what to read, and Spark maps a split again."""
    step, count = rng.choice([("TakeInventory", servers), ("StartTransfers", rng.randint(1, 2 * servers))])

    def fault(harm, victims, latest):
        return Fault(harm, step, count, latest * rng.random(), victims, rng.uniform(1, 8) * TIMEOUT)

    def some():
        return rng.sample(range(servers), rng.randint(1, (servers + 1) // 2))

    faults = [
        fault(rng.choice(["freeze", "freeze", "cut"]), rng.choice([[0], [0], some()]), 0.0),
        fault(rng.choice(["forget", "forget", "kill"]), some(), rng.choice([0.0, 0.0, TIMEOUT])),
    ]
    harms = rng.choices(["freeze", "cut", "restart", "restart", "kill", "halt"], k=rng.randint(0, 3))
    return faults + [fault(harm, some(), rng.choice([0.01, TIMEOUT, 6 * TIMEOUT])) for harm in harms]
