"""Read and change the JVM's objects through Py4J."""

from typing import Any

from pyspark import SparkContext


def jvm_of(sc: SparkContext) -> Any:
    """Py4J's view of the driver's JVM."""
    return sc._jvm


def scala_object(sc: SparkContext, name: str) -> Any:
    """The Scala object with this qualified name."""
    return getattr(getattr(sc._jvm, f"{name}$"), "MODULE$")


def set_field(sc: SparkContext, target: Any, owner: str, name: str, value: Any) -> None:
    """Set a private field of a JVM object, which the class `owner` declares."""
    field = jvm_of(sc).java.lang.Class.forName(owner).getDeclaredField(name)
    field.setAccessible(True)
    field.set(target, value)


def kind(node: Any) -> str:
    """The simple name of a JVM object's class."""
    return str(node.getClass().getName()).rpartition(".")[2].rstrip("$")


def items(collection: Any) -> list[Any]:
    """A Scala collection as a list."""
    sequence = collection.toList()
    return [sequence.apply(index) for index in range(sequence.size())]
