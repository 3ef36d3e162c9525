"""Check the settings of `FieldSelectionMapReduce` before any task runs.

The selection itself is done by Hadoop's class, in `Bridge.java`, because its separator is one of Java's patterns.
"""

from collections.abc import Mapping

from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming.failure import abridged
from codedmr_spark.streaming.javatext import parse_integer

SEPARATOR = "mapreduce.fieldsel.data.field.separator"
_MOST_FIELDS = 1_000_000  # Hadoop lists each number of a range, and would run out of memory


def check_selections(settings: Mapping[str, str], needs_key_and_value: bool) -> None:
    """Raise `SettingsError` unless both phases' selections can be read. Hadoop reads both, whichever it runs.

    A reducer that selects no key or no value gives a null, which only a text file can take.
    """
    for phase in "map", "reduce":
        name = f"mapreduce.fieldsel.{phase}.output.key.value.fields.spec"
        text = settings.get(name, "0-:")
        keys, values, *_ = *text.split(":"), ""
        (key_fields, _), (value_fields, takes_rest) = _count_fields(keys, name), _count_fields(values, name)
        if phase == "reduce" and needs_key_and_value and not (key_fields and (value_fields or takes_rest)):
            raise SettingsError(
                f"{name}={abridged(text)} selects no key or no value, but a SequenceFile needs both. "
                "Select both, as in 0:1-."
            )


def _count_fields(listed: str, name: str) -> tuple[int, bool]:
    """How many fields a list such as `4,1-3,7-` names one by one, and whether it also has an open range."""
    count, takes_rest = 0, False
    for item in filter(None, listed.split(",")):
        start, dash, stop = item.partition("-")
        first, last = parse_integer(start or "0"), parse_integer(stop or start or "0")
        if first is None or last is None or (dash and last == 2**31 - 1 and stop):  # there Hadoop counts for ever
            raise SettingsError(
                f"{name} has the field {abridged(item)!r}, which cannot be read. "
                "Write KEYS:VALUES, counting from 0, as in 4,1-3:0,5-."
            )
        if dash and not stop:
            takes_rest = True
        else:
            count += max(last - first + 1, 0)
    if count > _MOST_FIELDS:
        raise SettingsError(f"{name} lists {count} fields. For all the values from the fifth on, write 4-.")
    return count, takes_rest
