"""The sentences and tables of an assessment, which the terminal and the page both show.

Names from a log pass through unchanged. Whoever shows them must first make them `printable`.
"""

from codedmr_spark.advice.assessment import Assessment, Doubt, Money, Ranking
from codedmr_spark.advice.forecast import FASTEST_RATE, SLOWEST_RATE, Forecast
from codedmr_spark.advice.shuffles import LoggedShuffle
from codedmr_spark.tables import Table
from codedmr_spark.units import format_money, format_rate, format_size

NO_GAIN = "This job will not gain"

_MOST_SKIPPED = 5
_DOUBTS: dict[Doubt, str] = {
    "damaged": "Part of this log is missing or cannot be read, so copy it again. By the rest:",
    "coded already": "This run was coded already, and advice needs a log of plain Spark. Taken as one:",
    "unfinished": "This log is unfinished, so the whole job may differ. By what it has so far:",
}


def format_seconds(seconds: float) -> str:
    """Write a time in seconds, minutes or hours."""
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def verdict(app: Assessment) -> str:
    """Whether coding pays, in a sentence. Any doubt of the log comes before it, and then money if there are prices."""
    sentences = [_DOUBTS[app.doubt]] if app.doubt else []
    if app.money:
        sentences += [_on_money(app, app.money), "For time alone:"]
    return " ".join([*sentences, _on_time(app)])


def settings(app: Assessment) -> dict[str, str]:
    """The Spark settings to use: the cheapest if there are prices, and else the quickest. Empty for plain Spark."""
    for_money = app.money is not None and app.money.choice.redundancy is not None
    choice = app.money.choice if app.money and for_money else app.best
    if choice.redundancy is None or not (for_money or app.question.rate):
        return {}
    chosen = {"redundancy": str(choice.redundancy)}
    if not app.question.multicast and app.question.zones == 1:
        chosen["transport"] = "tcp"
    if len({_redundancy(choice, each) for each in app.shuffles if each.reason is None}) > 1:
        prices = app.question.prices if for_money else None
        chosen |= {"redundancy": "auto", **dict(zip(("pricePerGb", "pricePerCoreHour"), map(str, prices or ())))}
        return {f"spark.codedmr.{name}": value for name, value in chosen.items()}
    if choice.design != "auto" and choice.redundancy > 2 and app.cluster.servers % choice.redundancy == 0:
        chosen["design"] = str(choice.design)
    if for_money and any(each.kind == "sql" and _redundancy(choice, each) for each in app.shuffles):
        chosen["sql"] = "always"
    return {f"spark.codedmr.{name}": value for name, value in chosen.items()}


def command(app: Assessment) -> str | None:
    """How to run the job with the settings to use, if there are any."""
    flags = " ".join(f"--conf {name}={value}" for name, value in settings(app).items())
    if flags and app.client == "server":
        return f"codedmr enable, and start the server with its lines and {flags}"
    return f"codedmr {app.client} {flags} ..." if flags else None


def facts(app: Assessment) -> list[str]:
    """What the log says of the application, and the notes on it."""
    servers, hosts, _ = app.cluster
    known = ", ".join(filter(None, [app.id, app.spark_version and f"Spark {app.spark_version}"]))
    waited = format_seconds(app.wait_seconds)
    return [
        f"{app.name}{f' ({known})' if known else ''}: {_many(servers, 'executor')} on {_many(hosts, 'host')}.",
        f"The logged run took {format_seconds(app.logged_seconds)}, and waited {waited} of that for shuffle data.",
        f"Its {_many(len(app.shuffles), 'shuffle')} wrote {format_size(app.shuffle_bytes)}, "
        f"of which we could code {format_size(app.codable_bytes)}.",
        *(f"Note: {note}" for note in app.notes),
    ]


def largest(app: Assessment, most: int) -> list[LoggedShuffle]:
    """The largest shuffles, in the order of their stages."""
    return sorted(sorted(app.shuffles, key=lambda each: -each.shuffle_bytes)[:most], key=lambda each: each.id)


def shuffle_table(app: Assessment, most: int) -> Table:
    """A row for each of the `largest` shuffles."""
    rows = [
        [str(each.id), format_size(each.shuffle_bytes), format_seconds(each.map_seconds), each.name, _fate(app, each)]
        for each in largest(app, most)
    ]
    caption = "Shuffles" if len(rows) == len(app.shuffles) else f"The {most} largest shuffles; --json has all"
    return Table(caption, ["stage", "written", "map", "name", "could we code it?"], rows, 3)


def folder_verdict(ranking: Ranking) -> str:
    """How many applications of a folder would gain, and the verdict on the first."""
    apps = ranking.applications
    first, count = apps[0], _many(len(apps), "application")
    if first.question.rate or first.money:
        gaining, how = sum(map(bool, map(settings, apps))), "would gain"
    else:
        gaining, how = sum(app.break_even is not None for app in apps), "would gain on a link that is slow enough"
    if not gaining:
        return f"None of the {count} {how}."
    return f'{gaining:,} of the {count} {how}. First is "{first.name}". {verdict(first)}'


