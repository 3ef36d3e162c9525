"""Decide what a job does, from its arguments and its settings.

Settings arrive under their current names, with variables expanded. Whatever would change Hadoop's result and is not
done here is refused here, before any task runs.
"""

import os
import re
import shutil
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming.failure import abridged
from codedmr_spark.streaming.fieldselection import check_selections
from codedmr_spark.streaming.javatext import parse_integer
from codedmr_spark.streaming.keyfields import KeyFields, Range, parse_ranges
from codedmr_spark.streaming.partitioning import Partitioner
from codedmr_spark.streaming.program import ProgramOptions
from codedmr_spark.streaming.sorting import Order, offset_order

_T = TypeVar("_T")
_MAPRED, _IO = "org.apache.hadoop.mapred.", "org.apache.hadoop.io."
_TEXT, _OFFSET = _IO + "Text", _IO + "LongWritable"
_JAVA_CLASS = re.compile(r"([a-z_]\w*\.)+[A-Z][\w$]*")


class Builtin(Enum):
    """A mapper, combiner or reducer that is one of Hadoop's classes, and so runs here with no program."""

    IDENTITY = "identity"
    AGGREGATE = "aggregate"
    FIELD_SELECTION = "field selection"
    """Runs in the JVM, as it reads a split or writes a part. To a task it is the identity."""


_BUILTINS = {
    "mapper": {
        _MAPRED + "lib.IdentityMapper": Builtin.IDENTITY,
        _MAPRED + "lib.FieldSelectionMapReduce": Builtin.FIELD_SELECTION,
    },
    "combiner": {
        _MAPRED + "lib.IdentityReducer": Builtin.IDENTITY,
        _MAPRED + "lib.aggregate.ValueAggregatorCombiner": Builtin.AGGREGATE,
    },
    "reducer": {
        _MAPRED + "lib.IdentityReducer": Builtin.IDENTITY,
        _MAPRED + "lib.aggregate.ValueAggregatorReducer": Builtin.AGGREGATE,
        _MAPRED + "lib.FieldSelectionMapReduce": Builtin.FIELD_SELECTION,
    },
}
_INPUT_FORMATS = {
    **{
        prefix + name: _MAPRED + name
        for name in ("TextInputFormat", "KeyValueTextInputFormat", "SequenceFileAsTextInputFormat")
        for prefix in ("", _MAPRED)
    },
    **{_MAPRED + name: _MAPRED + name for name in ("lib.NLineInputFormat", "lib.CombineTextInputFormat")},
}
_OFFSET_FORMATS = [_MAPRED + name for name in ("TextInputFormat", "lib.NLineInputFormat", "lib.CombineTextInputFormat")]
_TEXT_OUTPUT, _SEQUENCE_OUTPUT = _MAPRED + "TextOutputFormat", _MAPRED + "SequenceFileOutputFormat"
_OUTPUT_FORMATS = {name: name for name in (_TEXT_OUTPUT, _SEQUENCE_OUTPUT)}
# For these two, whether the class works by key fields.
_PARTITIONERS = {_MAPRED + "lib.HashPartitioner": False, _MAPRED + "lib.KeyFieldBasedPartitioner": True}
_COMPARATORS = {
    _MAPRED + "lib.KeyFieldBasedComparator": True,
    "org.apache.hadoop.mapreduce.lib.partition.KeyFieldBasedComparator": True,
    _TEXT + "$Comparator": False,
}
# Settings that may have only these values.
_FIXED: dict[str, Collection[str]] = {
    **{f"stream.{phase}.{end}": ("text", "TEXT") for phase in ("map", "reduce") for end in ("input", "output")},
    **{f"mapreduce.job.{part}.class": () for part in ("map", "combine", "reduce", "partitioner")},
    **{f"mapreduce.job.{end}format.class": () for end in ("input", "output")},
    **{f"mapreduce.{phase}.failures.maxpercent": ("0",) for phase in ("map", "reduce")},
    # Streaming gives each record its own key, so grouping by these classes changes nothing.
    "mapreduce.job.output.group.comparator.class": _COMPARATORS,
    "mapreduce.job.combiner.group.comparator.class": _COMPARATORS,
    # The second is EMR's default. It leaves the same files, so it is never loaded.
    "mapred.output.committer.class": (_MAPRED + "FileOutputCommitter", _MAPRED + "DirectFileOutputCommitter"),
    "mapred.map.runner.class": (_MAPRED + "MapRunner",),
    "mapreduce.map.skip.maxrecords": ("0",),
    "mapreduce.reduce.skip.maxgroups": ("0",),
    "stream.io.identifier.resolver.class": (),
    "stream.minRecWrittenToEnableSkip_": (),
    "stream.recordreader.class": (),
    "tmpjars": (),
}


