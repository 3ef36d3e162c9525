"""A look into spill files. It is apart from `support.py`, so that tasks can take it along."""

import os
from pathlib import Path

import pytest


def open_scratch_files(folder):
    """The content of each nameless file under `folder` that this process has open."""
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("nameless files are found through /proc")
    links = {link: os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
    inside = [link for link, path in links.items() if path.startswith(os.path.realpath(folder))]
    return [link.read_bytes() for link in inside if links[link].endswith(" (deleted)")]
