"""A second application. It runs one job, which waits at its map's gate, and then stays until it is killed."""

import sys
from pathlib import Path

from faults.rig import LARGE, MASTER, SETTINGS, Rig

import support

_SHARED = {**SETTINGS, "spark.codedmr.addresses": "239.255.200.7/32", "spark.codedmr.timeout": "30s"}


def on_shared_channel(master, folder, settings=None):
    """Both applications multicast to one address and port, which chance would seldom bring about."""
    rig = Rig(support.context(master, {**_SHARED, **(settings or {})}), folder)
    rig.app.cluster._channel = rig.app.cluster._channel._replace(port=27400)
    return rig


def main(folder):
    job = on_shared_channel(MASTER, folder, {"spark.local.dir": str(folder)}).job(LARGE + 100_000, ["map"])
    job.start().future.result()
    print(job.is_right(), job.report().transport, *job.fallbacks(), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
