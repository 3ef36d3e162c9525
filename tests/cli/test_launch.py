"""What `codedmr submit` hands to Spark. tests/plugin/ runs the real thing."""

import os

import pytest

from codedmr_spark.cli import main
from codedmr_spark.cli.submission import effective_conf, split_arguments


@pytest.fixture
def submitted(tmp_path, monkeypatch):
    """The settings, the program and the environment that Spark gets, under these defaults."""

    def submit(*arguments, defaults=""):
        (tmp_path / "spark-defaults.conf").write_text(defaults, encoding="utf-8")
        monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
        monkeypatch.setattr(os, "execve", lambda _, *given: calls.append(given))
        calls = []
        main(["submit", *arguments])
        [(words, environment)] = calls
        options, program = split_arguments(words[1:])
        return effective_conf(options), program, environment

    monkeypatch.delenv("PYSPARK_PYTHON")
    return submit


@pytest.mark.parametrize("script", ["local:///opt/job.py", "hdfs://name/job.py", "s3a://bucket/job.py"])
def test_a_script_elsewhere_and_its_arguments_pass_unchanged(submitted, script):
    conf, program, environment = submitted(script, "--master", "$x y", defaults="spark.master = k8s://host\r\n")
    assert (program, conf["spark.master"]) == ([script, "--master", "$x y"], "k8s://host")
    assert "PYSPARK_PYTHON" not in environment


def test_a_driver_elsewhere_gets_our_files_beside_the_users(submitted, monkeypatch):
    monkeypatch.setenv("DEPLOY_MODE", "cluster")
    conf, _, environment = submitted(
        "hdfs:///job.py", defaults="spark.master:yarn\nspark.submit.pyFiles a.zip, \\\n b.py"
    )
    assert (
        conf["spark.submit.pyFiles"].split(",")[:2] == ["a.zip", "b.py"]
        and conf["spark.submit.pyFiles"].count(",") == 2
    )
    assert "PYSPARK_DRIVER_PYTHON" not in environment


def test_a_jar_keeps_its_plugins_and_its_class_path(submitted):
    conf, _, _ = submitted("--driver-class-path", "/mine.jar", "job.jar", defaults="spark.plugins Mine")
    assert conf["spark.plugins"] == "Mine,codedmr.Plugin" and conf["spark.driver.extraClassPath"].startswith(
        "/mine.jar:/"
    )


def test_a_wrong_setting_in_the_defaults_is_named(submitted, capsys):
    with pytest.raises(ValueError, match="not enough values"):
        submitted("hdfs:///job.py", defaults="spark.codedmr.sqll always")
    assert "Use spark.codedmr.sql" in capsys.readouterr().err


def test_enable_keeps_what_the_defaults_have(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    (tmp_path / "spark-defaults.conf").write_text(
        "spark.plugins Mine,codedmr.Plugin\nspark.driver.extraClassPath /a/*\n"
    )
    assert main(["enable", "--jar", str(tmp_path / "p.jar")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [lines[0], lines[2]] == [
        "spark.plugins Mine,codedmr.Plugin",
        f"spark.driver.extraClassPath /a/*:{tmp_path}/p.jar",
    ]
