"""The bytes of `messages`: MessagePack, which msgspec checks against their declarations as it decodes."""

from functools import cache, reduce
from operator import or_
from typing import Any, TypeVar, cast, get_args

import msgspec

from codedmr_spark.transport.messages import Manifest, Request

T = TypeVar("T")

encode = msgspec.msgpack.Encoder().encode
_ANY_REQUEST = reduce(or_, Request.__subclasses__())


class Malformed(ValueError):
    """Input that is not what its reader expects."""


def decode_request(data: bytes) -> Request[Any]:
    """The request that `encode` was given."""
    return cast(Request[Any], _decode(_ANY_REQUEST, data))


def decode_answer(kind: type[Request[T]], data: bytes) -> tuple[str | None, T]:
    """An error, or else None and the answer, in reply to a kind of request."""
    error, answer = _decode(tuple[str | None, msgspec.Raw], data)
    return error, cast(T, None if error else _decode(answer_type(kind), answer))


def encode_manifest(manifest: Manifest) -> bytes:
    """A manifest as its task's output in Spark. It is JSON, since the JVM writes some."""
    return msgspec.json.encode(manifest)


decode_manifest = msgspec.json.Decoder(Manifest).decode


def answer_type(kind: type[Request[T]]) -> type[T]:
    """The type of answer that a kind of request declares."""
    return cast(type[T], get_args(vars(kind)["__orig_bases__"][0])[0])


def _decode(shape: Any, data: bytes) -> Any:
    try:
        return _decoder(shape).decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Malformed(str(error)) from None


_decoder = cache(msgspec.msgpack.Decoder)
