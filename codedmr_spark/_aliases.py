"""Keep every module and name that has moved importable at its old path, with a `DeprecationWarning`.

The two tables are the only record of a move. Paths in them are relative to the package.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

MODULES = {
    "exchange.agent": "exchange.agent.service",
    "exchange.congestion": "exchange.multicast.congestion",
    "exchange.datagrams": "exchange.multicast.datagrams",
    "exchange.fetch": "exchange.storage.fetch",
    "exchange.groups": "exchange.storage.groups",
    "exchange.launch": "exchange.agent.launch",
    "exchange.lead": "exchange.coordinator.coordinator",
    "exchange.ledger": "exchange.agent.transfer_state",
    "exchange.multicast": "exchange.multicast.loop",
    "exchange.orders": "exchange.messages",
    "exchange.peers": "exchange.rpc.peers",
    "exchange.planning": "exchange.coordinator.planning",
    "exchange.repair": "exchange.multicast.repair",
    "exchange.server": "exchange.rpc.server",
    "exchange.sockets": "exchange.multicast.sockets",
    "exchange.store": "exchange.storage.store",
    "exchange.supervisor": "exchange.agent.supervisor",
    "exchange.transfers": "exchange.agent.transfers",
    "exchange.versions": "exchange.coordinator.versions",
    "exchange.wire": "exchange.rpc.connection",
    "spark.abandon": "spark.tasks.abandon",
    "spark.application": "spark.cluster.application",
    "spark.auto": "spark.shuffle.auto",
    "spark.broadcast": "spark.shuffle.broadcast",
    "spark.cluster": "spark.cluster.servers",
    "spark.dataframe": "spark.dataframe.operations",
    "spark.dataframe_report": "spark.dataframe.reports",
    "spark.dataframe_shuffle": "spark.dataframe.shuffle",
    "spark.hello": "spark.cluster.discovery",
    "spark.history": "spark.cluster.history",
    "spark.janitor": "spark.cluster.cleaner",
    "spark.joins": "spark.rdd.joins",
    "spark.mapping": "spark.tasks.mapping",
    "spark.measure": "spark.cluster.measure",
    "spark.private.placing": "spark.private.rdds",
    "spark.ranges": "spark.rdd.ranges",
    "spark.rdd": "spark.rdd.operations",
    "spark.reducing": "spark.tasks.reducing",
    "spark.shipping": "spark.cluster.shipping",
    "spark.shuffle": "spark.shuffle.builder",
    "spark.site": "spark.tasks.local_agent",
    "spark.stock": "spark.shuffle.stock",
    "spark.tally": "spark.tasks.metrics",
    "streaming.bridge": "streaming.hadoop",
    "streaming.workplace": "streaming.environment",
}
"""Where each old module's names are now, but for those in `NAMES`."""

