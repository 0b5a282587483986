"""Feed generated and mutated input to the parsers of manifests, formulas and numbers.

Each must give a right result or a ValueError. Every case follows from its seed, which is printed
with any fault.
"""

import argparse
import collections
import copy
import functools
import json
import math
import pathlib
import random
import tempfile
import warnings
import zipfile

import numpy as np

import jaxbertrand as jb
from jaxbertrand.formulas.encoder import Encoder
from jaxbertrand.formulas.formula import Formula
from jaxbertrand.tables.numerals import read_numerals

STORED = pathlib.Path(__file__).parent.parent / "tests/stored"
ODD_NODES = [
    *(None, True, -1, 10**30, "", "x" * 999, 1.5, [], {}, {"list": []}, {"dict": []}),
    *({"float": "nan"}, {"numpy": 0}, {"jax": 10**6}, {"class": "Market"}, {"decimal": "1e99999"}),
    *({"range index": [0, 10**12, 1, None]}, {"objects": [[10**9, 0], []]}, {"backend": "dask"}),
    *({"object": ["Status", {"code": 99}]}, {"own object": ["LinearPrice", {"alpha": 1}]}),
    {"index": [{"objects": [[1], ["a"]]}, "U1000000000", None]},
    {"timestamp": ["2020-01-01T00:00+01:00", "../zone", "s"]},
]