@dataclass(frozen=True)
class LineFormat:
    """How records become a program's input lines, and how its output lines become records."""

    input_separator: bytes
    output_separator: bytes
    key_fields: int


@dataclass(frozen=True)
class StreamingJob:
    """All that a job's tasks need to know of its options. Each step is a command or a `Builtin`."""

    input_format: str
    reads_keys: bool  # false if the mapper gets each line alone
    mapper: str | Builtin
    combiner: str | Builtin
    reducer: str | Builtin
    map_line_format: LineFormat
    reduce_line_format: LineFormat
    program_options: ProgramOptions
    reducers: int
    partitioner: Partitioner
    order: Order
    sort_bytes: int
    output_separator: bytes
    lazy_output: bool
    output_format: str
    output_key_class: str

    @property
    def writes_lines(self) -> bool:
        """Whether tasks give the very bytes of the part files. Otherwise they give frames, for Hadoop's format."""
        return self.output_format == _TEXT_OUTPUT and self.reducer is not Builtin.FIELD_SELECTION


def define_job(options: Mapping[str, str], settings: Mapping[str, str], shipped: Collection[str]) -> StreamingJob:
    """Work out the job from its options and settings, or raise `SettingsError` for what is not supported.

    `shipped` has the names of the side files.
    """
    for name, allowed in _FIXED.items():
        if name in settings:
            _choose(f"{name}=", settings[name], dict.fromkeys(allowed))
    whole_number(settings, "stream.jobconf.truncate.limit", -1)  # only tasks use it
    _choose("-io ", options.get("io", "text").lower(), {"text": None})
    if "io" in options:
        settings = {**settings, "stream.map.output": "text", "stream.reduce.output": "text"}
    output_format = _output_format(options, settings)
    input_format = _choose("-inputformat ", options.get("inputformat"), _INPUT_FORMATS) or _OFFSET_FORMATS[0]

    reducers = int(options.get("numReduceTasks") or whole_number(settings, "mapreduce.job.reduces", 1))
    if options.get("reducer") == "NONE":
        reducers = 0
    if reducers < 0:
        raise SettingsError(f"mapreduce.job.reduces={reducers} is not a count. Give 0 or more.")
    mapper = _step("mapper", options, settings, shipped)
    combiner: str | Builtin = Builtin.IDENTITY
    reducer: str | Builtin = Builtin.IDENTITY
    if reducers and options.get("reducer", "").lower() == "aggregate":
        combiner = reducer = Builtin.AGGREGATE
    elif reducers:
        combiner, reducer = (_step(role, options, settings, shipped) for role in ("combiner", "reducer"))

    offset_keys = mapper is Builtin.IDENTITY and input_format in _OFFSET_FORMATS
    if reducers and isinstance(mapper, Builtin):
        _check_key_type(settings, mapper, offset_keys, combiner, reducer)
    output_key_class = _OFFSET if offset_keys and reducer is Builtin.IDENTITY else _TEXT
    if output_format == _SEQUENCE_OUTPUT:
        _check_output_types(settings, output_key_class, reducer if reducers else mapper, bool(reducers))
    if Builtin.FIELD_SELECTION in (mapper, reducer):
        check_selections(settings, reducer is Builtin.FIELD_SELECTION and output_format == _SEQUENCE_OUTPUT)
    ignores_keys = is_true(settings, "stream.map.input.ignoreKey", input_format == _OFFSET_FORMATS[0])
    return StreamingJob(
        input_format=input_format,
        reads_keys=isinstance(mapper, Builtin) or not ignores_keys,
        mapper=mapper,
        combiner=combiner,
        reducer=reducer,
        map_line_format=_line_format(settings, "map"),
        reduce_line_format=_line_format(settings, "reduce"),
        program_options=ProgramOptions(
            is_true(settings, "stream.non.zero.exit.is.failure", True),
            _bytes(settings, "stream.stderr.reporter.prefix", "reporter:"),
            min(max(whole_number(settings, "mapreduce.task.timeout", 600_000, 64), 0), 2 * 10**9) / 1000 or None,
        ),
        reducers=reducers,
        partitioner=_partitioner(options, settings, reducers, offset_keys),
        order=_order(settings, offset_keys) if reducers else None,
        # Sorting holds about twice the weight of its records.
        sort_bytes=max(whole_number(settings, "mapreduce.task.io.sort.mb", 100), 1) << 19,
        output_separator=_bytes(settings, "mapreduce.output.textoutputformat.separator"),
        lazy_output="lazyOutput" in options,
        output_format=output_format,
        output_key_class=output_key_class,
    )


