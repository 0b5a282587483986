"""Small files that ask for much. A child process opens them under a cap on memory and time."""

import io
import json
import pathlib
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import ROOT, run_python

ROWS = 2000
TABLE = pd.DataFrame({"prices": np.linspace(1, 2, ROWS), "shares": 0.5 / ROWS}).assign(
    firm_ids=range(ROWS), x=np.sin(np.arange(ROWS)) + 2
)
MEMORY, SECONDS = 2**29, 60
"""What the child may use for all files together, beyond what one ordinary file takes."""


def npy(shape, dtype="<f8", data=b""):
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue() + data


def archive(content, *arrays, method=zipfile.ZIP_DEFLATED):
    text = content if isinstance(content, str) else json.dumps(content)
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as written:
        written.writestr(
            "manifest.json", f'{{"format":"jaxbertrand","version":1,"content":{text}}}'
        )
        for number, array in enumerate(arrays):
            written.writestr(f"{number}.npy", array)
    return file.getvalue()


def understated(content):
    """An archive whose first member declares 100 bytes."""
    at = content.rindex(b"PK\x01\x02") + 24
    return content[:at] + struct.pack("<I", 100) + content[at + 4 :]


def index(cells, dtype):
    return {"index": [{"objects": [[len(cells)], cells]}, dtype, None]}


def hostile_files():
    def span(length):
        return {"range index": [0, length, 1, None]}

    zeros, too_large = npy((2**20,), data=bytes(2**23)), "far more than its size"
    return [
        (archive({"multi-index": [span(10**9)]}), too_large),
        (archive({"multi-index": [span(10**6)] * 1000}), too_large),
        (archive({"categorical index": [None, span(10**9), False, None]}), too_large),
        (archive({"list": [{"numpy": 0}] * 1000}, zeros), "names array 0 twice"),
        (archive({"list": [{"numpy": n} for n in range(12)]}, *[zeros] * 12), too_large),
        (archive({"numpy": 0}, npy((10**10,))), too_large),
        (archive({"numpy": 0}, npy((10**10, 0))), too_large),
        (archive({"numpy": 0}, npy((10**10,), "<U0")), too_large),
        (archive({"numpy": 0}, npy((9,), "<U100000000")), too_large),
        (archive({"objects": [[10**10, 0], []]}), too_large),
        (archive(index(["a"] * 99, "U100000000")), "bare Index"),
        (archive(index([None] * 99, "fixed_size_binary[1000000000][pyarrow]")), "bare Index"),
        (archive(index([{"decimal": "1e999999999"}], "Int64")), "decimal is too large"),
        (archive(index([span(10**5)], "str")), "its dtype cannot hold"),
        (archive('{"list":[' * 10**5 + "]}" * 10**5), "nested too deeply"),
        (archive("9" * 10**6), "digits"),
        (archive(" " * 2**24 + "1"), too_large),
        (understated(archive(" " * 2**24 + "1")), "CRC"),
        (archive(" " * 2**20 + "1", method=zipfile.ZIP_BZIP2), "another method"),
    ]


def hostile_formulas():
    work, text = "more work", "not a number"
    return [
        ("I(x * 9**9**9)", "too large"),
        ("I(x * (1 << 9**12))", "too large"),
        ("I(x * ((9**999)**999)**999)", "too large"),
        ("I('a' * 9**10)", text),
        ("I('%999999999d' % 1)", text),
        ("np.multiply('a', 9**9)", text),
        ("I([0] * 9**10)", "a value for each row"),
        ("I(x.astype('U999999999'))", "astype with that type"),
        ("poly(x, 9**9)", "200 columns"),
        ("bs(x, df=9**9)", "200 columns"),
        ("C(x):C(-x)", work),
        ("C(x) + C(-x) + C(2*x) + C(3*x) + C(4*x)", work),
        ("C(0 * x, levels=x)", "computed levels"),
        (":".join(f"poly(x + {k}, 99)" for k in range(5)), work),
        ("I(" + "+".join(["poly(x, 1) * center(x)"] * 99) + ")", work),
        ("*".join(f"I(x + {k})" for k in range(40)), "factors"),
        ("(" + "+".join(f"I(x + {k})" for k in range(99)) + ")**6", "terms"),
        ("x**999999999", "factors"),
        ("I(" + "-" * 9999 + "x)", "nested"),
        ("I(" + "\\'" * 49_000, "never closed"),
        ("x + " * 10**5 + "x", "characters"),
    ]


@pytest.mark.slow
def test_hostile_files_are_refused_within_a_cap(tmp_path):
    pytest.importorskip("resource")
    if not pathlib.Path("/proc/self/statm").exists():
        pytest.skip("The cap is set from Linux's count of the memory in use.")
    panel = jb.from_tables(TABLE, linear=["prices", "x"], beta=[-4, 1])
    jb.save(panel, ordinary := tmp_path / "ordinary")
    with zipfile.ZipFile(ordinary) as saved:
        content = json.dumps(json.loads(saved.read("manifest.json"))["content"])
        arrays = [saved.read(name) for name in saved.namelist()[1:]]
    cases = hostile_files() + [
        (archive(content.replace('"0 + `prices` + `x`"', json.dumps(text)), *arrays), message)
        for text, message in hostile_formulas()
    ]
    for number, (data, _) in enumerate(cases):
        (tmp_path / f"{number:02}.jb").write_bytes(data)
    child = run_python("-m", __name__, tmp_path, PYTHONPATH=str(ROOT))
    assert child.returncode == 0, child.stdout + child.stderr
    for line, (_, message) in zip(child.stdout.splitlines(), cases, strict=True):
        assert message in line


if __name__ == "__main__":
    import resource

    jb.configure(cache=False)
    folder = pathlib.Path(sys.argv[1])
    jb.load(folder / "ordinary").replace(products=TABLE)
    pages = int(pathlib.Path("/proc/self/statm").read_text().split()[0])
    used = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]))
    resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + MEMORY,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (used + SECONDS,) * 2)
    for path in sorted(folder.glob("*.jb")):
        try:
            print(path.name, jb.load(path).replace(products=TABLE), flush=True)
        except ValueError as error:
            print(path.name, repr(error), flush=True)
