"""Turn decoded JSON into the types of `messages`.

`parse` accepts exactly the declared shape, so a handler never meets a wrong type, a number that is negative or not
finite, or a digest that could name another file.
"""

import math
import re
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from codedmr_spark.exchange.messages import DIGEST_BYTES, Digest, Request

_DIGEST = re.compile(f"[0-9a-f]{{{2 * DIGEST_BYTES}}}")
_REQUESTS = {kind.__name__: kind for kind in Request.__subclasses__()}

T = TypeVar("T")


class Malformed(ValueError):
    """Input that is not what its parser expects."""


def parse(shape: type[T], value: object) -> T:
    """Decoded JSON as an instance of `shape`."""
    return cast(T, _parse(shape, value))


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
def _fields(shape: Any) -> list[Any]:
    return list(get_type_hints(shape).values())


def _parse(shape: Any, value: Any) -> Any:
    if shape is int:
        if type(value) is int and 0 <= value < 1 << 63:
            return value
    elif shape is Digest:
        if type(value) is str and _DIGEST.fullmatch(value):
            return value
    elif shape is float:
        if type(value) is float and 0 <= value < math.inf:
            return value
    elif shape in (str, bytes, bool, NoneType):
        if type(value) is shape:
            return value
    elif get_origin(shape) is UnionType:
        return None if value is None else _parse(get_args(shape)[0], value)
    elif type(value) is list:
        if get_origin(shape) is list:
            (item,) = get_args(shape)
            return [_parse(item, each) for each in value]
        if len(value) == len(_fields(shape)):
            return shape(*map(_parse, _fields(shape), value))
    raise Malformed(f"expected {getattr(shape, '__name__', shape)}, got {type(value).__name__}")
