"""Settings: keywords of `coded`, then `spark.codedmr.<name>`, then defaults. Each is checked when it is read."""

import ipaddress
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from numbers import Integral
from typing import Any, Literal

from codedmr_spark.errors import SettingsError
from codedmr_spark.scheme.assignment import DESIGNS
from codedmr_spark.scheme.decision import Prices
from codedmr_spark.scheme.model import SHAPES, Shape
from codedmr_spark.units import parse_rate, parse_seconds, parse_size
from codedmr_spark.zones import ZoneRanges, parse_zones

PREFIX = "spark.codedmr."
_ENCRYPTION = (
    "spark.network.crypto.enabled",
    "spark.authenticate.enableSaslEncryption",
    "spark.ssl.rpc.enabled",
    "spark.io.encryption.enabled",
)
VIRTUAL_SERVERS = 4
TRANSPORTS = ("auto", "multicast", "broadcast", "tcp")
CONNECT_REFUSAL = (
    "A client of Spark Connect cannot code shuffles, but its server can. Give the server the lines of "
    "`codedmr enable`, and df.explain() then says what is coded."
)


@dataclass(frozen=True)
class Settings:
    """The settings that may differ from one shuffle to the next."""

    redundancy: int | Literal["auto"] = 2
    assignment: int | None = None
    servers: int | None = None
    transport: str = "auto"
    design: str = "auto"
    strict: bool = False
    enabled: bool = True
    pure: bool = False
    lenient: bool = False
    """Set by `install`: a cluster that the settings do not fit is a fallback, and not an error."""
    sql: str = "auto"
    broadcasts: str = "auto"
    linkRate: float | None = None
    linkShape: Shape = "duplex"
    pricePerGb: float | None = None
    pricePerCoreHour: float | None = None

    def __post_init__(self) -> None:
        if (self.pricePerGb is None) != (self.pricePerCoreHour is None):
            raise SettingsError(
                "Coding trades traffic for time on the cores. Set both pricePerGb and pricePerCoreHour."
            )
        if self.redundancy == "auto":
            if self.assignment is not None:
                raise SettingsError("redundancy='auto' chooses the assignment too. Leave assignment unset.")
            return
        if self.assignment is not None and self.assignment < self.redundancy:
            raise SettingsError(
                f"assignment={self.assignment} is below redundancy={self.redundancy}, but a split cannot finish on "
                "more servers than start it. Raise assignment, or leave it unset."
            )
        if self.servers is not None:
            self.check_fits(self.servers, f"servers={self.servers}", "raise servers")

    @classmethod
    def of(cls, conf: Mapping[str, str], *, lenient: bool = False, **keywords: object) -> "Settings":
        """The settings for these keywords, under the Spark settings in `conf`. A keyword of None is not given."""
        values = {name: value for name, value in _configured(conf).items() if name in KEYWORDS}
        for name, value in keywords.items():
            if name not in KEYWORDS:
                raise _unknown(name, KEYWORDS, "")
            if value is not None:
                values[name] = _PARSERS[name](value, name)
        return cls(**values, lenient=lenient)

    @classmethod
    def installed(cls, conf: Mapping[str, str], keywords: Mapping[str, Any], *, for_sql: bool = False) -> "Settings":
        """The settings under `install`. The redundancy is `auto`, unless it is given or coding is insisted on."""
        settings = cls.of(conf, lenient=True, **keywords)
        is_given = PREFIX + "redundancy" in conf or keywords.get("redundancy") or settings.assignment
        insists = settings.sql == "always" if for_sql else settings.strict
        settings = replace(settings, strict=False) if for_sql else settings
        return settings if is_given or insists else replace(settings, redundancy="auto")

    @property
    def prices(self) -> Prices | None:
        """The two prices, if they are set."""
        return None if self.pricePerGb is None else Prices(self.pricePerGb, self.pricePerCoreHour or 0.0)

    @property
    def fewest_servers(self) -> int:
        """How many servers these settings need."""
        return max(self.assignment or 1, self.servers or 1, 1 if self.redundancy == "auto" else self.redundancy)

    @property
    def needs_guard(self) -> bool:
        """Whether users' code may be repeated, and must then be kept from acting twice."""
        return not self.pure and (self.assignment or self.redundancy) != 1

    def mapped_once(self) -> "Settings":
        """The same, with no replica beyond the first."""
        return replace(self, redundancy=1, assignment=None, design="auto")

    def check_fits(self, servers: int, found: str, remedy: str) -> None:
        """Raise `SettingsError` if `servers` are too few. `found` and `remedy` complete its message."""
        for name in "redundancy", "assignment", "servers":
            value = getattr(self, name)
            if isinstance(value, int) and value > servers:
                raise SettingsError(
                    f"{name}={value} needs at least {value} servers, but {found}. Lower {name}, or {remedy}."
                )


