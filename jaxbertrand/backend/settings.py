"""`configure`: float64, and a disk cache of compiled programs that can do no harm."""

import contextlib
import os
import pathlib
import re
import warnings
import zlib

import jax

from jaxbertrand.support.inputs import warn

CACHE_BYTES = 2**29
CACHE_ENTRIES = 4000
_FOLDER = "jaxbertrand-programs"
_CHECKED = ".checked"
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTD_MARK = b"\x28\xb5\x2f\xfd"


def configure(cache: bool | str | os.PathLike[str] = True) -> None:
    """Turn on float64 and JAX's disk cache of compiled programs. Call it before anything else.

    A later process then loads a program that an earlier one compiled. Each call cuts the cache back
    to 512 MiB, and only you can read or write it. If it is read-only, full or damaged, programs are
    simply compiled again.

    Args:
        cache: True for your own cache folder, False for no cache, or a path. The cache then gets a
            folder of its own within that one, and nothing else there is touched.

    Examples:
        >>> jb.configure()  # doctest: +SKIP
    """
    from jax.experimental.compilation_cache import compilation_cache

    if not isinstance(cache, bool | str | os.PathLike) or cache == "":
        raise TypeError(f"cache must be True, False or the path of a folder, got {cache!r}.")
    jax.config.update("jax_enable_x64", True)
    folder = None
    if cache is not False:
        try:
            folder = _prepared(_default_folder() if cache is True else pathlib.Path(cache, _FOLDER))
        except OSError as error:
            warn(f"Compiled programs will not be kept between runs: {error}.")
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if folder is None:
        return
    # To keep to a size, JAX would wait for a lock and read the whole folder for each new program.
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # On a GPU, XLA would keep its tuning there too, and stop if it could not write that.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _default_folder() -> pathlib.Path:
    import platformdirs

    return platformdirs.user_cache_path("jaxbertrand")


def _prepared(folder: pathlib.Path) -> pathlib.Path:
    """The folder, private and within its limits. Whoever can write to it can run any code here."""
    folder = folder.expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    _check_owner(folder, status)
    if status.st_mode & 0o077:
        folder.chmod(status.st_mode & 0o700)
    entries = {}
    for entry in os.scandir(folder):
        with contextlib.suppress(FileNotFoundError):  # Another process may have just removed it.
            status = entry.stat()
            _check_owner(entry.path, status)
            if _ENTRY.fullmatch(entry.name):
                entries[entry.name] = status
    with contextlib.suppress(OSError):
        _trim(folder, entries)
    return folder


def _check_owner(path: str | pathlib.Path, status: os.stat_result) -> None:
    if hasattr(os, "geteuid") and status.st_uid != os.geteuid():
        raise PermissionError(f"{path} belongs to another user")


def _trim(folder: pathlib.Path, entries: dict[str, os.stat_result]) -> None:
    """Keep the entries that were used last. JAX never replaces one that it cannot read, so each new
    one is checked once."""
    marker = folder / _CHECKED
    since = marker.stat().st_mtime_ns if marker.exists() else 0
    marker.touch()
    size = 0
    latest_first = sorted(entries, key=lambda n: -max(entries[n].st_atime, entries[n].st_mtime))
    for count, name in enumerate(latest_first, 1):
        size += entries[name].st_size
        kept = size <= CACHE_BYTES and count <= CACHE_ENTRIES
        if not kept or (entries[name].st_mtime_ns >= since and not _is_whole(folder / name)):
            (folder / name).unlink(missing_ok=True)


def _is_whole(entry: pathlib.Path) -> bool:
    content = entry.read_bytes()
    try:
        return content.startswith(_ZSTD_MARK) or bool(zlib.decompress(content))
    except zlib.error:
        return False
