"""`configure`: float64, and a disk cache of compiled programs that can do no harm."""

import contextlib
import os
import pathlib
import warnings
import zlib

import jax

from jaxbertrand.support.inputs import warn

CACHE_BYTES = 2**29
_CHECKED = ".checked"
_ZSTD_MARK = b"\x28\xb5\x2f\xfd"


def configure(cache: bool | str | os.PathLike[str] = True) -> None:
    """Turn on float64 and JAX's disk cache of compiled programs. Call it before anything else.

    A later process then loads a program that an earlier one compiled. The cache holds at most 512
    MiB, and only you can read or write it. If it is read-only, full or damaged, programs are simply
    compiled again.

    Args:
        cache: True for your own cache folder, a path for another folder, or False for no cache. In
            a folder that has other files or another owner, the cache gets a folder of its own.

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
            folder = _private_folder(_default_folder() if cache is True else pathlib.Path(cache))
        except OSError as error:
            warn(f"Compiled programs will not be kept between runs: {error}.")
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if folder is None:
        return
    _remove_damaged(folder)
    # Keeping within the size needs a lock file, which a read-only folder cannot have.
    limit = CACHE_BYTES if os.access(folder, os.W_OK) else -1
    jax.config.update("jax_compilation_cache_max_size", limit)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _default_folder() -> pathlib.Path:
    import platformdirs

    return platformdirs.user_cache_path("jaxbertrand")


def _private_folder(folder: pathlib.Path) -> pathlib.Path:
    """Whoever can write to the cache can make this process run any code."""
    folder = folder.expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    ours = ("-cache", "-atime", ".lockfile", _CHECKED)
    if not _is_owned(folder) or not all(path.name.endswith(ours) for path in folder.iterdir()):
        folder /= "jaxbertrand-programs"
        folder.mkdir(mode=0o700, exist_ok=True)
    if not _is_owned(folder):
        raise PermissionError(f"{folder} belongs to another user")
    if (mode := folder.stat().st_mode) & 0o077:
        folder.chmod(mode & 0o700)
    for path in folder.iterdir():
        if not _is_owned(path):
            raise PermissionError(f"{path} belongs to another user")
    return folder


def _is_owned(path: pathlib.Path) -> bool:
    with contextlib.suppress(FileNotFoundError):  # Another process may have just removed it.
        return not hasattr(os, "geteuid") or path.stat().st_uid == os.geteuid()
    return True


def _remove_damaged(folder: pathlib.Path) -> None:
    """JAX never replaces an entry that it cannot read, so each new one is checked once."""
    marker = folder / _CHECKED
    with contextlib.suppress(OSError):
        since = marker.stat().st_mtime_ns if marker.exists() else 0
        marker.touch()
        for entry in folder.glob("*-cache"):
            used = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
            if not used.exists() or (entry.stat().st_mtime_ns >= since and not _is_whole(entry)):
                entry.unlink()
                used.unlink(missing_ok=True)


def _is_whole(entry: pathlib.Path) -> bool:
    content = entry.read_bytes()
    try:
        return content.startswith(_ZSTD_MARK) or bool(zlib.decompress(content))
    except zlib.error:
        return False
