"""Keep users' code pickled until the process that runs it, since making or dropping an object can have effects too.

A worker that will fork a guarded child only skims the pickle. That imports its modules, as any task would, so that each
child need not. It also finds the one step of ours that must run outside the guard.
"""

import io
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from pyspark import Broadcast
from pyspark.serializers import CPickleSerializer

T = TypeVar("T")

_SAFE_TO_CALL = {("pyspark.cloudpickle.cloudpickle", "subimport"), (Broadcast.__module__, "_from_id")}


class Relayed:
    """Frames that a guarded child's parent has read for it."""

    def __init__(self, frames: Iterable[bytes]) -> None:
        self._frames = frames

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._frames)


class TrustedStep:
    """A first step of ours that must act outside its process, as to fetch blocks. It runs outside the guard."""

    def __call__(self, index: int, records: Iterable[bytes]) -> Iterable[bytes]:
        """The step's frames."""
        return iter(records) if isinstance(records, Relayed) else self.frames(index, records)

    def frames(self, index: int, records: Iterable[bytes]) -> Iterable[bytes]:
        """Do the step."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return _trusted_step, (_dumps((type(self), self.__getstate__())),)

    def __getstate__(self) -> dict[str, object]:
        return vars(self)


def _trusted_step(pickled: bytes) -> TrustedStep:
    kind, state = pickle.loads(pickled)
    step: TrustedStep = object.__new__(kind)
    vars(step).update(state)
    return step


def _dumps(value: object) -> bytes:
    serializer: Any = CPickleSerializer()
    pickled: bytes = serializer.dumps(value)
    return pickled


class Deferred(Generic[T]):
    """A value that the driver gives as it is, and that reaches a task as its pickle."""

    def __init__(self, value: T) -> None:
        self._held: list[T] = [value]
        self.pickled = b""

    def __getstate__(self) -> dict[str, object]:
        return {"_held": [], "pickled": self.pickled or _dumps(self._held[0])}

    def load(self) -> T:
        """The value, which is unpickled once."""
        self._held = self._held or [pickle.loads(self.pickled)]
        return self._held[0]


class _InertType(type):
    def __setitem__(cls, key: object, value: object) -> None:
        pass


class _Inert(metaclass=_InertType):
    """Stands for every class, function and object of a pickle that is skimmed."""

    def __new__(cls, *_: object, **__: object) -> Any:
        return cls

    __setstate__ = extend = add = staticmethod(lambda _: None)


class _Skimmer(pickle.Unpickler):
    trusted: TrustedStep | None = None

    def find_class(self, module: str, name: str) -> Any:
        found: Callable[..., Any] = super().find_class(module, name)
        if found is _trusted_step:
            return self._keep
        return found if (module, name) in _SAFE_TO_CALL else _Inert

    def _keep(self, pickled: bytes) -> type[_Inert]:
        self.trusted = _trusted_step(pickled)
        return _Inert


def skim(pickled: bytes) -> tuple[bytes, TrustedStep | None]:
    """Import what a pickle names, and run none of its code. Returns the pickle, and any trusted step that it holds.

    PySpark sends a large function as a broadcast of its pickle, and then that is the one returned.
    """
    skimmer = _Skimmer(io.BytesIO(pickled))
    if isinstance(value := skimmer.load(), Broadcast):
        return skim(value.value)
    return pickled, skimmer.trusted