def whole_number(settings: Mapping[str, str], name: str, default: int, bits: int = 32) -> int:
    """Read a setting as a signed decimal or `0x` integer of `bits` bits, as Hadoop does, or raise `SettingsError`."""
    text = settings.get(name, str(default)).strip()
    hexadecimal = re.fullmatch(r"-?0[xX]0*[0-9a-fA-F]{1,16}", text)
    if (number := parse_integer(str(int(text, 16)) if hexadecimal else text, bits)) is None:
        raise SettingsError(
            f"{name}={abridged(text)} is not a whole number of {bits} bits. Write one, such as {default}."
        )
    return number


def is_true(settings: Mapping[str, str], name: str, default: bool) -> bool:
    """Read a setting as a boolean. As in Hadoop, a word other than true or false leaves the default."""
    return {"true": True, "false": False}.get(settings.get(name, "").strip().lower(), default)


def _bytes(settings: Mapping[str, str], name: str, default: str = "\t") -> bytes:
    return (settings.get(name) or default).encode()


def _choose(label: str, given: str | None, choices: Mapping[str, _T]) -> _T | None:
    if given is None:
        return None
    if given.strip() not in choices:
        remedy = f"Use {' or '.join(choices)}." if choices else "Leave it out."
        raise SettingsError(f"{label}{given} is not supported. {remedy}")
    return choices[given.strip()]


def _step(
    role: str, options: Mapping[str, str], settings: Mapping[str, str], shipped: Collection[str]
) -> str | Builtin:
    builtins, command = _BUILTINS[role], options.get(role)
    if command is None:
        return _choose(f"mapred.{role}.class=", settings.get(f"mapred.{role}.class"), builtins) or Builtin.IDENTITY
    if command in builtins:
        return builtins[command]
    if _JAVA_CLASS.fullmatch(command) and not (command in shipped or os.path.isfile(command) or shutil.which(command)):
        raise SettingsError(
            f"-{role} {command} is neither a shipped program nor a supported Java class. "
            f"Ship a program with -files, or use {' or '.join(builtins)}."
        )
    return command


def _line_format(settings: Mapping[str, str], phase: str) -> LineFormat:
    return LineFormat(
        _bytes(settings, f"stream.{phase}.input.field.separator"),
        _bytes(settings, f"stream.{phase}.output.field.separator"),
        whole_number(settings, f"stream.num.{phase}.output.key.fields", 1),
    )


def _output_format(options: Mapping[str, str], settings: Mapping[str, str]) -> str:
    chosen = _choose("-outputformat ", options.get("outputformat"), _OUTPUT_FORMATS)
    name = "mapred.output.format.class"
    if not chosen and settings.get(name, _TEXT_OUTPUT).strip() != _TEXT_OUTPUT:
        raise SettingsError(f"{name}={settings[name]} is not supported, and Hadoop ignores it. Use -outputformat.")
    return chosen or _TEXT_OUTPUT


