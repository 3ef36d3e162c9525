"""Every way in which a shuffle can fall back, each with its code, its sentence and its remedy.

To add one, declare it here. If it can be known beforehand, return it from `reasons_against` in shuffle/eligibility.py;
a reducer passes one to its `_fall_back`. A test holds the tables of docs/troubleshooting.md to this file, and prints
any row that they lack.
"""

from typing import NamedTuple

from codedmr_spark.errors import ShuffleError


class Fallback(NamedTuple):
    """Something that did not go as planned: a stable code, and a message with the cause and the remedy."""

    code: str
    message: str


class FallbackKind(NamedTuple):
    """The declaration of a fallback. Its sentence may have fields in braces, which each occurrence fills in."""

    code: str
    sentence: str
    remedy: str

    def __call__(self, **details: object) -> Fallback:
        """One occurrence."""
        return Fallback(self.code, f"{self.sentence.format(**details)} {self.remedy}")


class LeftToSpark(Exception):
    """A shuffle is not to be coded. It has no code if that is as the user wants, or if coding would not pay."""

    def __init__(self, code: str | None, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message


def refusal(fallback: Fallback) -> ShuffleError:
    """The error that `strict` makes of a fallback."""
    return ShuffleError(f"strict is on, and the shuffle had to fall back ({fallback.code}): {fallback.message}")


# The shuffle is left to Spark

INPUT_IS_SHUFFLED = FallbackKind(
    "input-is-shuffled",
    "The input comes out of one of Spark's shuffles, which every replica would fetch again.",
    "A cache in between lifts this, but saves bytes only if it has two copies.",
)
HIDDEN_ACCUMULATOR = FallbackKind(
    "hidden-accumulator",
    "A step beneath a union, zip, coalesce, checkpoint or SQL operator may use an accumulator, "
    "which each replica would add to.",
    "To have it coded, count in an RDD step just before the shuffle.",
)
SPECIAL_STAGE = FallbackKind(
    "special-stage", "The input needs barrier mode or a resource profile.", "Use Spark's own shuffle for it."
)
TOO_FEW_EXECUTORS = FallbackKind(
    "too-few-executors",
    "There are too few executors: {problem}",
    "If they are slow to start, raise spark.codedmr.wait.",
)
DESIGN_UNFIT = FallbackKind(
    "design-unfit", "The design does not fit the cluster: {problem}", "`codedmr plan` lists the designs."
)
TOO_MANY_SPLITS = FallbackKind(
    "too-many-splits",
    "The input has {splits} splits, and the limit is {most} with servers={servers}.",
    "Read it in fewer, larger splits. The limit rises with fewer servers, down to five.",
)
AGENTS_UNAVAILABLE = FallbackKind(
    "agents-unavailable",
    "The agents cannot be used: {problem}.",
    "Install any missing module in the executors' Python, or else open spark.codedmr.ports; see docs/deploy.md.",
)
FOLDER_UNWRITABLE = FallbackKind(
    "folder-unwritable",
    "Executors cannot write their working folder, where Spark would put our jars.",
    "Give their container a workingDir on a volume.",
)
ENCRYPTION = FallbackKind(
    "encryption",
    "An executor cannot encrypt: {problem}.",
    "Install cryptography 42 or later in the executors' Python.",
)
EXECUTORS_MAY_LEAVE = FallbackKind(
    "executors-may-leave",
    "Spark moves decommissioned executors' shuffle files, and its old protocol hides which task wrote them.",
    "Turn spark.shuffle.useOldFetchProtocol off.",
)

# The shuffle of a DataFrame is left to Spark

OBSERVED_INPUT = FallbackKind(
    "observed-input", "The input has observe(), whose metrics would be lost.", "Observe the result instead."
)
PARTITIONS_MATTER = FallbackKind(
    "partitions-matter",
    "Adaptive execution must merge partitions exactly as on Spark ({what}), and Spark's sizes cannot be known.",
    "Use no more shuffle partitions than spark.shuffle.sort.bypassMergeThreshold.",
)
STREAMING = FallbackKind(
    "streaming", "It is part of a streaming query.", "To code a batch, wrap it in coded() inside foreachBatch."
)
PLAN_FAILED = FallbackKind(
    "plan-failed",
    "This Spark could not plan the coded shuffle: {error}",
    "If the job runs without coding, report this with Spark's version.",
)

# The shuffle runs, but saves less

MULTICAST_UNAVAILABLE = FallbackKind(
    "multicast-unavailable",
    "Multicast does not work: {problem}. Blocks go uncoded over TCP.",
    'Run `codedmr doctor`, or set transport="tcp".',
)
MULTICAST_FAILED = FallbackKind(
    "multicast-failed",
    "A multicast failed ({error}), so reducers fetched its blocks.",
    "Look for a lost host, a firewall, or a switch with no IGMP querier.",
)
PREFETCH_FAILED = FallbackKind(
    "prefetch-failed", "A prefetch failed ({error}), so reducers fetched its blocks.", "Read the agents' logs."
)
NOT_DELIVERED = FallbackKind(
    "not-delivered",
    "The exchange did not bring some blocks, so reducers fetched them.",
    "This usually follows from another fallback.",
)
REPLICAS_DIFFER = FallbackKind(
    "replicas-differ",
    "The replicas of {differing} of {splits} splits differ, so those splits could not be fully coded.",
    "Seed randomness by the split's number, define classes outside the map, and avoid clocks and hashes by address.",
)
MAP_HAS_EFFECTS = FallbackKind(
    "map-has-effects",
    "The map acts outside the job: a repeat of it tried to {attempt}, and was stopped. So it ran only as on Spark.",
    "If it may safely run several times, set pure=true.",
)
GUARD_UNAVAILABLE = FallbackKind(
    "guard-unavailable",
    "The map was not repeated, because nothing could keep it from acting twice: {problem}.",
    "If it may safely run several times, set pure=true.",
)
REPLICA_FAILED = FallbackKind(
    "replica-failed",
    "A repeat of the map was given up: {cause}.",
    "docs/effects.md says what a repeat cannot do.",
)
SERVER_LOST = FallbackKind(
    "server-lost", "The exchange went on without {agents}, which did not answer.", "Read Spark's log of that executor."
)
AGENT_RESTARTED = FallbackKind(
    "agent-restarted",
    "An agent was restarted during the shuffle. Bytes that it had sent may be missing from the counts.",
    "Read its log, and allow more memory overhead.",
)
BLOCK_DAMAGED = FallbackKind(
    "block-damaged", "A block was damaged, and was fetched from another server.", "Check the disks and the network."
)
MAPPED_AGAIN = FallbackKind(
    "mapped-again",
    "No copy of some blocks could be read, so their splits were mapped again.",
    "Check the disks and the network.",
)
DISK_FULL = FallbackKind(
    "disk-full",
    "A server was short of room, so it stored no replicas or left its blocks with another.",
    "Free some space, or point spark.local.dir at a larger disk.",
)
