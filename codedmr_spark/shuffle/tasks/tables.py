"""Let a worker unpickle a stage's large tables once, and not for each of its tasks."""

import pickle
from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar


class HasTables:
    """A task's function, whose fields named in `TABLES` grow with the job. No task may change them."""

    TABLES: ClassVar[tuple[str, ...]]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {name: _PickledOnce(getattr(self, name)) for name in self.TABLES}


class _PickledOnce:
    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return _unpickled, (pickle.dumps(self._value),)


@lru_cache(maxsize=8)
def _unpickled(data: bytes) -> Any:
    return pickle.loads(data)
