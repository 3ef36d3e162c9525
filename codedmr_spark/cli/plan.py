"""`codedmr plan`: advice for a job that is logged or described, and the scheme's loads. It needs no cluster or Java."""

import argparse
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from decimal import Decimal
from pathlib import Path

from codedmr_spark.bench.curves import draw_survey
from codedmr_spark.bench.figure import check_plot
from codedmr_spark.errors import SettingsError
from codedmr_spark.scheme.decision import Plan, Prices, costs, decide
from codedmr_spark.scheme.model import FASTEST, SHAPES, Job, Network
from codedmr_spark.scheme.survey import Row, survey
from codedmr_spark.tables import Table, text_table
from codedmr_spark.units import format_money, format_rate, format_size, parse_rate, parse_seconds, parse_size

_MOST_SERVERS = 2000
_MOST_PARTITIONS = 2**31 - 1
_PREDICTION_FLAGS = ("--shuffle-size", "--link-rate", "--map-time", "--network")
_DESCRIPTION_ONLY = (
    *("--splits", "--partitions", "--assignment", "--map-rate", "--plot"),
    *("--shuffle-size", "--map-time", "--reduce-time", "--input-size"),
)

Columns = dict[str, Callable[[Row], float | str | None]]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="codedmr plan",
        description="Say whether coding would pay, for a job that Spark has logged or that you describe.",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    add = parser.add_argument_group("a logged job").add_argument
    add("--event-log", metavar="PATH", help="one of Spark's event logs, or a folder of them to rank")
    add(
        "--html",
        type=Path,
        nargs="?",
        const=Path("plan.html"),
        metavar="FILE",
        help="write a page (default: plan.html)",
    )
    add = parser.add_argument_group("the cluster", "A log gives the servers, hosts and holders itself.").add_argument
    add("--link-rate", metavar="RATE", help="such as 100mbit or 1Gbps; without it, a log gives the rate that would pay")
    add("--network", choices=SHAPES, help="the rate caps all traffic, each host's sending, or its receiving too")
    add("--no-multicast", action="store_true", help="the network passes no multicast")
    add("--zones", type=int, metavar="Z", help="zones or racks; the link rate is then the one between them")
    add("--servers", type=int, metavar="K", help="executors")
    add("--hosts", type=int, metavar="H", help="hosts that the servers share (default: K)")
    add("--holders", type=int, metavar="C", help="hosts or zones with a copy of each split: 3 in HDFS, 1 in a cache")
    add("--price-per-gb", type=float, metavar="PRICE", help="of traffic between zones, both directions' charges added")
    add("--price-per-core-hour", type=float, metavar="PRICE", help="of the executors' cores")
    needs = f"It needs --servers and --splits, and for a prediction {', '.join(_PREDICTION_FLAGS)}."
    add = parser.add_argument_group("a described job", needs).add_argument
    add("--splits", type=int, metavar="N", help="partitions of the input")
    add("--partitions", type=int, metavar="Q", help="partitions of the result (default: K)")
    add("--assignment", type=int, metavar="P", help="servers that start each split (default: r)")
    add("--map-rate", type=float, metavar="MU", help="splits that a server maps in a unit of time; adds map times")
    add("--plot", type=Path, nargs="?", const=Path("plan.png"), metavar="FILE", help="draw to FILE (default: plan.png)")
    add("--shuffle-size", metavar="SIZE", help="all map output, compressed, such as 12GB")
    add("--map-time", metavar="TIME", help="the whole map stage at r = 1, such as 40s")
    add("--reduce-time", metavar="TIME", help="the reduce stage, were its input at hand (default: 0)")
    add("--input-size", metavar="SIZE", help="all the input, as it is stored; goes with --holders")
    return parser


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.event_log is not None:
        _check_counts(options)
        if given := _given(options, _DESCRIPTION_ONLY):
            remedy = "Use --html for plots." if given == "--plot" else "Drop it: the log describes the job."
            raise SettingsError(f"{given} does not go with --event-log. {remedy}")
        from codedmr_spark.cli.plan_log import advise  # It loads PySpark's and Arrow's modules.

        return advise(options, _prices(options))
    if options.html:
        raise SettingsError("--html is for a logged job. Also give --event-log PATH.")
    if options.servers is None or options.splits is None:
        parser.error("give --event-log PATH, or describe the job with --servers and --splits")
    if options.partitions is None:
        options.partitions = options.servers
    _check(options)
    if prices := _prices(options):  # As for a running job, the network then counts as fast.
        options.link_rate, options.network = (
            options.link_rate or f"{8 * FASTEST.rate:.0f}bit",
            options.network or "duplex",
        )
        options.no_multicast = True
    setting = _setting(options)
    shape = {name: getattr(options, name) for name in ("servers", "splits", "partitions", "assignment", "map_rate")}
    rows = survey(**shape, setting=setting)
    advice = decide(*setting, prices) if setting else None
    money = costs(*setting, prices, advice) if setting and prices and advice else None
    if options.plot:
        draw_survey(options.plot, _title(options), rows, advice)
    if options.json:
        priced = {"money": money._asdict()} if money else {}
        print(
            json.dumps(
                {"advice": advice and asdict(advice), **priced, **shape, "rows": list(map(_as_json, rows))}, indent=2
            )
        )
        return 0
    sections = _prediction_sections(*setting, rows, advice) if setting and advice else [_load_advice(rows)]
    if money:
        cost, sparks, alone = map(format_money, money)
        sections[0] += f"\nIt costs about {cost}. Plain Spark costs {sparks}, or {alone} in one zone."
    sections += [_title(options), *_scheme_sections(rows)]
    if options.plot:
        sections.append(f"Wrote {options.plot}")
    print("\n\n".join(sections))
    return 0


