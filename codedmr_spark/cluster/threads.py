"""Make calls side by side. Python's own pool refuses work once the main thread has ended, though a job may run on."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def at_once(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """The function's result for each item, each from a thread of its own. Raises what the first of them raised."""

    def run(item: _Item, future: "Future[_Result]") -> None:
        try:
            future.set_result(function(item))
        except Exception as error:
            future.set_exception(error)

    futures = [Future[_Result]() for _ in items]
    for arguments in zip(items, futures):
        Thread(target=run, args=arguments, daemon=True).start()
    return [future.result() for future in futures]
