"""Build the images, start `lab/kubernetes.sh`, and submit jobs there as the guide does.

A job asks the rig for the kernel's counts over HTTP, since in cluster mode it cannot see them.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CONTROL = "10.78.0.254"
IMAGES = {target: f"codedmr-spark:{target}" for target in ("dependencies", "spark")}
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
EVENLY = {
    "maxSkew": 1,
    "topologyKey": "kubernetes.io/hostname",
    "whenUnsatisfiable": "DoNotSchedule",
    "nodeTaintsPolicy": "Honor",
}
SECURED = {"runAsUser": 4321, "runAsGroup": 4321, "seccompProfile": {"type": "RuntimeDefault"}}
SPREAD = {
    "spec": {"topologySpreadConstraints": [EVENLY | {"labelSelector": {"matchLabels": {"spark-role": "executor"}}}]}
}


def output(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def images():
    """An archive of both images, which is made again only if they have changed."""
    import pyspark

    arguments = [f"--network={os.environ.get('BUILD_NETWORK', 'default')}"]
    arguments += [f"--build-arg=BASE_IMAGE={base}"] if (base := os.environ.get("BASE_IMAGE")) else []
    arguments += [] if pyspark.__version__ >= "4" else [f"--build-arg=PYSPARK=pyspark=={pyspark.__version__}"]
    build = ["docker", "build", "--quiet", "--file=docker/Dockerfile", *arguments]
    ids = [output(*build, f"--target={target}", f"--tag={tag}", ".", cwd=ROOT) for target, tag in IMAGES.items()]
    archive = Path(tempfile.gettempdir(), f"codedmr-images-{hashlib.sha256(str(ids).encode()).hexdigest()[:12]}.tar")
    if not archive.exists():
        output("docker", "save", f"--output={archive}", *IMAGES.values())
    return archive


def run_in_lab(*command, **options):
    """Run a command on the control host of a new cluster."""
    environment = os.environ | {"LAB_IMAGES": str(images())}
    return subprocess.run([ROOT / "lab/kubernetes.sh", *command], env=environment, **options)


def kubectl(*arguments):
    return output("kubectl", *arguments)


def grant_roles():
    kubectl("apply", "--filename", ROOT / "conf/kubernetes.yaml")


def crossing_bytes():
    """What the nodes have sent each other: all that they have sent, but for what the control host received."""
    rows = (line.split() for line in Path("/proc/net/dev").read_text().replace(":", " ").splitlines()[2:])
    received = {row[0]: int(row[1]) for row in rows}
    return sum(size for link, size in received.items() if link.startswith("to-node")) - received["br0"]


def cpu_seconds():
    """What all pods have used, by their cgroups."""
    [(name, path)] = [
        line.split(":")[1:] for line in Path("/proc/self/cgroup").read_text().split() if "cpuacct" in line
    ]
    lab = Path(f"/sys/fs/cgroup/{name}{path}", Path(os.environ["LAB_SCRATCH"]).name)
    return sum(int(each.read_text()) for each in lab.glob("node*/kubepods/cpuacct.usage")) / 1e9


def python_bytes():
    """The most that one pod's Python processes have, of the memory that the kernel cannot take back."""
    by_pod = Counter()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, StopIteration):
            if (process / "comm").read_text().startswith("python"):
                pod = next(line for line in (process / "cgroup").read_text().split() if "/kubepods/" in line)
                lines = map(str.split, (process / "smaps_rollup").read_text().splitlines())
                by_pod[pod] += sum(1024 * int(line[1]) for line in lines if line[0] in ("Pss_Anon:", "Pss_Shmem:"))
    return max(by_pod.values(), default=0)


class Meter(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"bytes": crossing_bytes(), "cpu": cpu_seconds()}).encode())

    def log_message(self, *_):
        pass


@contextmanager
def meter():
    with ThreadingHTTPServer((CONTROL, 0), Meter) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{CONTROL}:{server.server_port}"
        finally:
            server.shutdown()


def submit(job, *arguments, mode, executors=3, conf=None):
    """Run one of `jobs.py` under `codedmr submit`, and return what it found. Executors have only the dependencies.

    Every pod sees one folder, as it would an object store. In a setting, `$SHARED` stands for it.
    """
    with tempfile.TemporaryDirectory() as folder, meter() as url:
        os.chmod(folder, 0o777)
        script = Path(folder, "jobs.py")
        script.write_bytes(Path(__file__).with_name("jobs.py").read_bytes())
        (template := Path(folder, "executor.json")).write_text(
            json.dumps({"spec": SPREAD["spec"] | {"securityContext": SECURED}})
        )
        settings = {
            "spark.kubernetes.executor.podTemplateFile": template,
            "spark.pyspark.python": "/opt/venv/bin/python",
            "spark.hadoop.fs.permissions.umask-mode": "000",
            "spark.executor.instances": executors,
            "spark.kubernetes.driver.container.image": IMAGES["spark"],
            "spark.kubernetes.executor.container.image": IMAGES["dependencies"],
            "spark.kubernetes.authenticate.driver.serviceAccountName": "spark",
            "spark.scheduler.minRegisteredResourcesRatio": 1,
            "spark.scheduler.maxRegisteredResourcesWaitingTime": "180s",
            "spark.io.compression.codec": "zstd",
            "spark.log.level": "WARN",
            "spark.kubernetes.report.interval": "60s",
        }
        for role in "driver", "executor":
            settings[f"spark.kubernetes.{role}.request.cores"] = "100m"
            for name, path in ("shared", folder), ("tpch", os.environ.get("TPCH_DATA")):
                volume = f"spark.kubernetes.{role}.volumes.hostPath.{name}"
                settings |= {f"{volume}.mount.path": path, f"{volume}.options.path": path} if path else {}
        if mode == "cluster":
            settings["spark.kubernetes.driver.pod.name"] = pod = Path(folder).name.replace("_", "x") + "-driver"
        else:
            settings |= {"spark.driver.host": CONTROL, "spark.pyspark.driver.python": sys.executable}
        flags = [f"--conf={name}={value}" for name, value in (settings | (conf or {})).items()]
        flags = [flag.replace("$SHARED", folder) for flag in flags]
        command = [sys.executable, "-m", "codedmr_spark", "submit", f"--master=k8s://{os.environ['LAB_API']}", *flags]
        program = f"local://{script}" if mode == "cluster" else script
        command += [f"--deploy-mode={mode}", program, folder, url, job, *map(str, arguments)]
        subprocess.run(command, umask=0, stdout=sys.stderr, timeout=1500)
        if mode == "cluster":
            print(kubectl("logs", "--tail=200", pod), file=sys.stderr)
            kubectl("delete", "pod", "--wait=false", pod)
        kubectl("delete", "pods", "--selector=spark-role=executor", "--grace-period=1")
        return json.loads(Path(folder, "found.json").read_text())


if __name__ == "__main__":
    grant_roles()
    Path(sys.argv[1]).write_text(json.dumps(submit(*sys.argv[3:], **json.loads(sys.argv[2]))))