def _given(options: argparse.Namespace, flags: Sequence[str]) -> str | None:
    return next((flag for flag in flags if getattr(options, flag[2:].replace("-", "_")) is not None), None)


def _check_counts(options: argparse.Namespace) -> None:
    limits = {"servers": _MOST_SERVERS, "splits": _MOST_PARTITIONS, "partitions": _MOST_PARTITIONS}
    bounds = {"assignment": "servers", "hosts": "servers", "zones": "hosts"}
    for name in (*limits, *bounds):
        value, bound = getattr(options, name), bounds.get(name)
        known = (options.hosts if bound == "hosts" else None) or options.servers if bound else None
        most = known or limits.get(name, _MOST_SERVERS)
        if value is not None and not 1 <= value <= most:
            note = f", the number of {bound}" if known else ""
            raise SettingsError(f"--{name}={value} is out of range. Give a number from 1 to {most:,}{note}.")
    if options.holders is not None and options.holders < 0:
        raise SettingsError(f"--holders={options.holders} is impossible. Give 0 or more.")


def _check(options: argparse.Namespace) -> None:
    _check_counts(options)
    if (options.holders is None) != (options.input_size is None):
        raise SettingsError(
            "--holders and --input-size go together: a replica with no copy fetches its input. Give both."
        )
    if options.map_rate is not None and not 1e-12 <= options.map_rate < math.inf:
        raise SettingsError(f"--map-rate={options.map_rate:g} is not a possible rate. Give a number above 0.")
    if options.plot:
        check_plot(options.plot)


def _prices(options: argparse.Namespace) -> Prices | None:
    given = {"--price-per-gb": options.price_per_gb, "--price-per-core-hour": options.price_per_core_hour}
    if all(price is None for price in given.values()):
        return None
    for flag, price in given.items():
        if price is None:
            raise SettingsError(f"Coding trades traffic for time on the cores, so both have a price. Also give {flag}.")
        if not 0 <= price <= 1e12:
            raise SettingsError(f"{flag}={price:g} is not a possible price. Give 0 or more.")
    if (options.zones or 1) < 2:
        raise SettingsError("--price-per-gb is for traffic between zones. Also give --zones, of 2 or more.")
    return Prices(*given.values())


def _setting(options: argparse.Namespace) -> tuple[Job, Network] | None:
    size = None if options.shuffle_size is None else parse_size(options.shuffle_size, "--shuffle-size")
    rate = None if options.link_rate is None else parse_rate(options.link_rate, "--link-rate")
    mapping = None if options.map_time is None else parse_seconds(options.map_time, "--map-time")
    reducing = None if options.reduce_time is None else parse_seconds(options.reduce_time, "--reduce-time")
    if size is not None and rate is not None and mapping is not None and options.network:
        stored = 0 if options.input_size is None else parse_size(options.input_size, "--input-size")
        counts = options.partitions, options.hosts, options.holders
        job = Job(options.servers, options.splits, size, mapping, reducing or 0.0, *counts, stored)
        return job, Network(rate, options.network, not options.no_multicast, options.zones or 1)
    others = reducing, options.hosts, options.zones, options.holders
    missing = [flag for flag, value in zip(_PREDICTION_FLAGS, (size, rate, mapping, options.network)) if value is None]
    if len(missing) < len(_PREDICTION_FLAGS) or options.no_multicast or any(value is not None for value in others):
        raise SettingsError(f"To predict the job's time, also give {' and '.join(missing)}.")
    return None


def _as_json(row: Row) -> dict[str, object]:
    optional = ("split_time", "map_time", "job_seconds", "job_design")
    return {name: value for name, value in asdict(row).items() if value is not None or name not in optional}


