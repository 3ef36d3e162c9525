"""Say what would become of each exchange of a plan, for `explain` and for SQL's EXPLAIN. No job runs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from codedmr_spark.errors import SettingsError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.eligibility import Reason
from codedmr_spark.sql import eligibility
from codedmr_spark.sql.rule import Findings
from codedmr_spark.tables import printable

if TYPE_CHECKING:
    from codedmr_spark.sql.coding import SqlCoding


def left_to_spark(name: str, reasons: Sequence[Reason]) -> str:
    """The lines for a shuffle that would not be coded."""
    lines = [f"{name}: left to Spark", *(f"  {text}{f' ({code})' if code else ''}" for code, text in reasons)]
    return "\n".join(map(printable, lines))


def verdicts(coding: "SqlCoding", conf: Mapping[str, str], found: Sequence[Findings]) -> list[str]:
    """One for each exchange of a survey, in the order in which they would run."""
    try:
        return [_verdict(coding, conf, findings) for findings in found]
    except SettingsError as error:
        return [f"The query would fail: {error}"]


def _verdict(coding: "SqlCoding", conf: Mapping[str, str], findings: Findings) -> str:
    mark, name = coding.mark_over(findings), printable(findings.name)
    if "reused" in findings.kinds:
        return f"{name}: Spark reuses an equal exchange above, whose verdict holds for both"
    mark = mark or coding.opt_out_over(findings)
    settings = mark.settings if mark else coding.installed_settings(conf)
    if reasons := eligibility.reasons(findings, conf, settings, marked=bool(mark)):
        return left_to_spark(name, reasons)
    is_optional = settings.redundancy == "auto" or (not mark and settings.sql == "auto")
    try:
        if is_optional or (not mark and coding.app.cluster.extent(settings).hosts > 1):
            eligibility.check_size(findings, 1)
        if is_optional:
            auto.check_network(coding.app, settings)
        coding.app.cluster.check_agents(settings)
    except LeftToSpark as why:
        return left_to_spark(name, [Reason(why.code, why.message)])
    verb = "coded" if mark or coding.installed is not None else "would be coded under install()"
    return f"{name}: {verb}, {'if that is expected to pay' if is_optional else f'at redundancy {settings.redundancy}'}"
