"""Say of each exchange in a logged SQL plan whether `install()` would code it.

A log has only the text of a plan, so this follows the rule of the SQL front end by the names of operators and
functions. A Scala or Java function that was registered under a name looks like one of Spark's own, and is missed.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

BYTES_METRIC = "shuffle bytes written"
"""The metric whose accumulator ties an exchange to the stage that wrote it."""

_CODED_PARTITIONING = re.compile(r"Exchange (hashpartitioning|rangepartitioning|RoundRobinPartitioning)")
_FINISHED = re.compile(r"Broadcast(Exchange|QueryStage)|InMemoryTableScan|Scan In-memory table|(Reused)?Subquery")
_REPEATABLE = re.compile(
    r"FileScan |Range \(|BatchScan.* ((Parquet|Orc|CSV|Json|Text|Avro)Scan |Iceberg\w*Scan\(|\(branch=\w+\) \[filters=)"
    r"|Scan hive .*, org\.apache\.(hadoop\.hive\.(serde2|ql\.io|contrib\.serde2)\.|hive\.hcatalog\.data\.JsonSerDe)"
)
"""Files, Delta's too; a range; V2 scans of files and of Iceberg; and Hive tables in Hive's own formats."""
_PYTHON_OPERATORS = {"ArrowEvalPython", "BatchEvalPython", "MapInArrow", "MapInPandas", "PythonMapInArrow"}
_USER_OPERATOR = re.compile(r"Python|Pandas|InArrow|InR\b|Object$|MapPartitions|MapElements|AppendColumns|Script")
_USER_FUNCTION = re.compile(r"\bUDF[(:]|\bHive\w*UD[AT]?F|Scala(UDAF|Aggregator)|TypedFilter|\$Lambda|\$\$anonfun")
_NOT_DETERMINISTIC = re.compile(
    r"\b(rand|randn|random|randstr|uniform|uuid|shuffle|monotonically_increasing_id|spark_partition_id"
    r"|input_file_name|input_file_block_start|input_file_block_length|reflect|java_method)\(",
    re.IGNORECASE,
)

Node = dict[str, Any]


class LoggedExchange(NamedTuple):
    """Why an exchange is left to Spark, if it is, and whether AQE reads it on the hosts that wrote it."""

    reason: str | None
    is_read_locally: bool


def exchanges(plan: Node) -> dict[int, LoggedExchange]:
    """Every shuffle of a plan, by the id of the accumulator that counts its bytes."""
    found: dict[int, LoggedExchange] = {}
    pending = [(plan, False)]
    while pending:
        node, is_local = pending.pop()
        if node["nodeName"] in ("AQEShuffleRead", "CustomShuffleReader"):
            is_local = "local" in node["simpleString"].split()
        elif (key := _accumulator(node)) is not None:
            is_local &= key not in found or found[key].is_read_locally
            found[key], is_local = LoggedExchange(_reason(node), is_local), False
        pending += [(child, is_local) for child in node["children"]]
    return found


def has_photon(plan: Node) -> bool:
    """Whether Databricks' own engine runs any of a plan."""
    pending = [plan]
    while pending and not pending[-1]["nodeName"].startswith("Photon"):
        pending += pending.pop()["children"]
    return bool(pending)


def _accumulator(node: Node) -> int | None:
    if node["nodeName"] == "ReusedExchange":  # It repeats the metrics of the exchange beneath it.
        return None
    return next((metric["accumulatorId"] for metric in node["metrics"] if metric["name"] == BYTES_METRIC), None)


def _reason(exchange: Node) -> str | None:
    if exchange["nodeName"] != "Exchange":
        return f"It is the shuffle of {_name(exchange)}, and only Spark's own Exchange is coded."
    if not _CODED_PARTITIONING.match(exchange["simpleString"]):
        return "It is no hash, range or round-robin exchange: it gathers rows in one partition, or by its own rule."
    return next(_reasons_beneath(exchange), None)


def _reasons_beneath(exchange: Node) -> Iterator[str]:
    pending = list(exchange["children"])
    while pending:
        node = pending.pop()
        name, text = node["nodeName"], node["simpleString"]
        if _FINISHED.match(name):
            continue
        if name == "ShuffleQueryStage" or _accumulator(node) is not None:
            yield "Its input comes out of another shuffle, which every replica would fetch again."
        elif name not in _PYTHON_OPERATORS and (_USER_OPERATOR.search(name.split()[0]) or _USER_FUNCTION.search(text)):
            yield f"Its map runs user code, in {_name(node)}, which may rely on running once."
        elif function := _NOT_DETERMINISTIC.search(text):
            yield f"Its map calls {function[1].lower()}(), which is not deterministic."
        elif not node["children"] and not _REPEATABLE.match(text):
            yield f"Its map reads {_name(node)}, which is not known to be safe to read twice."
        pending += node["children"]


def _name(node: Node) -> str:
    return str(node["nodeName"]).strip()[:60]
