"""The advice as JSON. docs/will-it-pay.md lists its fields."""

from dataclasses import asdict
from typing import Any

from codedmr_spark.advice import wording
from codedmr_spark.advice.assessment import Assessment, Ranking
from codedmr_spark.advice.shuffles import LoggedShuffle
from codedmr_spark.scheme.decision import Plan


def render_document(ranking: Ranking) -> dict[str, Any]:
    """One application's fields. A folder has `applications` and `skipped`, after the fields of a lone application."""
    applications = list(map(_application, ranking.applications))
    if not ranking.is_folder:
        return applications[0]
    first = applications[0] if len(applications) == 1 else {"verdict": wording.folder_verdict(ranking)}
    return {**first, "applications": applications, "skipped": ranking.skipped}


def _application(app: Assessment) -> dict[str, Any]:
    best, spark, verdict = app.best, app.spark, wording.verdict(app)
    advice = asdict(Plan(best.redundancy, best.redundancy, best.design, best.seconds, spark.seconds, verdict))
    advice |= {"bytes": round(best.sent_bytes), "spark_bytes": round(spark.sent_bytes)}
    money = app.money and {
        "redundancy": app.money.choice.redundancy,
        "cost": app.money.cost,
        "spark_cost": app.money.spark_cost,
        "one_zone_cost": app.money.one_zone_cost,
        "seconds": app.money.choice.seconds,
        "spark_seconds": spark.seconds,
        "bytes": round(app.money.choice.sent_bytes),
        "spark_bytes": round(spark.sent_bytes),
    }
    return {
        "verdict": verdict,
        "advice": advice if app.question.rate else None,
        "settings": wording.settings(app),
        "break_even_rate": app.break_even,
        "money": money,
        "notes": app.notes,
        "path": str(app.path),
        "id": app.id,
        "name": app.name,
        "spark_version": app.spark_version,
        "complete": app.is_complete,
        "logged_seconds": app.logged_seconds,
        **app.cluster._asdict(),
        "stages": list(map(_stage, app.shuffles)),
    }


def _stage(shuffle: LoggedShuffle) -> dict[str, Any]:
    shown = ("name", "kind", "splits", "holders", "map_seconds", "reduce_seconds", "wait_seconds")
    return {
        "id": shuffle.id,
        "shuffle_bytes": shuffle.shuffle_bytes,
        "codable": shuffle.reason is None,
        "reason": shuffle.reason,
        **{name: getattr(shuffle, name) for name in shown},
    }
