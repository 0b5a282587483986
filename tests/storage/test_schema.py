"""The schema covers the saved classes, and lets them change without a change of format."""

import dataclasses
import json
import zipfile

import pytest

import jaxbertrand as jb
from jaxbertrand.storage import objects
from jaxbertrand.storage.schema import SCHEMA, Entry, Field, fields
from tests.storage.stored import FOLDER
from tests.storage.test_archive import rewritten
from tests.storage.test_stored import FILES, contents

PANEL = FOLDER / "calibration-1.jb"


def attributes(kind):
    if dataclasses.is_dataclass(kind):
        return {field.name for field in dataclasses.fields(kind)}
    return set(kind._fields if issubclass(kind, tuple) else vars(kind(None, None)))


@pytest.mark.parametrize("name", SCHEMA)
def test_the_schema_has_every_field_of_a_saved_class(name):
    entry = SCHEMA[name]
    assert attributes(entry.kind) == {f.attribute for f in entry.fields.values()} | {*entry.derived}


def test_every_price_form_and_cost_curve_of_the_package_has_an_entry():
    kinds = [*jb.AbstractPriceUtility.__subclasses__(), *jb.AbstractCostCurve.__subclasses__()]
    ours = {kind for kind in kinds if kind.__module__.startswith("jaxbertrand.")}
    assert ours and ours <= {entry.kind for entry in SCHEMA.values()}


def test_no_file_names_a_module():
    for path in FILES:
        assert b"jaxbertrand." not in zipfile.ZipFile(path).read("manifest.json")


@dataclasses.dataclass
class Provenance:
    """`Record`, as a later release might have it."""

    warnings: tuple
    fit: dict
    author: str = "nobody"


def with_record(monkeypatch, **more):
    entry = Entry(Provenance, fields(notes=Field(tuple, "warnings"), fit=dict, **more))
    monkeypatch.setitem(SCHEMA, "Record", entry)
    monkeypatch.setitem(SCHEMA["Panel"].fields, "record", Field(Provenance, "record"))


def test_a_class_may_be_renamed_and_gain_an_optional_field(monkeypatch, tmp_path):
    path = tmp_path / "saved.jb"
    with monkeypatch.context() as patch:
        with_record(patch, author=Field(str, default="nobody"))
        loaded = jb.load(PANEL)
        assert (loaded.panel.record.warnings, loaded.panel.record.author) == ((), "nobody")
        jb.save(loaded, path)
        assert contents(path) == contents(PANEL)
        loaded.panel.record.author = "somebody"
        jb.save(loaded, path)
        assert jb.load(path).panel.record.author == "somebody"
    with pytest.raises(ValueError, match="a field Record.author, which this release does not know"):
        jb.load(path)


def test_a_field_that_the_schema_lacks_is_not_dropped(monkeypatch, tmp_path):
    with_record(monkeypatch)
    assert objects.unsaved_attributes(SCHEMA["Record"], Provenance((), {})) == {"author"}
    with pytest.raises(TypeError, match="no place for Record.author"):
        jb.save(jb.load(PANEL), tmp_path / "saved.jb")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: json.dumps(json.loads(text) | {"more": 1}), "entry 'more'.*newer"),
        (lambda text: text.replace('"float"', '"fraction"'), "kind 'fraction'.*newer"),
        (lambda text: text.replace('"Record"', '"Receipt"'), "class Receipt.*newer"),
        (
            lambda text: text.replace('"spending": false, ', ""),
            "MixedLogit.spending, it is missing",
        ),
        (lambda text: text.replace('"spending": false', '"spending": "no"'), "type str"),
        (lambda text: text.replace('"mesh": null', '"mesh": null, "mesh": null'), "twice"),
    ],
)
def test_a_file_is_never_read_in_part(tmp_path, change, message):
    (path := tmp_path / "saved.jb").write_bytes(PANEL.read_bytes())
    with pytest.raises(ValueError, match=message):
        jb.load(rewritten(path, change))
