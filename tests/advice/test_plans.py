"""Operators that the real log of test_real_logs.py lacks."""

import pytest

from codedmr_spark.advice.plans import exchanges

from eventlogs import SCAN, exchange, node


@pytest.mark.parametrize(
    ("beneath", "named"),
    [
        (node("Project [UDF(k#1) AS x#2]", SCAN), "user code"),
        (node("Filter HiveSimpleUDF#com.example.Up(k#1)", SCAN), "user code"),
        (node("MapInPandas f(k#1)", node("BatchEvalPython [f(k#1)#2]", SCAN)), None),
        (node("BatchEvalPythonUDTF f(k#1)", SCAN), "user code"),
        (
            node("Scan hive d.t [k#1], HiveTableRelation [`d`.`t`, org.apache.hadoop.hive.serde2.lazy.LazySimpleSerDe"),
            None,
        ),
        (
            node("Scan hive d.t [k#1], HiveTableRelation [`d`.`t`, org.apache.hadoop.hive.hbase.HBaseSerDe"),
            "read twice",
        ),
        (node("BatchScan c.d.t[k#1] c.d.t (branch=null) [filters=, groupedBy=] RuntimeFilters: []"), None),
        (node("BatchScan c.d.t[k#1] IcebergScan(table=c.d.t, schemaId=0) RuntimeFilters: []"), None),
        (node("BatchScan t[k#1] class com.example.QueueScan RuntimeFilters: []"), "read twice"),
        (node("SerializeFromObject [input[0, int]]", SCAN), "user code"),
        (node("Project [uuid(Some(1)) AS x#2]", SCAN), "uuid()"),
        (node("Union", SCAN, node("Scan JDBCRelation(t) [k#1]")), "read twice"),
        (node("Project [brand(k#1), rand#4, my_uuid(k#1)]", SCAN), None),
        (node("ObjectHashAggregate(keys=[k#1], functions=[partial_collect_list(v#2)])", SCAN), None),
        (node("InMemoryTableScan [k#1]", node("Project [UDF(k#1)]", exchange(SCAN, accumulator=2))), None),
        (node("Filter (k#1 > Subquery)", SCAN, node("Subquery subquery#1", exchange(SCAN, accumulator=2))), None),
    ],
)
def test_what_lies_beneath_an_exchange_decides(beneath, named):
    reason = exchanges(exchange(beneath))[1].reason
    assert named in reason if named else reason is None


def test_an_exchange_is_local_only_if_all_its_readers_are():
    local, remote = (node(f"AQEShuffleRead {how}", exchange(SCAN)) for how in ("local", "coalesced"))
    assert exchanges(node("Union", local, local))[1].is_read_locally
    assert not exchanges(node("Union", local, remote))[1].is_read_locally
    assert not exchanges(node("Union", remote, local))[1].is_read_locally
