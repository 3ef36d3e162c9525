"""Random queries give the same rows with the rule as without it. `CODEDMR_TEST_QUERIES=200` tries more seeds."""

import os
import random
from collections import Counter

import pytest
from pyspark.sql import SparkSession

from codedmr_spark import install, shuffle_reports, uninstall

import support

pytestmark = pytest.mark.semantics

COLUMNS = {
    "n": "int(hash(id, 1) % 40)",
    "big": "xxhash64(id % 60)",
    "real": "double(array('NaN', '-0.0', '0.0', '1.5', '-Infinity', string(id % 9))[id % 6])",
    "money": "cast(hash(id % 50) / 7 as decimal(30, 4))",
    "text": "concat(array('a', 'A', 'é', '')[id % 4], repeat('x', id % 11))",
    "day": "date_add(date'1969-12-20', int(id % 30))",
    "list": "slice(array(id % 3, null, id % 2), 1, int(id % 4))",
    "nest": "named_struct('a', id % 5, 'b', array(string(id % 3)), 'c', if(id % 2 = 0, double('NaN'), 0.5D))",
}
JOINS = ["inner", "left", "right", "full", "left semi", "left anti"]


class Queries:
    """Makes queries whose every relation has the columns `id` and `keys`, and whose rows are fully determined."""

    def __init__(self, seed, keys):
        self.chance, self.keys = random.Random(seed), keys
        self.columns = ", ".join(["id", *keys])

    def table(self):
        name, modulus = self.chance.choice("ab"), self.chance.randrange(2, 9)
        return f"(select {self.columns} from {name} where id % {modulus} != {self.chance.randrange(modulus)})"

    def relation(self, depth, form=None):
        if not depth:
            return self.table()
        pick, columns = self.chance.choice, self.columns
        left, right, key = self.relation(depth - 1), self.table(), pick(self.keys)
        # Which of several equal values is the greatest is not fixed, so those columns are made from counts.
        counted = {"real": "double(count(real))", "folded": "string(count(folded)) collate utf8_lcase"}
        picked = ", ".join(f"{counted.get(each, f'max({each})')} {each}" for each in self.keys)
        mixed = ", ".join(f"{pick('lr')}.{each}" for each in self.keys)
        on = f"l.{key} {pick(['=', '<=>'])} r.{key} and l.id % 7 = r.id % 7"
        forms = [
            *(
                f"select l.* from {left} l {how} join {right} r on {on}"
                if " " in how
                else f"select /*+ {pick(['merge', 'shuffle_hash'])}(r) */ hash(l.id, r.id) id, {mixed} "
                f"from {left} l {how} join {right} r on {on}"
                for how in JOINS
            ),
            f"select sum(id) + count(distinct n) id, {picked} from {left} group by {key}",
            f"select sum(id) id, {picked} from (select *, {key} as k from {left}) group by rollup(k, id % 2)",
            f"select sum(id) over (partition by {key} order by id) id, {', '.join(self.keys)} from {left}",
            f"select * from {left} l where exists (select 1 from {right} r where {on})",
            f"select * from {left} where n in (select max(n) from {right} group by {key}) distribute by {key}",
            f"select * from {left} where id < (select count(distinct {key}, id) from {right}) cluster by {key}",
            f"select /*+ repartition(5) */ * from (select * from {left} union all select * from {right})",
            f"select * from {self.table()} {pick(['union', 'except', 'intersect all'])} select * from {right}",
            f"select * from (select * from {self.table()} distribute by {key}) order by {key}, id limit 70",
            f"select /*+ repartition_by_range(3, {key}) */ {columns} from {left} lateral view outer explode(list) e",
        ]
        return f"({forms[self.chance.randrange(len(forms)) if form is None else form % len(forms)]})"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """The folder of two Parquet tables, and their columns."""
    spark, folder = SparkSession(support.context(support.CHEAP_MASTER)), tmp_path_factory.mktemp("tables")
    columns = dict(COLUMNS)
    if not spark.version.startswith("3."):
        columns["folded"] = f"{COLUMNS['text']} collate utf8_lcase"
    values = [f"if(id % 13 = {n}, null, {value}) as {name}" for n, (name, value) in enumerate(columns.items())]
    for name, rows in ("a", 600), ("b", 250):
        spark.range(0, rows, 1, 3).selectExpr("id", *values).write.parquet(str(folder / name))
    return folder, list(columns)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("CODEDMR_TEST_QUERIES", 16))))
def test_a_random_query_gives_sparks_rows(spark, tables, seed):
    folder, keys = tables
    for name in "ab":
        spark.read.parquet(str(folder / name)).createTempView(name)
    queries = Queries(seed, keys)
    query = queries.relation(queries.chance.choice([1, 1, 2]), form=seed)
    for setting in "adaptive.enabled", "adaptive.coalescePartitions.enabled", "codegen.wholeStage":
        spark.conf.set(f"spark.sql.{setting}", queries.chance.random() < 0.6)
    uninstall()
    expected, known = Counter(map(repr, spark.sql(query).collect())), len(shuffle_reports(spark))

    install(sql="always")

    assert Counter(map(repr, spark.sql(query).collect())) == expected, query
    reports = shuffle_reports(spark)[known:]
    assert any(report.redundancy == 2 and report.coded_bytes for report in reports), query
    assert [report for report in reports if report.fallbacks or report.transport == "spark"] == [], query
