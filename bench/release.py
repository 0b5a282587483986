"""An earlier revision of the package, to run beside the current one."""

import atexit
import functools
import importlib
import io
import pathlib
import shutil
import subprocess
import sys
import tarfile
import tempfile

LAST_RELEASE = "4cbc578"
ROOT = pathlib.Path(__file__).parent.parent


def add_option(parser):
    parser.add_argument(
        "--release",
        nargs="?",
        const=LAST_RELEASE,
        help="also run this git revision, by default the last release",
    )


@functools.cache
def checkout(revision):
    """A folder that holds the package as it was at `revision`."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", revision, "jaxbertrand"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


@functools.cache
def load(revision):
    """That package as a module, which leaves the current one in place."""

    def take():
        return {
            k: sys.modules.pop(k) for k in list(sys.modules) if k.split(".")[0] == "jaxbertrand"
        }

    current = take()
    sys.path.insert(0, checkout(revision))
    try:
        return importlib.import_module("jaxbertrand")
    finally:
        sys.path.pop(0)
        take()
        sys.modules.update(current)
