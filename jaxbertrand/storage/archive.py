"""`save` and `load`. A file is a zip archive of a JSON manifest and NumPy's `.npy` arrays."""

import itertools
import json
import os
import pathlib
import re
import stat
import warnings
import zipfile
from typing import Any

import numpy as np

from jaxbertrand.reports.report import Report
from jaxbertrand.storage import objects, schema, values
from jaxbertrand.support.inputs import JaxBertrandWarning, is_concrete
from jaxbertrand.support.writing import replacing

FORMAT = "jaxbertrand"
VERSION = 1
_MANIFEST = "manifest.json"
_DEEPEST = 200
_SPARE_MANIFEST = 2**22
"""The bytes by which a manifest may exceed its file, if someone has compressed that."""
_EXPORTS = {".csv": Report.to_csv, ".xlsx": Report.to_excel, ".html": Report.to_html}


def save(object: Any, path: str | os.PathLike[str]) -> None:
    """Write an object to one file, from which `load` restores it with its labels and dtypes.

    The file holds no pickle and no code, and every later release can open it. Whatever
    would not come back unchanged is refused, and then nothing is written.

    Args:
        object: a `Market`, `Panel`, `Calibration`, solution, `Verdict` or `Report`.
        path: the file, which is replaced only once the new one is complete. If it ends in .csv,
            .xlsx or .html, a report is written in that form, for people and not for `load`.

    Examples:
        >>> jb.save(jb.example_market(), "market.jb")
        >>> print(jb.load("market.jb").firms)
        ['A' 'A' 'B']
    """
    if not isinstance(object, schema.SAVED):
        kinds = ", ".join(kind.__name__ for kind in schema.SAVED)
        raise TypeError(f"object must be one of {kinds}; got {type(object).__name__}.")
    if not is_concrete(object):
        raise TypeError("object is being traced, so it has no values to save. Save it outside jit.")
    suffix = pathlib.Path(path).suffix.lower()
    if export := _EXPORTS.get(suffix):
        if not isinstance(object, Report):
            raise ValueError(f"Only a report can be saved as {suffix}. Use a name such as *.jb.")
        return export(object, path)  # type: ignore[operator]
    manifest, arrays = _take_apart(object)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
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
    source = pathlib.Path(path).expanduser()
    foreign = ValueError(f"{path} is not a file that jaxbertrand.save wrote.")
    if not stat.S_ISREG(source.stat().st_mode) and not source.is_dir():
        raise foreign
    with source.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        zipped = file.read(2) == b"PK"
        size = os.fstat(file.fileno()).st_size
        allowance = objects.Allowance(size)
        reader = objects.Reader(
            lambda n: _array(archive, n, allowance), allowance, objects.to_device
        )
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _manifest(archive, size)
                if manifest is not None and manifest["version"] <= VERSION:
                    return _put_together(manifest, reader, archive.namelist())
        except (objects.UnknownClass, MemoryError, JaxBertrandWarning):
            raise
        except ImportError as error:
            raise ValueError(f"{path} needs the package {error.name}; install it.") from error
        except values.Unknown as error:
            raise ValueError(
                f"{path} has {error}, which this release does not know. It comes from a newer "
                "jaxbertrand, or is damaged; upgrade to open it."
            ) from None
        except Exception as error:  # A damaged file can make the parsers raise anything.
            if zipped:
                cause = _cause(error, reader.trail)
                raise ValueError(f"{path} is truncated or damaged ({cause}).") from error
            manifest = None
    if manifest is None:
        raise foreign
    raise ValueError(
        f"{path} has format version {manifest['version']}, and this release reads up to version "
        f"{VERSION}. It comes from a newer jaxbertrand; upgrade to open it."
    )


def _take_apart(object: Any) -> tuple[bytes, list[np.ndarray]]:
    """The manifest and the arrays, once they have been read back as `load` would read them."""
    writer = objects.Writer()
    trail = writer.trail
    try:
        manifest = json.dumps({"format": FORMAT, "version": VERSION, "content": writer(object)})
        allowance = objects.Allowance(len(manifest) + sum(a.nbytes for a in writer.arrays))
        allowance.spend(sum(values.array_cost(a.shape, a.dtype) for a in writer.arrays))
        reader = objects.Reader(writer.arrays.__getitem__, allowance, lambda array: array)
        trail = reader.trail
        _put_together(_parse(manifest), reader, [])
    except (MemoryError, JaxBertrandWarning):
        raise
    except Exception as error:
        refusal = TypeError if isinstance(error, TypeError) else ValueError
        raise refusal(
            f"Cannot save this {type(object).__name__}: {_cause(error, trail)}."
        ) from None
    return manifest.encode(), writer.arrays


def _put_together(manifest: dict[str, Any], reader: objects.Reader, members: list[str]) -> Any:
    if unknown := manifest.keys() - {"format", "version", "content"}:
        raise values.Unknown(f"an entry {min(unknown)[:80]!r} in its manifest")
    built = reader(manifest["content"])
    if not isinstance(built, schema.SAVED):
        raise ValueError(f"it holds a bare {type(built).__name__}")
    arrays = {name for name in members if re.fullmatch(r"\d+\.npy", name)}
    if len(set(members)) < len(members) or len(arrays) > len(reader.used):
        raise ValueError("it has arrays that belong to nothing")
    return built


def _cause(error: Exception, trail: list[str]) -> str:
    cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:400]
    return f"in {trail[-1]}, {cause}" if trail else cause


def _manifest(archive: zipfile.ZipFile, size: int) -> dict[str, Any] | None:
    if _MANIFEST not in archive.namelist():
        return None
    with _open(archive, _MANIFEST) as entry:  # The size that it declares is not believed.
        text = entry.read(size + _SPARE_MANIFEST + 1)
    if len(text) > size + _SPARE_MANIFEST:
        raise ValueError("it unpacks to far more than its size")
    manifest = _parse(text.decode())
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        return None
    if type(manifest["version"]) is not int or manifest["version"] < 1:
        raise ValueError("it has no proper version")
    return manifest


def _parse(text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(entries := dict(pairs)) < len(pairs):
            raise ValueError("it gives a field twice")
        return entries

    # The depth is counted before parsing, from the brackets that are in no string.
    unescaped = text.replace("\\\\", "").replace('\\"', "")
    outside_text = "".join(unescaped.split('"')[::2])
    steps = (1 if mark in "[{" else -1 for mark in re.sub(r"[^][{}]+", "", outside_text))
    if max(itertools.accumulate(steps), default=0) > _DEEPEST:
        raise ValueError("it is nested too deeply")
    return json.loads(text, object_pairs_hook=without_repeats)


def _open(archive: zipfile.ZipFile, name: str) -> Any:
    # Python unpacks the other methods without a limit, however little is asked for.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is compressed by another method than deflate")
    return archive.open(name)


def _array(archive: zipfile.ZipFile, number: int, allowance: objects.Allowance) -> np.ndarray:
    with _open(archive, f"{number}.npy") as entry:
        if np.lib.format.read_magic(entry) != (1, 0):
            raise ValueError(f"array {number} is not of .npy version 1")
        shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        allowance.spend(values.array_cost(shape, dtype))
        entry.seek(0)
        array = np.lib.format.read_array(entry, allow_pickle=False)
        if entry.read(1):
            raise ValueError(f"array {number} has the wrong length")
        return array
