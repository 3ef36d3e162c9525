"""Executors that run the product's agents, and the harm that a schedule does to them."""

import os
from collections import Counter

from simulation.link import Link
from simulation.schedule import TIMEOUT
from simulation.scheduler import Process, Signal
from simulation.threads import Future

from codedmr_spark.transport.agent.service import Agent
from codedmr_spark.transport.messages import Address, AgentConfig, Halt

SHUFFLE = 1
CONFIG = AgentConfig("5e" * 32, "", [], 0.0, TIMEOUT)


class Executor:
    def __init__(self, cluster, number):
        self._cluster, self.number = cluster, number
        self.address = Address(f"192.0.2.{number}", 1)
        self.store = os.path.join(cluster.folder, str(number))
        os.mkdir(self.store)
        self.tasks = Process(f"tasks {number}", self.address.host)
        self.start_agent(0.0)

    def start_agent(self, delay):
        """Calls wait for the new agent, since its supervisor holds the socket."""
        scheduler, inherited = self._cluster.scheduler, os.listdir(self.store)
        self.process, self.agent = Process(f"agent {self.number}", self.address.host), Future(scheduler)
        self.process.frozen_until = scheduler.now + delay
        agent = self.agent
        scheduler.spawn(self.process, lambda: agent.set(Agent(self.address, self.store, CONFIG, inherited)))
        self._cluster.link.listen(self.process, lambda request: agent.result().handle(request))


class Cluster:
    def __init__(self, scheduler, schedule, folder):
        self.scheduler, self.folder = scheduler, folder
        self.link = Link(scheduler, schedule.weather, self._on_step)
        self.changed = Signal(scheduler)
        """Notified when an executor dies."""
        self.manifests = {}
        """What Spark holds of the map's output, by split and turn."""
        self.harms, self.calm_at = Counter(), 0.0
        self._faults, self._steps = schedule.faults, Counter()
        self.executors = [Executor(self, number) for number in range(schedule.servers)]

    def live(self):
        return [each for each in self.executors if each.tasks.alive]

    def at(self, host):
        return self.executors[int(host.rpartition(".")[2])]

    def end_faults(self):
        """Set off no more faults, and wait until those that have begun are over."""
        self._faults = []
        self.scheduler.sleep(max(0.0, self.calm_at - self.scheduler.now))

    def halt(self, executor):
        """Halt the exchange, as the driver does when it sees no job."""
        self.scheduler.spawn(executor.process, lambda: executor.agent.result().handle(Halt(SHUFFLE)))

    def fail_fetch(self, manifest):
        """Give up all outputs of a manifest's executor, as Spark does, unless that manifest has been replaced."""
        if manifest in self.manifests.values():
            self.harms["forget"] += 1
            self._forget(self.at(manifest.agent.host))

    def _on_step(self, step, host):
        self._steps[step] += 1
        for fault in self._faults:
            if (fault.step, fault.count) == (step, self._steps[step]):
                victims = [self.executors[number] for number in fault.servers] or [self.at(host)]
                self.calm_at = max(self.calm_at, self.scheduler.now + fault.delay + fault.seconds)
                self.scheduler.after(fault.delay, self._harm, fault, victims)

    def _harm(self, fault, victims):
        until = self.scheduler.now + fault.seconds
        for victim in [each for each in victims if each.tasks.alive]:
            host = victim.address.host
            self.scheduler.note("FAULT: %s %d (%.1f s)", fault.harm, victim.number, fault.seconds)
            self.harms[fault.harm] += 1
            match fault.harm:
                case "kill" | "vanish":
                    victim.process.alive = victim.tasks.alive = False
                    self.link.hang_up(host, silently=fault.harm == "vanish")
                    self._forget(victim)
                    if len(self.live()) < 2 or self.scheduler.rng.random() < 0.3:
                        self.executors.append(Executor(self, len(self.executors)))
                    self.changed.notify_all()
                case "restart":
                    victim.process.alive = False
                    self.link.hang_up(host)
                    victim.start_agent(fault.seconds / 20)
                case "freeze":
                    victim.process.frozen_until = until
                case "cut":
                    self.link.cut_until[host] = until
                case "deafen":
                    self.link.deaf_until[host] = until
                case "forget":  # Spark does so after a failed fetch, though the executor lives.
                    self._forget(victim)
                case "halt":
                    self.halt(victim)

    def _forget(self, victim):
        for key in [key for key, manifest in self.manifests.items() if manifest.agent == victim.address]:
            del self.manifests[key]