@dataclass(frozen=True)
class NetworkSettings:
    """The settings that are fixed for an application, since its agents start once."""

    interface: str = ""
    ports: tuple[int, ...] = ()
    addresses: ipaddress.IPv4Network = ipaddress.IPv4Network("239.255.192.0/20")  # noqa: RUF009
    ttl: int = 1
    rate: float = 0.0
    timeout: float = 10.0
    wait: float = 30.0
    logs: str = ""
    trace: bool = False
    zones: ZoneRanges = ()
    mtu: int | None = None
    socketBuffer: int = 4 << 20
    reports: str = ""
    python: str = ""
    command: str = ""
    """Our commands set it, to switch coding on in a PySpark driver and to ask for the summary."""

    @classmethod
    def of(cls, conf: Mapping[str, str]) -> "NetworkSettings":
        """Read them from the Spark settings in `conf`."""
        return cls(**{name: value for name, value in _configured(conf).items() if name not in KEYWORDS})


KEYWORDS = tuple(field.name for field in fields(Settings) if field.name != "lenient")


def check_conf(conf: Mapping[str, str]) -> None:
    """Refuse unknown names and impossible values, with no Spark running."""
    settings, master = Settings.of(conf), conf.get("spark.master", "")
    if is_local(master) and settings.servers is None:
        settings.check_fits(VIRTUAL_SERVERS, f"a local master has {VIRTUAL_SERVERS} virtual servers", "raise servers")


def encrypts(conf: Mapping[str, str]) -> bool:
    """Whether Spark is set to encrypt its network, its disks or both."""
    return any(is_on(conf, name) for name in _ENCRYPTION)


def moves_shuffle_files(conf: Mapping[str, str]) -> bool:
    """Whether Spark moves the shuffle files of a decommissioned executor to others."""
    return is_on(conf, "spark.decommission.enabled") and is_on(conf, "spark.storage.decommission.enabled")


def is_on(conf: Mapping[str, str], name: str) -> bool:
    """Whether one of Spark's switches, which is off by default, has been turned on."""
    return conf.get(name, "").strip().lower() == "true"


def is_local(master: str) -> bool:
    """Whether a master URL runs everything in one JVM, so that servers are virtual."""
    return master.partition("[")[0] == "local"


def _configured(conf: Mapping[str, str]) -> dict[str, Any]:
    values = {}
    for key, text in conf.items():
        if key.startswith(PREFIX):
            name = key.removeprefix(PREFIX)
            if name not in _PARSERS:
                raise _unknown(name, tuple(_PARSERS), PREFIX)
            values[name] = _PARSERS[name](text, key)
    return values


def _unknown(name: str, known: tuple[str, ...], prefix: str) -> SettingsError:
    choices = get_close_matches(name, known, 1) or known
    return SettingsError(f"There is no setting {prefix}{name}. Use {' or '.join(prefix + each for each in choices)}.")


def _count(value: object, name: str, alternative: str = "") -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*-?[0-9]{1,9}\s*", value):
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise SettingsError(f"{name}={value!r} is impossible. Give a whole number of at least 1{alternative}.")
    return int(value)


def _redundancy(value: object, name: str) -> int | str:
    return "auto" if value == "auto" else _count(value, name, ", or 'auto'")