def ranking_table(ranking: Ranking) -> Table:
    """A row for each application, the most promising first."""
    question = ranking.applications[0].question
    rows = []
    for rank, app in enumerate(ranking.applications, 1):
        cells = {"rank": str(rank)}
        if app.money:
            cells["money saved"] = format_money(app.money.spark_cost - app.money.cost)
        if question.rate:
            cells["time saved"] = format_seconds(app.spark.seconds - app.best.seconds)
        if question.rate or app.money:
            cells["r"] = settings(app).get("spark.codedmr.redundancy", "-")
        cells |= {
            "pays below": _rounded_rate(app.break_even) if app.break_even else "never",
            "logged": format_seconds(app.logged_seconds),
            "written": format_size(app.shuffle_bytes),
            "codable": format_size(app.codable_bytes),
            "application": f"{app.name} ({app.doubt})" if app.doubt else app.name,
            "log": app.path.name,
        }
        rows.append(list(cells.values()))
    return Table(f"Applications, on {link(app)}", list(cells), rows, len(cells) - 2)


def skipped(ranking: Ranking) -> list[str]:
    """Why the first few files of a folder were skipped."""
    lines = [f"Skipped: {reason}" for reason in ranking.skipped[:_MOST_SKIPPED]]
    more = len(ranking.skipped) - len(lines)
    return [*lines, f"Skipped {more:,} more, which --json lists."] if more else lines


def link(app: Assessment, *, with_rate: bool = True) -> str:
    """The network of the question, in words."""
    question = app.question
    rate = f" of {format_rate(question.rate)}" if question.rate and with_rate else ""
    zones = f" between {question.zones} zones" if question.zones > 1 else ""
    kind = f"{'an' if question.shape == 'egress' else 'a'} {question.shape} link"
    return f"{kind}{rate}{zones} {'with' if question.multicast else 'without'} multicast"


def _on_time(app: Assessment) -> str:
    if app.cluster.servers == 1:
        return f"{NO_GAIN}: it ran on one executor, so nothing crossed a network. To imagine more, give --servers."
    if not app.shuffle_bytes:
        return f"{NO_GAIN}: it shuffles nothing."
    if not app.codable_bytes:
        return f"{NO_GAIN}: we could code none of the {format_size(app.shuffle_bytes)} that it shuffles."
    times = f"about {format_seconds(app.best.seconds)} instead of {format_seconds(app.spark.seconds)}"
    lighter = f"redundancy=1, which repeats no work but packs records more cheaply, should take {times}"
    if not app.question.rate:
        anyway = f" On a fast link {lighter}." if app.best.redundancy == 1 else ""
        if app.break_even is None:
            return f"{NO_GAIN} from coding on {link(app)}, even at {format_rate(SLOWEST_RATE)}.{anyway}"
        if app.break_even >= FASTEST_RATE:
            return f"Coding pays on {link(app)}, even at {format_rate(FASTEST_RATE)}."
        return f"Coding pays on {link(app)} only if it is slower than about {_rounded_rate(app.break_even)}.{anyway}"
    if app.best.is_coded:
        return (
            f"Coding pays on {link(app)}: with redundancy={app.best.redundancy}, expect {times}, and "
            f"{format_size(app.best.sent_bytes)} sent instead of {format_size(app.spark.sent_bytes)}."
        )
    slower = ""
    if app.break_even and app.break_even < app.question.rate:
        slower = f" Coding pays below about {_rounded_rate(app.break_even)}."
    if app.best.redundancy:
        return f"{NO_GAIN} from coding on {link(app)}, but {lighter}.{slower}"
    return f"{NO_GAIN} on {link(app)}: plain Spark takes about {format_seconds(app.spark.seconds)}.{slower}"


def _on_money(app: Assessment, money: Money) -> str:
    choice, alone = money.choice, f"In one zone, plain Spark would cost {format_money(money.one_zone_cost)}."
    if choice.redundancy is None:
        return f"Plain Spark is cheapest, at {format_money(money.spark_cost)} a run. {alone}"
    return (
        f"With redundancy={choice.redundancy} a run costs about {format_money(money.cost)} instead of "
        f"{format_money(money.spark_cost)}: it sends {format_size(choice.sent_bytes)} between zones instead of "
        f"{format_size(app.spark.sent_bytes)}, and takes {format_seconds(choice.seconds)} instead of "
        f"{format_seconds(app.spark.seconds)}. {alone}"
    )


def _fate(app: Assessment, shuffle: LoggedShuffle) -> str:
    if shuffle.reason:
        return f"No. {shuffle.reason}"
    choice = app.money.choice if app.money and app.money.choice.redundancy else app.best
    if not settings(app):
        return "Yes."
    if not (redundancy := _redundancy(choice, shuffle)):
        return "Yes, but it would not gain."
    return f"Yes, at redundancy={redundancy}."


def _redundancy(choice: Forecast, shuffle: LoggedShuffle) -> int | None:
    return choice.outcomes[shuffle.id].redundancy if shuffle.id in choice.outcomes else None


def _rounded_rate(rate: float) -> str:
    return format_rate(float(f"{8 * rate:.2g}") / 8)


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
