"""The public names and signatures. Run this file as a module to print the current record."""

import dataclasses
import importlib
import inspect

import jaxbertrand as jb
from tests.helpers import PUBLIC, ROOT


def parameters(name, function):
    """A line for each parameter, so that a new optional one changes no earlier line."""
    yield name
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name.startswith("_"):  # Such arguments were never offered.
            continue
        place = "keyword" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else position
        yield f"{name}({place}: {p.name}{'' if p.default is p.empty else f'={p.default!r}'})"


def record():
    for name, value in PUBLIC.items():
        if not inspect.isclass(value):
            yield from parameters(name, value)
        elif issubclass(value, Warning):
            yield name
        else:
            yield from parameters(name, value.__init__)
            fields = (
                [f.name for f in dataclasses.fields(value)]
                if dataclasses.is_dataclass(value)
                else []
            )
            for key in sorted({*fields, *vars(value)}):
                if not key.startswith("_") and key != "AXES":
                    member = getattr(value, key, None)
                    yield from (
                        parameters(f"{name}.{key}", member)
                        if inspect.isroutine(member)
                        else [f"{name}.{key}"]
                    )


def test_the_interface_is_as_recorded():
    recorded, current = set((ROOT / "tests/interface.txt").read_text().splitlines()), set(record())
    assert not recorded - current, "These were public, and programs rely on them."
    assert not current - recorded, "Add new public names to tests/interface.txt."


def test_released_import_paths_work():
    """Each line of the record has a released module, and the public names that it defined."""
    for line in (ROOT / "tests/import_paths.txt").read_text().splitlines():
        path, *names = line.split()
        module = importlib.import_module(f"jaxbertrand.{path}")
        for name in names:
            assert getattr(module, name).__name__ == name
    assert jb.tables.specification.from_tables is jb.from_tables


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for name in PUBLIC:
        assert f"`{name}`" in reference


if __name__ == "__main__":
    print("\n".join(record()))
