"""A way to reach Spark's own methods while `install` has replaced them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

wants_stock: ContextVar[bool] = ContextVar("wants_stock", default=False)


@contextmanager
def stock_methods() -> Iterator[None]:
    """Meanwhile, on this thread, the methods of `pyspark.RDD` are Spark's own, also where they call each other."""
    token = wants_stock.set(True)
    try:
        yield
    finally:
        wants_stock.reset(token)
