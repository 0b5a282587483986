"""Files that a release wrote open whole, and still work."""

import json
import re
import zipfile

import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.storage.schema import SCHEMA
from tests.helpers import BASE_PRICES, SMALL, SMALL_COSTS, close
from tests.storage.stored import FOLDER, outcome

FILES = sorted(FOLDER.glob("*.jb"))
MERGED_PRICES = [11.14710753, 12.70067896, 11.04789452]


def contents(path):
    """A file's tree with its arrays in place, read without the package."""

    def filled(node):
        if len(node) == 1 and node.keys() <= {"jax", "numpy", "scalar"}:
            ((kind, number),) = node.items()
            array = np.load(archive.open(f"{number}.npy"))
            return {kind: (str(array.dtype), array.shape, array.tobytes())}
        return node

    with zipfile.ZipFile(path) as archive:
        return json.loads(
            archive.read("manifest.json").replace(b'"trusted": false', b'"trusted": true'),
            object_hook=filled,
        )


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_nothing_is_lost_in_opening_a_file(path, tmp_path):
    loaded = jb.load(path)
    jb.save(loaded, tmp_path / "again.jb")
    assert contents(tmp_path / "again.jb") == contents(path)
    assert re.search(r"\d|proved", str(loaded))


OUTCOMES = json.loads((FOLDER / "outcomes-1.json").read_text("utf-8"))


@pytest.mark.parametrize("name", OUTCOMES)
def test_what_was_opened_gives_the_results_of_the_release(name):
    close(outcome(jb.load(FOLDER / f"{name}-1.jb")), OUTCOMES[name])


def test_the_small_examples_give_their_known_values():
    def stored(name):
        return jb.load(FOLDER / f"{name}-1.jb")

    assert stored("market").firms.tolist() == ["a", "a", "b"]
    close(jb.solve(stored("market")).prices, BASE_PRICES)
    close(stored("solution").prices, BASE_PRICES)
    close(stored("panel").costs, SMALL_COSTS)
    close(stored("panel").replace(products=SMALL, firms={"B": "A"}).solve().prices, MERGED_PRICES)
    close(stored("report").products.price_after, MERGED_PRICES)
    close(stored("report").screens.diversion[0], 0.375)
    assert stored("verdict").proved.all() and "Nash equilibrium" in str(stored("verdict"))


def test_every_class_that_can_be_saved_is_in_some_file():
    manifests = "".join(zipfile.ZipFile(path).read("manifest.json").decode() for path in FILES)
    assert set(re.findall(r'"object": \["(\w+)"', manifests)) == set(SCHEMA)