def _check_key_type(
    settings: Mapping[str, str], mapper: Builtin, offset_keys: bool, combiner: str | Builtin, reducer: str | Builtin
) -> None:
    """A mapper that is a class has its own type of key, and Hadoop fails a job that has declared another."""
    if offset_keys and (combiner is not Builtin.IDENTITY or reducer is Builtin.AGGREGATE):
        raise SettingsError("The identity mapper's keys are byte offsets, which cannot be combined. Use -mapper cat.")
    if offset_keys and reducer is Builtin.FIELD_SELECTION:
        raise SettingsError("The identity mapper's keys are byte offsets, which have no fields. Use -mapper cat.")
    declared = settings.get("mapreduce.job.output.key.class", _OFFSET)
    if isinstance(reducer, str) or "stream.reduce.output" in settings:
        declared = _TEXT
    declared = _TEXT if "stream.map.output" in settings else settings.get("mapreduce.map.output.key.class", declared)
    actual = _OFFSET if offset_keys else _TEXT
    if declared.strip() != actual:
        remedy = "Use -mapper cat, or keep the keys with" if mapper is Builtin.IDENTITY else "Add"
        raise SettingsError(
            f"The {mapper.value} mapper gives keys of type {actual}, but this job expects {declared}, so Hadoop fails "
            f"it too. {remedy} -D mapreduce.map.output.key.class={actual}."
        )


def _check_output_types(settings: Mapping[str, str], key_class: str, last_step: str | Builtin, reduces: bool) -> None:
    """A SequenceFile takes only the types that the job declares. Streaming declares text where a command comes last."""
    declares_text = (
        isinstance(last_step, str)
        or "stream.reduce.output" in settings
        or (not reduces and "stream.map.output" in settings)
    )
    if declares_text and key_class == _OFFSET:
        raise SettingsError(
            "The keys are byte offsets, but -io or a stream.*.output setting declares text, so Hadoop fails this "
            "job too. Leave that out, or use -mapper cat."
        )
    for part, actual, default in () if declares_text else (("key", key_class, _OFFSET), ("value", _TEXT, _TEXT)):
        name = f"mapreduce.job.output.{part}.class"
        if (declared := settings.get(name, default).strip()) != actual:
            raise SettingsError(
                f"The output has {part}s of type {actual}, but this job's SequenceFiles expect {declared}, so Hadoop "
                f"fails it too. Add -D {name}={actual}."
            )


def _key_fields(settings: Mapping[str, str], ranges: tuple[Range, ...]) -> KeyFields:
    return KeyFields(ranges, _bytes(settings, "mapreduce.map.output.key.field.separator"))


def _partitioner(
    options: Mapping[str, str], settings: Mapping[str, str], reducers: int, offset_keys: bool
) -> Partitioner:
    given = options.get("partitioner") or settings.get("mapred.partitioner.class")
    if not _choose("-partitioner ", given, _PARTITIONERS) or reducers <= 1:
        return Partitioner(reducers, "offset" if offset_keys else "text")
    if "num.key.fields.for.partition" in settings:
        count = whole_number(settings, "num.key.fields.for.partition", 1)
        ranges: tuple[Range, ...] = (Range(last_field=count),) if count > 0 else ()
    else:
        name = "mapreduce.partition.keypartitioner.options"
        ranges = parse_ranges(settings.get(name, ""), name)
    return Partitioner(reducers, _key_fields(settings, ranges) if ranges else "string")


def _order(settings: Mapping[str, str], offset_keys: bool) -> Order:
    name = "mapreduce.job.output.key.comparator.class"
    if offset_keys:
        _choose(f"With byte offsets as keys, {name}=", settings.get(name), {_OFFSET + "$Comparator": None})
        return offset_order
    if not _choose(f"{name}=", settings.get(name), _COMPARATORS):
        return None
    name = "mapreduce.partition.keycomparator.options"
    ranges = parse_ranges(settings.get(name, ""), name)
    return _key_fields(settings, ranges).sort_key if ranges else None
