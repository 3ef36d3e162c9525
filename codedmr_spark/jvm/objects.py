"""Read and change the JVM's objects through Py4J."""

from typing import Any

from pyspark import SparkContext


def jvm_of(sc: SparkContext) -> Any:
    """Py4J's view of the driver's JVM."""
    return sc._jvm


def context_of(sc: SparkContext) -> Any:
    """The JVM's own SparkContext."""
    return sc._jsc.sc()


def scala_object(sc: SparkContext, name: str) -> Any:
    """The Scala object with this qualified name."""
    return getattr(getattr(sc._jvm, f"{name}$"), "MODULE$")


def get_field(sc: SparkContext, target: Any, owner: str, name: str) -> Any:
    """A private field of a JVM object, which the class `owner` declares."""
    return _field(sc, owner, name).get(target)


def set_field(sc: SparkContext, target: Any, owner: str, name: str, value: Any) -> None:
    """Set such a field."""
    _field(sc, owner, name).set(target, value)


def _field(sc: SparkContext, owner: str, name: str) -> Any:
    field = jvm_of(sc).java.lang.Class.forName(owner).getDeclaredField(name)
    field.setAccessible(True)
    return field


def kind(node: Any) -> str:
    """The simple name of a JVM object's class."""
    return str(node.getClass().getName()).rpartition(".")[2].rstrip("$")


def items(collection: Any) -> list[Any]:
    """A Scala collection as a list."""
    sequence = collection.toList()
    return [sequence.apply(index) for index in range(sequence.size())]