@functools.cache
def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def places(node):
    """Each container in a tree of JSON, with each of its keys."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def garbled(rng, content, reach=None):
    at = rng.randrange(min(len(content), reach or len(content)))
    return content[:at] + rng.randbytes(rng.randrange(3)) + content[at + rng.randrange(3) :]


def manifest_case(rng, folder):
    """A stored file with one change. If it opens, it can be saved and opened again."""
    entries = dict(members(rng.choice(sorted(STORED.glob("*.jb")))))
    tree, change = json.loads(entries["manifest.json"]), rng.randrange(8)
    spots = list(places(tree))
    (holder, key), (other, other_key) = rng.choices(spots, k=2)
    if change < 2:
        holder[key] = rng.choice(ODD_NODES)
    elif change == 2:
        del holder[key]
    elif change == 3:
        holder[key] = copy.deepcopy(other[other_key])
    entries["manifest.json"] = json.dumps(tree).encode()
    first, second = rng.sample(sorted(entries), 2)
    if change == 4:
        entries["manifest.json"] = garbled(rng, entries["manifest.json"])
    elif change == 5:
        entries[first] = garbled(rng, entries[first], reach=80)
    elif change == 6:
        entries[first], entries[second] = entries[second], entries[first]
    with zipfile.ZipFile(path := folder / "case.jb", "w") as archive:
        for name, content in entries.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    if change == 7:
        path.write_bytes(garbled(rng, path.read_bytes()))
    try:
        loaded = jb.load(path)
    except ValueError:
        return "refused"
    jb.save(loaded, path)
    assert type(jb.load(path)) is type(loaded)
    return "read"


NUMBERS = {
    name: np.random.default_rng(seed).uniform(0.5, 3, 6)
    for seed, name in enumerate(["x", "g", "log", "net wt", "net wt2", "class", "it's", "a`b", "µ"])
}
BRANDS = np.array(["store brand", "a`b", "it's (x)", "g:x", "# ^", "store brand"])
OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "<": np.less}
FUNCTIONS = {"log": np.log, "np.sqrt": np.sqrt, "abs": np.abs, "center": lambda v: v - v.mean()}
PIECES = [
    *"`'\"\\#()[]{}:+-*/^~|.,=<%@! \n\0",
    *("**", "9**9**9", "1<<9**9", "'a'*9**9", "[0]*9**9", "**99", "x", "brand", "1", "0", "np."),
    *("C(", "I(", "poly(x,", "bs(x,df=", "999999999", "levels=", ".__class__", "lambda:", "%in%"),
    *("print(x)", "f'{print(x)}'", ".apply(print)", "print", " if x else ", "Q('x')", "(x:=1)"),
]


def expression(rng, depth):
    """Text, and the value that it should have."""
    choice = rng.randrange(5 if depth else 2)
    if choice == 0:
        name = rng.choice(list(NUMBERS))
        bare = name.isidentifier() and name != "class" and rng.random() < 0.5
        return name if bare else f"`{name.replace('`', '``')}`", NUMBERS[name]
    if choice == 1:
        level = rng.choice(BRANDS.tolist())
        return f"(2.0 * ({rng.choice(['brand', '`brand`'])} == {level!r}))", 2.0 * (level == BRANDS)
    text, value = expression(rng, depth - 1)
    if choice == 2:
        name = rng.choice(list(FUNCTIONS))
        return f"{name}({text})", FUNCTIONS[name](value)
    sign, (other, other_value) = rng.choice(list(OPERATORS)), expression(rng, depth - 1)
    return f"(1.0 * ({text} {sign} {other}))", 1.0 * OPERATORS[sign](value, other_value)


def columns(text, trusted):
    variables = NUMBERS | {"brand": BRANDS}
    return Encoder(Formula("linear", text, trusted), variables, 6)(variables, 6)


def formula_case(rng, folder):
    """A formula gives what it says. Once garbled, it gives the same fresh as it does loaded."""
    with np.errstate(all="ignore"):
        inner, expected = expression(rng, 3)
    text = f"0 + I({inner})"
    if rng.random() < 0.3:
        found = columns(text, rng.random() < 0.5)[:, 0]
        known = np.isfinite(expected).all()  # pandas leaves NaN out of a mean.
        assert not known or np.allclose(found, expected, 1e-9, 1e-9), text
        return "read"
    text = rng.choice([text, "x*C(brand) + poly(g, 2):x - 1", "(x + g + brand)**2", "x"])
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice(PIECES) + text[at + rng.randrange(2) :]
    try:
        found = columns(text, trusted=False)
    except ValueError:
        return "refused"
    assert "print(" not in text or any(mark in text for mark in "`'\"-"), text
    assert np.array_equal(found, columns(text, trusted=True), equal_nan=True), text
    return "read"


def number_case(rng, folder):
    """A number is read as it was written, and other text is refused or gives some number."""

    def read(text):
        return read_numerals({0: text}, lambda row, cause: ValueError(cause))[0][0]

    cents, (group, mark) = (
        rng.randrange(10 ** rng.randint(1, 11)),
        rng.choice([",.", ".,", " ,", "'."]),
    )
    digits = f"{cents // 100:,}".replace(",", rng.choice([group, ""])) + f"{mark}{cents % 100:02}"
    form, scale = rng.choice([("{}", 1), ("-{}", -1), ("(${})", -1), ("{} €", 1), ("{}%", 0.01)])
    text = form.format(digits)
    if rng.random() < 0.4:
        assert math.isclose(read(text), scale * cents / 100), text
        return "read"
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice([*"09.,' -+eE%$€()−٣²½_\n\0", "e999", "inf"]) + text[at:]
    try:
        assert not math.isnan(read(text)), text
    except ValueError as error:
        assert repr(text) in str(error), f"{text!r}: {error}"
        return "refused"
    return "read"


CASES = {"manifest": manifest_case, "formula": formula_case, "number": number_case}


def run(parser, seeds):
    """The count of each outcome, and a line for each fault."""
    outcomes, faults = collections.Counter(), []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for seed in seeds:
            try:
                outcomes[CASES[parser](random.Random(seed), pathlib.Path(folder))] += 1
            except Exception as error:
                faults.append(f"{parser}, seed {seed}: {error!r:.300}")
    return outcomes, faults


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--parsers", nargs="+", choices=CASES, default=list(CASES))
    options.add_argument("--cases", type=int, default=5000)
    options.add_argument("--first-seed", type=int, default=0)
    given = options.parse_args()
    jb.configure(cache=False)
    failed = False
    for name in given.parsers:
        outcomes, faults = run(name, range(given.first_seed, given.first_seed + given.cases))
        print(f"{name}: {dict(outcomes)}, {len(faults)} faults", *faults[:20], sep="\n", flush=True)
        failed |= bool(faults)
    raise SystemExit(failed)