NAMES = {
    "exchange.agent:Config": "exchange.messages:AgentConfig",
    "exchange.agent:ZEROS": "exchange.messages:ZEROS",
    "exchange.fetch:Damaged": "exchange.storage.checks:Damaged",
    "exchange.groups:Membership": "exchange.storage.groups:GroupMember",
    "exchange.lead:Decision": "exchange.messages:Decision",
    "exchange.lead:Lead": "exchange.coordinator.coordinator:Coordinator",
    "exchange.lead:Survey": "exchange.messages:Inventory",
    "exchange.lead:true_replicas": "exchange.coordinator.versions:true_replicas",
    "exchange.ledger:Account": "exchange.agent.transfer_state:TransferState",
    "exchange.ledger:Ledger": "exchange.agent.transfer_state:TransferState",
    "exchange.multicast:Pump": "exchange.multicast.loop:MulticastLoop",
    "exchange.orders:Fallback": "spark.fallbacks:Fallback",
    "exchange.orders:Malformed": "exchange.parsing:Malformed",
    "exchange.orders:Pin": "exchange.messages:VersionChoice",
    "exchange.orders:Spec": "exchange.messages:ShuffleSpec",
    "exchange.orders:Wanted": "exchange.messages:ParcelRef",
    "exchange.orders:parse": "exchange.parsing:parse",
    "exchange.sockets:bound": "exchange.interfaces:bound",
    "exchange.sockets:own_address": "exchange.interfaces:own_address",
    "exchange.sockets:path_mtu": "exchange.interfaces:path_mtu",
    "exchange.store:Assembly": "exchange.storage.groups:Assembly",
    "exchange.store:Block": "exchange.storage.parcels:Block",
    "exchange.store:Demand": "exchange.storage.groups:Demand",
    "exchange.store:Index": "exchange.storage.parcels:Index",
    "exchange.store:ReplicaWriter": "exchange.storage.parcels:ReplicaWriter",
    "exchange.store:Shelf": "exchange.storage.store:ShuffleStore",
    "exchange.wire:Client": "exchange.rpc.client:Client",
    "exchange.wire:Refused": "exchange.rpc.client:Refused",
    "records.text:Stretch": "records.text:FileRange",
    "records.weights:rare_collections": "records.garbage:rare_collections",
    "spark.auto:Sample": "spark.shuffle.sampling:Sample",
    "spark.dataframe_shuffle:planning": "spark.dataframe.coding:planning",
    "spark.hello:greet": "spark.cluster.discovery:start_agents",
    "spark.history:AGENT_RESTARTED": "spark.fallbacks:AGENT_RESTARTED",
    "spark.history:Record": "spark.cluster.history:ShuffleState",
    "spark.janitor:Janitor": "spark.cluster.cleaner:ShuffleCleaner",
    "spark.mapping:Side": "spark.tasks.mapping:MapInput",
    "spark.private.placing:Gathered": "spark.private.slots:ManifestShuffle",
    "spark.private.placing:Pins": "spark.private.slots:ExecutorSlots",
    "spark.shuffle:check_application": "spark.shuffle.eligibility:check_application",
    "spark.site:Server": "spark.tasks.local_agent:LocalAgent",
    "spark.site:Site": "spark.tasks.local_agent:AgentLocator",
    "spark.tally:Tally": "spark.tasks.metrics:ReduceMetrics",
    "streaming.failure:complaint": "streaming.failure:marked_message",
    "streaming.job:Wiring": "streaming.job:LineFormat",
    "streaming.program:Conduct": "streaming.program:ProgramOptions",
    "streaming.program:Tally": "streaming.program:TaskProgress",
    "streaming.workplace:Surroundings": "streaming.environment:JobEnvironment",
    "streaming.workplace:Workplace": "streaming.environment:TaskEnvironment",
}
"""Names that were renamed, or that went elsewhere than the rest of their module."""

_PREFIX = "codedmr_spark."
_OLD_MODULES = {*MODULES, *(old.partition(":")[0] for old in NAMES)}


class _OldNames:
    """The `__getattr__` of a module that has moved, or from which names have."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __call__(self, name: str) -> Any:
        old = f"{self._module}:{name}"
        if name == "__all__":
            return self._all()
        if old in NAMES:
            home, _, new_name = NAMES[old].partition(":")
        elif self._may_have_moved(name) and name in vars(self._successor()):
            home, new_name = MODULES[self._module], name
        else:
            raise AttributeError(f"module {_PREFIX + self._module!r} has no attribute {name!r}")
        message = f"{_PREFIX}{self._module}.{name} has moved. Use {_PREFIX}{home}.{new_name}."
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        return getattr(import_module(_PREFIX + home), new_name)

    def _all(self) -> list[str]:
        """What a star import gets. Of a module that has moved, that leaves out what it merely imports."""
        names = [old.partition(":")[2] for old in NAMES if old.startswith(f"{self._module}:")]
        if self._module not in MODULES:
            return [*names, *(name for name in vars(sys.modules[_PREFIX + self._module]) if not name.startswith("_"))]
        home = self._successor()
        for name, value in vars(home).items():
            is_foreign = callable(value) and getattr(value, "__module__", None) != home.__name__
            if not (name.startswith("_") or is_foreign or isinstance(value, ModuleType)):
                names.append(name)
        return names

    def _successor(self) -> ModuleType:
        return import_module(_PREFIX + MODULES[self._module])

    def _may_have_moved(self, name: str) -> bool:
        """Python also asks a package for each submodule that it has yet to import."""
        if self._module not in MODULES or name.startswith("__"):
            return False
        path = vars(sys.modules[_PREFIX + self._module]).get("__path__", [])
        return PathFinder.find_spec(f"{_PREFIX}{self._module}.{name}", path) is None


class _Loader(Loader):
    """Loads what is at an old path today, if anything, and adds the old names to it."""

    def __init__(self, present: Loader | None) -> None:
        self._present = present

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        if self._present:
            assert module.__spec__
            module.__loader__ = module.__spec__.loader = self._present
            self._present.exec_module(module)
        else:
            message = f"{module.__name__} has moved. Use {_PREFIX}{MODULES[old]}."
            warnings.warn(message, DeprecationWarning, stacklevel=2)
        vars(module)["__getattr__"] = _OldNames(old)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX) or name.removeprefix(_PREFIX) not in _OLD_MODULES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)
        return spec


def install() -> None:
    """Let Python's import system find the old paths."""
    sys.meta_path.insert(0, _Finder())
