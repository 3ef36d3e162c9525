"""Turn decoded JSON into the types of `messages`.

`parse` accepts exactly the declared shape, so a handler never meets a wrong type, a number that is negative or not
finite, or a digest that could name another file.
"""

import math
import re
from collections.abc import Callable, Hashable
from functools import cache
from types import NoneType, UnionType
from typing import Any, NoReturn, TypeVar, cast, get_args, get_origin, get_type_hints

from codedmr_spark.transport.messages import DIGEST_BYTES, Digest, Request

_DIGEST = re.compile(f"[0-9a-f]{{{2 * DIGEST_BYTES}}}")
_REQUESTS = {kind.__name__: kind for kind in Request.__subclasses__()}

T = TypeVar("T")


class Malformed(ValueError):
    """Input that is not what its parser expects."""


def parse(shape: type[T], value: object) -> T:
    """Decoded JSON as an instance of `shape`."""
    return cast(T, _parser(cast(Hashable, shape))(value))


def request_to_json(request: Request[Any]) -> list[object]:
    """A request as it travels: its name, and then its fields."""
    return [type(request).__name__, *vars(request).values()]


def parse_request(value: object) -> Request[Any]:
    """The request that `request_to_json` was given."""
    if type(value) is not list or not value or type(value[0]) is not str or value[0] not in _REQUESTS:
        raise Malformed("unknown request")
    return parse(_REQUESTS[value[0]], value[1:])


def answer_type(kind: type[Request[T]]) -> type[T]:
    """The type of answer that a kind of request declares."""
    return cast(type[T], get_args(vars(kind)["__orig_bases__"][0])[0])


@cache
def _parser(shape: Any) -> Callable[[Any], Any]:
    """The parser of one shape. It is built once, since a large shuffle's orders hold millions of values."""

    def refuse(value: object) -> NoReturn:
        raise Malformed(f"expected {getattr(shape, '__name__', shape)}, got {type(value).__name__}")

    if shape is int:
        return lambda value: value if type(value) is int and 0 <= value < 1 << 63 else refuse(value)
    if shape is Digest:
        return lambda value: value if type(value) is str and _DIGEST.fullmatch(value) else refuse(value)
    if shape is float:
        return lambda value: value if type(value) is float and 0 <= value < math.inf else refuse(value)
    if shape in (str, bytes, bool, NoneType):
        return lambda value: value if type(value) is shape else refuse(value)
    if get_origin(shape) is UnionType:
        present = _parser(get_args(shape)[0])
        return lambda value: None if value is None else present(value)
    if get_origin(shape) is list:
        item = _parser(get_args(shape)[0])
        return lambda value: [*map(item, value)] if type(value) is list else refuse(value)
    fields = [_parser(field) for field in get_type_hints(shape).values()]

    def record(value: Any) -> Any:
        if type(value) is not list or len(value) != len(fields):
            refuse(value)
        return shape(*[field(each) for field, each in zip(fields, value)])

    return record
