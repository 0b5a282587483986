"""`save` and `load`. A file is a zip archive of a JSON manifest and NumPy's `.npy` arrays."""

import json
import math
import os
import pathlib
import zipfile
from typing import Any

import numpy as np

from jaxbertrand.reports.report import Report
from jaxbertrand.storage import objects
from jaxbertrand.support.inputs import is_concrete
from jaxbertrand.support.writing import replacing

FORMAT, VERSION = "jaxbertrand", 1
_MANIFEST = "manifest.json"
_EXPORTS = {".csv": Report.to_csv, ".xlsx": Report.to_excel, ".html": Report.to_html}


def save(object: Any, path: str | os.PathLike[str]) -> None:
    """Write an object to one file, from which `load` restores it with its labels and dtypes.

    The file holds no pickle and no code, and every later release can open it.

    Args:
        object: a `Market`, `Panel`, `Calibration`, solution, `Verdict` or `Report`.
        path: the file, which is replaced only once the new one is complete. If it ends in .csv,
            .xlsx or .html, a report is written in that form, for people and not for `load`.

    Examples:
        >>> jb.save(jb.example_market(), "market.jb")
        >>> print(jb.load("market.jb").firms)
        ['A' 'A' 'B']
    """
    if not isinstance(object, objects.SAVED):
        kinds = ", ".join(kind.__name__ for kind in objects.SAVED)
        raise TypeError(f"object must be one of {kinds}; got {type(object).__name__}.")
    if not is_concrete(object):
        raise TypeError("object is being traced, so it has no values to save. Save it outside jit.")
    if export := _EXPORTS.get(suffix := pathlib.Path(path).suffix.lower()):
        if not isinstance(object, Report):
            raise ValueError(f"Only a report can be saved as {suffix}. Use a name such as *.jb.")
        return export(object, path)  # type: ignore[operator]
    arrays: list[np.ndarray] = []
    manifest = {"format": FORMAT, "version": VERSION, "content": objects.encode(object, arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """The object that `save` wrote. Nothing in the file is run as code.

    Args:
        path: the file. If it is truncated, foreign or from a newer release, the error says so.

    Examples:
        >>> jb.save(jb.example_market(), "market.jb")
        >>> print(jb.load("market.jb").firms)
        ['A' 'A' 'B']
    """
    with pathlib.Path(path).expanduser().open("rb") as file:
        zipped = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _manifest(archive, os.fstat(file.fileno()).st_size)
                if manifest is not None and manifest["version"] <= VERSION:
                    return objects.decode(manifest["content"], lambda n: _array(archive, n))
        except (objects.UnknownClass, MemoryError, Warning):
            raise
        except Exception as error:  # A damaged file can make the parsers raise anything.
            if zipped:
                raise ValueError(f"{path} is truncated or damaged ({error}).") from error
            manifest = None
    if manifest is None:
        raise ValueError(f"{path} is not a file that jaxbertrand.save wrote.")
    raise ValueError(
        f"{path} has format version {manifest['version']}, and this release reads up to version "
        f"{VERSION}. It comes from a newer jaxbertrand; upgrade to open it."
    )


def _manifest(archive: zipfile.ZipFile, size: int) -> dict[str, Any] | None:
    if _MANIFEST not in archive.namelist():
        return None
    if sum(entry.file_size for entry in archive.infolist()) > 100 * size + 2**26:
        raise ValueError("it unpacks to far more than its size")
    manifest = json.loads(archive.read(_MANIFEST))
    return manifest if isinstance(manifest, dict) and manifest.get("format") == FORMAT else None


def _array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    name = f"{number}.npy"
    with archive.open(name) as entry:
        np.lib.format.read_magic(entry)
        shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        if math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size - entry.tell():
            raise ValueError(f"array {number} has the wrong length")
        entry.seek(0)
        return np.lib.format.read_array(entry, allow_pickle=False)
