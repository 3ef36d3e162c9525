"""Each of Spark's clients gives Spark's answer and is coded, with only the lines of `codedmr enable`."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path
from subprocess import PIPE

import pyspark
import pytest

from codedmr_spark.jvm import janino

import clients
import support
from clients import QUERY

pytestmark = pytest.mark.slow

SUMMARY = "codedmr: 3 shuffles: 2 coded, 1 left to Spark."
EXPLAINED = "range by hashpartitioning(id, 4): coded, at redundancy 2"
SCRIPT = f"""
from pyspark.sql import SparkSession
spark = SparkSession.builder.getOrCreate()
print(*spark.sql({QUERY!r}).first(), sep="\\t")
print(spark.sparkContext.range(0, 600, 1, 6).keyBy(lambda n: n % 50).groupByKey(4).mapValues(sum).collectAsMap()[7])
"""


@pytest.fixture(scope="module")
def java_job(tmp_path_factory):
    """Its main method returns with no call to `stop`."""
    source = f"""public class Job {{
        public static void main(String[] arguments) {{
            org.apache.spark.sql.SparkSession spark = org.apache.spark.sql.SparkSession.builder().getOrCreate();
            System.out.println(((org.apache.spark.sql.Row) spark.sql("{QUERY}").first()).mkString("\\t"));
        }}
    }}"""
    jar = tmp_path_factory.mktemp("java") / "job.jar"
    jar.write_bytes(janino.compile_unit(support.context("local[2]")._jvm, source))
    support.stop_context()
    return jar


@pytest.mark.short
def test_spark_sql(cluster, answer):
    done = cluster.run("spark-sql", "--master", "local-cluster[3,1,1024]", "-e", f"{QUERY}; explain {QUERY}")

    assert done.stdout.startswith(answer) and EXPLAINED in done.stdout, done.stdout + done.stderr
    assert len(cluster.coded) == 2 and SUMMARY in done.stderr


@pytest.mark.short
def test_plain_spark_submit_codes_sql_and_rdds(cluster, answer):
    (cluster.folder / "job.py").write_text(SCRIPT)

    done = cluster.run("spark-submit", "--conf", "spark.codedmr.redundancy=2", "job.py")

    assert done.stdout == f"{answer}\n3384\n", done.stdout + done.stderr
    assert [each["name"] for each in cluster.coded][2:] == ["groupByKey"]


def test_a_notebook_that_starts_spark_again_from_its_old_settings(cluster, answer):
    again = "conf = spark.sparkContext.getConf(); spark.stop(); SparkSession.builder.config(conf=conf).getOrCreate()"

    done = cluster.run(sys.executable, "-c", f"{SCRIPT}\n{again}\n{SCRIPT}")

    assert done.stdout == f"{answer}\n3384\n" * 2, done.stdout + done.stderr
    assert len(cluster.coded) == 4


def test_a_script_whose_python_lacks_the_package_has_its_sql_coded(cluster, answer):
    (cluster.folder / "job.py").write_text(SCRIPT)
    bare, home = support.python_without_package(cluster.folder), Path(pyspark.__file__).parent

    done = cluster.run("spark-submit", "job.py", PYSPARK_PYTHON=str(bare), SPARK_HOME=str(home))

    assert done.stdout == f"{answer}\n3384\n", done.stdout + done.stderr
    assert len(cluster.coded) == 2


def test_a_java_jar_with_a_class_path_and_an_extension_of_its_own(cluster, answer, java_job):
    own = "--jars", java_job, "--driver-class-path", java_job, "--conf", "spark.sql.extensions=Absent"

    done = cluster.run("spark-submit", *own, "--class", "Job", java_job)

    assert (done.returncode, done.stdout) == (0, f"{answer}\n"), done.stderr
    assert len(cluster.coded) == 2 and "Cannot use Absent" in done.stderr


@pytest.mark.namespaces
def test_a_jar_in_cluster_mode(cluster, java_job):
    support.require_lab()
    settings = "spark.executor.cores=1", "spark.cores.max=3", "spark.standalone.submit.waitAppCompletion=true"
    flags = [f"--conf={each}" for each in (*settings, "spark.codedmr.wait=60")]
    flags += "--properties-file", cluster.folder / "spark-defaults.conf", "--master", "spark://10.77.0.254:7077"
    submit = "spark-submit", *flags, "--deploy-mode", "cluster", "--class", "Job", java_job

    done = clients.run(support.ROOT / "lab/cluster.sh", 4, "duplex", "none", 0, *submit, folder=cluster.folder)

    assert (3, 2) in [(each["hosts"], each["redundancy"]) for each in cluster.coded], done.stderr


def test_thrift_through_beeline_keeps_sessions_apart_and_outlives_a_frozen_planner(cluster, answer):
    port = clients.free_port()
    settings = "--hiveconf", f"hive.server2.thrift.port={port}", "--hiveconf", "hive.server2.thrift.bind.host=127.0.0.1"
    server_class = "org.apache.spark.sql.hive.thriftserver.HiveThriftServer2"
    command = "spark-submit", "--class", server_class, "spark-internal", *settings
    connect = f"!connect jdbc:hive2://127.0.0.1:{port} user ''"

    def beeline(*lines):
        done = cluster.run("beeline", "--outputformat=tsv2", "--silent=true", typed="\n".join([connect, *lines, ""]))
        return done.stdout + done.stderr

    with cluster.serving(port, *command) as server:
        shown = beeline(
            "set spark.codedmr.redundancy=3;", connect, f"{QUERY};", f"explain {QUERY};", "!go 0", f"{QUERY};"
        )
        assert shown.count(answer) == 2 and EXPLAINED in shown, shown
        support.eventually(lambda: (cluster.folder / "reports.json").exists() and len(cluster.coded) == 4)
        assert [each["redundancy"] for each in cluster.coded] == [2, 2, 3, 3]

        (planner := clients.planner_of(server)).send_signal(signal.SIGSTOP)
        assert beeline(f"{QUERY};", f"{QUERY};").count(answer) == 2
        assert not planner.is_running()
    assert cluster.errors.count("codedmr: ") == 1 and "was silent" in cluster.errors


@pytest.mark.skipif(
    not os.environ.get("CODEDMR_TEST_CLIENT") and not os.environ.get("CI"),
    reason="needs CODEDMR_TEST_CLIENT, a Python with the pyspark-client package",
)
def test_a_connect_server(cluster, answer):
    port, server_class = clients.free_port(), "org.apache.spark.sql.connect.service.SparkConnectServer"
    binding = f"spark.connect.grpc.binding.port={port}", "spark.connect.grpc.binding.address=127.0.0.1"
    command = "spark-submit", *(f"--conf={each}" for each in binding), "--master", "local-cluster[3,1,1024]"
    (cluster.folder / "helper.py").write_text("def twice(n): return 2 * n")
    client = f"""
        from pyspark.sql import SparkSession, functions as F
        from pyspark.sql.types import LongType
        from helper import twice
        sessions = [SparkSession.builder.remote("sc://127.0.0.1:{port}").create() for _ in range(2)]
        for number, spark in enumerate(sessions):
            open("helper.py", "a").write(f"\\n# Of session {{number}}")
            spark.addArtifact("helper.py", pyfile=True)
        for spark in sessions:
            print(*spark.sql({QUERY!r}).first(), sep="\\t")
            spark.sql({QUERY!r}).explain()
            doubled = spark.range(0, 6000, 1, 6).select(F.udf(twice, LongType())("id").alias("n"))
            print(doubled.repartition(3, "n").agg(F.sum("n")).first()[0])
        for spark in sessions:
            spark.stop()
    """

    (cluster.folder / "client.py").write_text(textwrap.dedent(client))

    with cluster.serving(port, *command, "--class", server_class, "spark-internal"):
        done = cluster.run(os.environ["CODEDMR_TEST_CLIENT"], "client.py")

    assert [done.stdout.count(each) for each in (answer, EXPLAINED, "35994000")] == [2] * 3, done.stdout + done.stderr
    assert len(cluster.coded) == 6, cluster.reports


def test_a_planner_that_dies_during_a_map_leaves_it_to_spark(cluster):
    (cluster.folder / "job.py").write_text(
        textwrap.dedent("""
            import os, time
            from pyspark.sql import SparkSession, functions as F
            def stall_once(n):
                if not os.path.exists("mapping"):
                    open("mapping", "w").close()
                    time.sleep(60)
                return n % 7
            spark = SparkSession.builder.getOrCreate()
            print(spark.range(0, 600, 1, 1).select(F.udf(stall_once)("id")).distinct().count())
        """)
    )
    command = [clients.SCRIPTS / "spark-submit", "job.py"]
    variables = clients.environment(
        SPARK_CONF_DIR=str(cluster.folder),
        PYSPARK_PYTHON=str(support.python_without_package(cluster.folder)),
        SPARK_HOME=str(Path(pyspark.__file__).parent),
    )
    with subprocess.Popen(command, cwd=cluster.folder, env=variables, stdout=PIPE, stderr=PIPE, text=True) as job:
        support.eventually((cluster.folder / "mapping").exists, 120)
        clients.planner_of(job).kill()
        printed, errors = job.communicate(timeout=55)

    assert (job.returncode, printed.split()[-1], errors.count("codedmr: Coding is off")) == (0, "7", 1), errors
    assert "Failed to update accumulator" not in errors


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("spark.codedmr.python=/absent/python", "Set spark.codedmr.python"),
        ("spark.codedmr.python=false", "ended with status 1"),
        ("spark.codedmr.redundency=2", "Use spark.codedmr.redundancy"),
    ],
)
def test_a_missing_python_or_a_wrong_setting_gives_one_warning(cluster, answer, java_job, setting, cause):
    done = cluster.run("spark-submit", "--conf", setting, "--class", "Job", java_job)

    [warning] = [line for line in done.stderr.splitlines() if line.startswith("codedmr")]
    assert (done.stdout, cause in warning) == (f"{answer}\n", True), done.stderr


def test_our_commands_need_no_lines(tmp_path, answer, java_job):
    cluster = clients.Installation(tmp_path, "")
    script = Path(tmp_path, "job.py")
    script.write_text(f"import helper\n{SCRIPT}")
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/helper.py").touch()
    with (tmp_path / "spark-defaults.conf").open("a") as defaults:
        defaults.write(f"spark.submit.pyFiles {tmp_path}/lib/helper.py\n")
    commands = [
        (["sql", "-S", "-e", QUERY], None),
        (["shell"], f"print(*spark.sql({QUERY!r}).first(), sep='\\t')\n"),
        (["submit", "--class", "Job", java_job], None),
        (["submit", script.as_uri()], None),
    ]

    for arguments, typed in commands:
        done = cluster.run("codedmr", *arguments, typed=typed, PYSPARK_DRIVER_PYTHON_OPTS="-i")
        assert answer in done.stdout and " 2 coded, " in done.stderr, done.stdout + done.stderr
        assert len(cluster.coded) == 2
