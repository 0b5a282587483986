"""Files that would exhaust a reader that trusts them, read under a cap on memory and time."""

import io
import json
import struct
import sys
import zipfile

import pytest

from tests.helpers import run_python
from tests.sheets.samples import UNITS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's resource limits.")

# Each file may take 600 MiB beyond the imports, and 20 s of CPU, or the process is ended.
READER = """
import json, pathlib, resource, sys, time, warnings
import openpyxl, pandas
import jaxbertrand as jb
warnings.simplefilter("ignore")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600 * 2**20, resource.RLIM_INFINITY))
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 20, resource.RLIM_INFINITY))
    try:
        outcome = f"{len(jb.read_sheet(path))} products"
    except ValueError as error:
        outcome = str(error)
    print(json.dumps([path.name, outcome]), flush=True)
"""


def row(*cells):
    kinds = {False: "<c><v>{}</v></c>", True: '<c t="inlineStr"><is><t>{}</t></is></c>'}
    return f"<row>{''.join(kinds[isinstance(c, str)].format(c) for c in cells)}</row>"


TABLE = row("Firm", "Price", "Share") + row("A", 1, 0.6) + row("B", 2, 0.4)
SHARED = '<row><c t="s"><v>{}</v></c></row>'
NUMBERS = row(*[1] * 100)


def book(*sheets, strings="", before="", method=zipfile.ZIP_DEFLATED):
    def links(*pairs):
        link = '<Relationship Id="{1}" Type="x/{0}" Target="{1}"/>'
        return f"<Relationships>{''.join(link.format(*pair) for pair in pairs)}</Relationships>"

    names = [f"s{k}" for k in range(len(sheets))]
    parts = {
        "_rels/.rels": links(("officeDocument", "book")),
        "_rels/book.rels": links(("sharedStrings", "text"), *(("worksheet", n) for n in names)),
        "book": "<w>" + "".join(f'<sheet name="{n}" r:id="{n}"/>' for n in names) + "</w>",
        "text": f"<sst>{strings}</sst>",
    }
    for name, sheet in zip(names, sheets, strict=True):
        parts[name] = (
            f'{before}<w><dimension ref="A1:XFD1048576"/><sheetData>{sheet}</sheetData></w>'
        )
    with zipfile.ZipFile(content := io.BytesIO(), "w", method, compresslevel=1) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return content.getvalue()


def understated(content):
    """The archive, with its last part declared to be 1,000 bytes."""
    place = content.rindex(b"PK\x01\x02") + 24
    return content[:place] + struct.pack("<I", 1000) + content[place + 4 :]


def stata(version, marker, offset, form, count):
    UNITS.to_stata(file := io.BytesIO(), write_index=False, version=version, byteorder="<")
    content = bytearray(file.getvalue())
    struct.pack_into(form, content, content.index(marker) + offset, count)
    return bytes(content)


CASES = {
    "a huge file": (lambda: b"x" * (10 * 2**20 + 1), "the limit is 10 MiB"),
    "a row of commas": (lambda: b"Firm,Price,Share\n" + b"," * 9_000_000, "16,384 columns"),
    "wide headers": (
        lambda: ("Price,Share," + ",".join(map(str, range(9000))) + "\n1" * 9000).encode(),
        "2,000,000 cells",
    ),
    "a bomb": (lambda: book(TABLE + (" " * 10**5 + "<x/>") * 600), "unpacks to more than 50 MiB"),
    "a bomb that lies": (lambda: understated(book(TABLE + " " * 2**26)), "damaged"),
    "bzip2": (lambda: book(TABLE, method=zipfile.ZIP_BZIP2), "no spreadsheet uses"),
    "entities": (lambda: book(TABLE, before='<!DOCTYPE w [<!ENTITY a "b">]>'), "entities"),
    "nesting": (lambda: book(TABLE + "<x>" * 5_000_000), "deeper"),
    "many cells": (lambda: book(TABLE + NUMBERS * 21_000), "2,000,000 cells"),
    "a far cell": (
        lambda: book(TABLE + '<row r="999999999"><c r="XFD999999999"><v>1</v></c></row>'),
        "2 products",
    ),
    "a huge sheet beside": (lambda: book(NUMBERS * 40_000, TABLE), "2 products"),
    "one huge string": (
        lambda: book(TABLE + SHARED.format(0), strings=f"<si><t>{'x' * 2**26}</t></si>"),
        "longer",
    ),
    "one string in every cell": (
        lambda: book(TABLE + SHARED.format(0) * 10**5, strings=f"<si><t>{'x' * 30_000}</t></si>"),
        "50 MiB of text",
    ),
    "strings that are not needed": (
        lambda: book(TABLE, strings="<si><t>x</t></si>" * 4_000_000),
        "2 products",
    ),
    "a string that is not there": (lambda: book(TABLE + SHARED.format(10**12)), "damaged"),
    "stata rows": (lambda: stata(118, b"<N>", 3, "<Q", 2**60), "too short"),
    "stata variables": (lambda: stata(119, b"<K>", 3, "<I", 2**31), "too short"),
    "stata rows understated": (lambda: stata(118, b"<N>", 3, "<Q", 7), "not the 7 rows"),
    "old stata rows": (lambda: stata(114, b"", 6, "<I", 2**31), "too short"),
}


@pytest.mark.slow
def test_work_is_bounded_by_what_is_really_there(tmp_path):
    for name, (make, _) in CASES.items():
        (tmp_path / name).write_bytes(make())
    result = run_python("-c", READER, str(tmp_path))
    assert result.returncode == 0, (result.stdout, result.stderr)
    outcomes = dict(map(json.loads, result.stdout.splitlines()))
    assert not {
        name: outcomes[name] for name, (_, cause) in CASES.items() if cause not in outcomes[name]
    }