def _title(options: argparse.Namespace) -> str:
    rate = f", map rate {options.map_rate:g}" if options.map_rate else ""
    return (
        f"K = {options.servers}, N = {options.splits}, Q = {options.partitions}, p = {options.assignment or 'r'}{rate}"
    )


def _scheme_sections(rows: Sequence[Row]) -> list[str]:
    loads: Columns = {
        "conventional": lambda row: row.conventional,
        "uncoded": lambda row: row.uncoded,
        "coded": lambda row: row.coded,
        "lower bound": lambda row: row.lower_bound,
        "equal segments": lambda row: row.equal_segments,
        "uneven segments": lambda row: row.uneven_segments,
    }
    gains: Columns = {
        "redundancy": lambda row: _gain(row.conventional, row.uncoded, 3),
        "coding, equal": lambda row: _gain(row.uncoded, row.equal_segments),
        "coding, uneven": lambda row: _gain(row.uncoded, row.uneven_segments),
        "overall, equal": lambda row: _gain(row.conventional, row.equal_segments),
        "overall, uneven": lambda row: _gain(row.conventional, row.uneven_segments),
    }
    designs: Columns = {"batches": lambda row: row.batches, "groups": lambda row: row.groups}
    if any(row.resolvable for row in rows):
        designs["resolvable: batches"] = lambda row: row.resolvable.batches if row.resolvable else None
        designs["its groups"] = lambda row: row.resolvable.groups if row.resolvable else None
        designs["its load"] = lambda row: row.resolvable.coded if row.resolvable else None
    skipped = "; - is too large to simulate" if any(row.equal_segments is None for row in rows) else ""
    sections = [
        _table(f"Load in blocks. The last two columns are simulated for this N{skipped}.", loads, rows),
        _table("Gain: from redundancy alone, from coding for this N, and from both.", gains, rows),
        _table("Designs. The full gain needs N to be a multiple of the batches.", designs, rows),
    ]
    if rows[0].map_time is not None:
        times: Columns = {
            "one split": lambda row: f"{row.split_time:.3f}",
            "all splits": lambda row: f"{row.map_time:.3f}",
        }
        sections.append(_table("Mean map time, if each replica's time is exponential.", times, rows))
    return sections


def _prediction_sections(job: Job, network: Network, rows: Sequence[Row], advice: Plan) -> list[str]:
    zones = f" between {network.zones} zones" if network.zones > 1 else ""
    held = (
        ""
        if job.holders is None
        else f"The input is {format_size(job.input_bytes)}, and copies of each split: {job.holders}. "
    )
    heading = (
        f"Predicted time with p = r, for {format_size(job.shuffle_bytes)} over {format_rate(network.rate)}{zones}, "
        f"{network.shape}, {'with' if network.multicast else 'without'} multicast. {held}"
        f"Plain Spark takes {advice.spark_seconds:,.1f} s."
    )
    columns: Columns = {
        "design": lambda row: row.job_design,
        "seconds": lambda row: f"{row.job_seconds:,.1f}",
        "speed-up": lambda row: _gain(advice.spark_seconds, row.job_seconds),
    }
    verdict = "plain Spark"
    if advice.redundancy:
        verdict = (
            f"redundancy={advice.redundancy}, assignment={advice.assignment}, design={advice.design!r}: "
            f"about {advice.seconds:,.1f} s, against {advice.spark_seconds:,.1f} s for plain Spark"
        )
    workable = [row for row in rows if row.job_design]
    return [f"Use {verdict}.\n{advice.reason}", _table(heading, columns, workable)]


def _load_advice(rows: Sequence[Row]) -> str:
    ask = f"give --event-log PATH instead, or add {', '.join(_PREDICTION_FLAGS)}."
    if len(rows) < 2:
        return f"No split is mapped twice here, so nothing is coded.\nTo learn whether a job would gain, {ask}"
    load = rows[1].coded if rows[1].uneven_segments is None else rows[1].uneven_segments
    return (
        f"At redundancy=2, coding sends {load / rows[1].conventional:.0%} of the blocks that Spark does, for "
        f"{rows[1].assignment} maps of each split.\nTo learn whether that saves time, {ask}"
    )


def _gain(before: float, after: float | None, decimals: int = 2) -> str | None:
    return f"{before / after:.{decimals}f}" if after else None


def _cell(value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    return f"{Decimal(value):.2e}" if value >= 1e12 else f"{value:,.1f}".removesuffix(".0")


def _table(heading: str, columns: Columns, rows: Sequence[Row]) -> str:
    cells = [[str(row.redundancy), *(_cell(get(row)) for get in columns.values())] for row in rows]
    return "\n".join(text_table(Table(heading, ["r", *columns], cells, 1 + len(columns))))
