"""An earlier revision of the package, to run beside the current one."""

import atexit
import compileall
import contextlib
import functools
import importlib
import io
import pathlib
import shutil
import subprocess
import sys
import tarfile
import tempfile

LAST_RELEASE = "e31ecd1"
ROOT = pathlib.Path(__file__).parent.parent
_modules = {}


def add_option(parser):
    parser.add_argument(
        "--release",
        nargs="?",
        const=LAST_RELEASE,
        help="also run a git revision or a folder with a built copy; by default the last release",
    )


@functools.cache
def checkout(revision):
    """A folder that holds the package as it was at `revision`, with its native kernel."""
    folder = pathlib.Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    if (built := pathlib.Path(revision, "jaxbertrand")).is_dir():
        shutil.copytree(built, folder / "jaxbertrand")
    else:
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "source", filter="data")
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.check_call([*install, folder, folder / "source"])
    for library in folder.glob("jaxbertrand/**/library.py"):  # XLA knows each kernel by this name.
        library.write_text(library.read_text().replace('TARGET = "', 'TARGET = "earlier_'))
    compileall.compile_dir(folder / "jaxbertrand", quiet=1)
    return str(folder)


@contextlib.contextmanager
def in_place(revision):
    """Let `jaxbertrand` mean that package, as its functions need if they import anything."""

    def take():
        return {
            k: sys.modules.pop(k) for k in list(sys.modules) if k.split(".")[0] == "jaxbertrand"
        }

    current = take()
    sys.modules.update(_modules.get(revision, {}))
    sys.path.insert(0, checkout(revision))
    try:
        yield
    finally:
        sys.path.pop(0)
        _modules[revision] = take()
        sys.modules.update(current)


@functools.cache
def load(revision):
    """That package as a module, which leaves the current one in place."""
    with in_place(revision):
        package = importlib.import_module("jaxbertrand")
        if hasattr(package, "which_kernel"):
            print(f"Version {package.__version__}: {package.which_kernel()}", file=sys.stderr)
        return package
