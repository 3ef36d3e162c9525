"""Write event logs by code, with the fields that Spark's own have."""

import json

SQL = "org.apache.spark.sql.execution.ui.SparkListenerSQL"
MB = 10**6


def node(text, *children, accumulator=None):
    """An operator of a SQL plan."""
    metrics = [] if accumulator is None else [{"name": "shuffle bytes written", "accumulatorId": accumulator}]
    return {"nodeName": text.split()[0], "simpleString": text, "children": list(children), "metrics": metrics}


SCAN = node("FileScan parquet [k#1] Batched: true")


def exchange(*children, accumulator=1):
    return node("Exchange hashpartitioning(k#1, 200)", *children, accumulator=accumulator)


class EventLog:
    """An application on one-core executors, each on its own host. Stages run one after another unless told when."""

    def __init__(self, name="job", servers=4, conf=None):
        self.servers, self.now, self.stages = servers, 1_700_000_000_000, 0
        self.events = [
            {"Event": "SparkListenerLogStart", "Spark Version": "3.5.1"},
            {"Event": "SparkListenerEnvironmentUpdate", "Spark Properties": conf or {}},
            {"Event": "SparkListenerApplicationStart", "App Name": name, "App ID": "app-1", "Timestamp": self.now},
        ]
        for server in range(servers):
            info = {"Host": f"host{server}", "Total Cores": 1}
            self.events.append(
                {"Event": "SparkListenerExecutorAdded", "Executor ID": str(server), "Executor Info": info}
            )

    def stage(self, seconds, *, writes=0, reads=0, parents=(), waits=0, scans=0, plan=None, warm_up=0, **more):
        """Add a stage of three tasks for each executor, and return its id. With a plan, it writes that exchange."""
        number, tasks, start = self.stages, 3 * self.servers, more.get("start", self.now)
        level = {"Use Memory": "copies" in more, "Use Disk": False, "Replication": more.get("copies", 1)}
        rdds = [
            {"RDD ID": 1 + number, "Name": "PairwiseRDD" if writes and not plan else "RDD", "Storage Level": level},
            {"RDD ID": 0, "Name": "input", "Storage Level": level},
        ]
        rdds[0]["Storage Level"] = level | {"Use Memory": False}
        info = {"Stage ID": number, "Stage Name": more.get("name", "stage"), "Number of Tasks": tasks}
        info |= {"Parent IDs": list(parents), "RDD Info": rdds}
        if plan:
            self.events.append({"Event": SQL + "ExecutionStart", "sparkPlanInfo": plan})
        tags = {"spark.job.tags": more.get("tags", "")}
        self.events.append({"Event": "SparkListenerStageSubmitted", "Stage Info": info, "Properties": tags})
        counted = [{"ID": each["accumulatorId"], "Name": each["name"]} for each in (plan["metrics"] if plan else ())]
        for task in range(tasks):
            wave, server = divmod(task, self.servers)
            edges = [0, *(warm_up + (seconds - warm_up) * each / 3 for each in (1, 2, 3))]
            launch, finish = (start + round(1000 * edge) for edge in edges[wave : wave + 2])
            self.events.append(
                {
                    "Event": "SparkListenerTaskEnd",
                    "Stage ID": number,
                    "Task Type": "ShuffleMapTask" if writes else "ResultTask",
                    "Task End Reason": {"Reason": "Success"},
                    "Task Info": {
                        "Launch Time": launch,
                        "Finish Time": finish,
                        "Executor ID": str(server),
                        "Host": f"host{server}",
                        "Locality": more.get("locality", "PROCESS_LOCAL"),
                        "Accumulables": counted,
                    },
                    "Task Metrics": {
                        "Shuffle Read Metrics": {
                            "Fetch Wait Time": round(1000 * waits / 3),
                            "Remote Bytes Read": reads // tasks,
                        },
                        "Shuffle Write Metrics": {"Shuffle Bytes Written": writes // tasks},
                        "Input Metrics": {"Bytes Read": scans // tasks},
                        "Result Size": more.get("returns", 0) // tasks,
                    },
                }
            )
        self.events.append({"Event": "SparkListenerStageCompleted", "Stage Info": info})
        self.now, self.stages = max(self.now, start + round(1000 * seconds)), number + 1
        return number

    def shuffle(self, size=1200 * MB, mapping=30, reducing=15, waits=0, **more):
        """Add a map stage, and the stage that reads it."""
        parent = self.stage(mapping, writes=size, **more)
        self.stage(reducing + waits, reads=size, parents=[parent], waits=waits)
        return self

    def text(self):
        events = [*self.events, {"Event": "SparkListenerApplicationEnd", "Timestamp": self.now}]
        return "".join(json.dumps(event) + "\n" for event in events).encode()

    def write(self, path):
        path.write_bytes(self.text())
        return path