def _one_of(choices: tuple[str, ...]) -> Callable[[object, str], str]:
    def parse(value: object, name: str) -> str:
        if value not in choices:
            raise SettingsError(f"{name}={value!r} is unknown. Use one of {', '.join(choices)}.")
        return str(value)

    return parse


def _flag(value: object, name: str) -> bool:
    return _one_of(("true", "false"))(str(value).strip().lower(), name) == "true"


def _ports(value: str, name: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]{1,5})\s*-\s*([0-9]{1,5})\s*", value)
    if not match or not 1024 <= int(match[1]) < int(match[2]) <= 65535:
        raise SettingsError(f"{name}={value!r} is not a range of ports. Give two or more above 1023, as in 7400-7499.")
    return int(match[1]), int(match[2])


def _addresses(value: str, name: str) -> ipaddress.IPv4Network:
    refusal = SettingsError(f"{name}={value!r} is not a free IPv4 multicast range. Give one such as 239.255.192.0/20.")
    try:
        network = ipaddress.IPv4Network(value.strip())
    except ValueError as error:
        raise refusal from error
    if not network.is_multicast or network.overlaps(ipaddress.IPv4Network("224.0.0.0/23")):
        raise refusal
    return network


def _ttl(value: str, name: str) -> int:
    if (ttl := _count(value, name)) > 255:
        raise SettingsError(f"{name}={value} is impossible. Give a number from 1 to 255.")
    return ttl


def _mtu(value: str, name: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{3,9}\s*", value) or int(value) < 576:
        raise SettingsError(f"{name}={value} is impossible. Give a number of bytes from 576 up, such as 1500.")
    return int(value)


def _socket_buffer(value: str, name: str) -> int:
    if not 32 << 10 <= (size := parse_size(value, name)) <= 512 << 20:
        raise SettingsError(f"{name}={value} is impossible. Give a size from 32KiB to 512MiB.")
    return size


def _timeout(value: str, name: str) -> float:
    if not (seconds := parse_seconds(value, name)):
        raise SettingsError(f"{name}={value} would fail every call at once. Give a time such as 10s.")
    return seconds


def _price(value: object, name: str) -> float:
    if not re.fullmatch(r"\s*[0-9]{0,12}\.?[0-9]+([eE]-[0-9]+)?\s*", str(value)):
        raise SettingsError(f"{name}={value!r} is not a price. Give a number with no currency, such as 0.02.")
    return float(str(value))


def _folder(value: str, name: str) -> str:
    if not value.strip().startswith("/"):
        raise SettingsError(f"{name}={value!r} is not an absolute path. Give a folder that executors may write.")
    return value.strip()


def _json_file(value: str, name: str) -> str:
    """The ending keeps a slip from overwriting a script or its input."""
    if "://" in value or not value.strip().lower().endswith(".json"):
        raise SettingsError(f"{name}={value!r} is not a JSON file on the driver. Give a path such as reports.json.")
    return value.strip()


_PARSERS: dict[str, Callable[[Any, str], object]] = {
    "redundancy": _redundancy,
    "assignment": _count,
    "servers": _count,
    "transport": _one_of(TRANSPORTS),
    "design": _one_of(DESIGNS),
    "sql": _one_of(("auto", "always", "off")),
    "broadcasts": _one_of(("auto", "always", "off")),
    "strict": _flag,
    "enabled": _flag,
    "pure": _flag,
    "linkRate": lambda value, name: parse_rate(str(value), name),
    "linkShape": _one_of(SHAPES),
    "pricePerGb": _price,
    "pricePerCoreHour": _price,
    "interface": lambda value, _: value.strip(),
    "python": lambda value, _: value.strip(),
    "command": lambda value, _: value,
    "ports": _ports,
    "addresses": _addresses,
    "ttl": _ttl,
    "rate": parse_rate,
    "timeout": _timeout,
    "wait": parse_seconds,
    "logs": _folder,
    "reports": _json_file,
    "trace": _flag,
    "mtu": _mtu,
    "socketBuffer": _socket_buffer,
    "zones": parse_zones,
}
