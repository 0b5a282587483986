"""Objects as a tree of JSON and back, by the schema. Arrays are kept beside the tree."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbertrand.storage import consistency, networks, schema, values
from jaxbertrand.storage.schema import REQUIRED, SCHEMA, Entry
from jaxbertrand.storage.values import Unknown
from jaxbertrand.support import inputs
from jaxbertrand.support.forms import Form, StaticInteger, StaticText, is_users

_BYTES_A_LABEL = 32
_MOST_GROWTH = 10
_SPARE_BYTES = 2**26
"""A file may unpack to so many times its size, and so many bytes more."""


class UnknownClass(ValueError):
    """A file needs a class of the user's own, which has not been defined."""


class Allowance:
    """The bytes that loading may still unpack and build."""

    def __init__(self, file_size: int) -> None:
        self._total = _MOST_GROWTH * file_size + _SPARE_BYTES
        self._left = self._total

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise ValueError(f"it unpacks to far more than its size, over {self._total:,} bytes")


class _Walk:
    """`trail` has the fields that lead to the value in hand, and so to one that raised."""

    def __init__(self) -> None:
        self.trail: list[str] = []

    @contextlib.contextmanager
    def _inside(self, name: str, field: str) -> Iterator[None]:
        self.trail.append(f"{name}.{field}")
        yield
        self.trail.pop()


class Writer(_Walk):
    """Turns a value into JSON's types, in which each array is its position among `arrays`."""

    def __init__(self) -> None:
        super().__init__()
        self.arrays: list[np.ndarray] = []
        self._names = {entry.kind: name for name, entry in SCHEMA.items()}

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int):
            return value
        if type(value) is str:
            return values.checked_text(value)
        if isinstance(value, type) and (value is dict or value in self._names):
            return {"class": self._names.get(value, "dict")}
        if name := self._names.get(type(value)):
            return {"object": self._object(name, SCHEMA[name], value)}
        if isinstance(value, StaticInteger | StaticText):
            return {"setting": self(int(value) if isinstance(value, int) else str(value))}
        if isinstance(value, jax.tree_util.Partial):
            return {"function": networks.name_of(value)}
        if _is_own(type(value)):
            return {"own object": self._object(type(value).__name__, _own(type(value)), value)}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(self, value))}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(entry)] for key, entry in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"objects": [list(value.shape), list(map(self, value.flat))]}
        if values.is_plain_array(value):
            self.arrays.append(np.asarray(value))
            kind = "jax" if isinstance(value, jax.Array) else "numpy"
            if isinstance(value, np.generic):
                kind = "scalar"
            return {kind: len(self.arrays) - 1}
        kind, content = values.take_apart(value)
        return {kind: content if isinstance(content, str) else list(map(self, content))}

    def _object(self, name: str, entry: Entry, value: Any) -> list[Any]:
        if missing := unsaved_attributes(entry, value):
            raise TypeError(f"the format has no place for {name}.{min(missing)}")
        written = {}
        value = entry.prepare(value)
        for key, field in entry.fields.items():
            with self._inside(name, key):
                content = field.write(getattr(value, field.attribute))
                if type(content) is not type(field.default) or content != field.default:
                    written[key] = self(content)
        return [name, written]


class Reader(_Walk):
    """`array` gives an array by its number, and `to_device` makes one JAX's."""

    def __init__(
        self,
        array: Callable[[int], np.ndarray],
        allowance: Allowance,
        to_device: Callable[[np.ndarray], Any],
    ) -> None:
        super().__init__()
        self._array = array
        self._allowance = allowance
        self._to_device = to_device
        self.used: set[int] = set()

    def __call__(self, node: Any) -> Any:
        if node is None or isinstance(node, int | str):
            return node
        [pair] = node.items()
        kind, content = pair
        match kind, content:
            case "jax" | "numpy" | "scalar", int():
                if content in self.used:
                    raise ValueError(f"it names array {content} twice")
                self.used.add(content)
                array = self._array(content)
                if kind == "scalar":
                    return array.reshape(())[()]
                return self._to_device(array) if kind == "jax" else array
            case "class", str():
                return dict if content == "dict" else _entry(content).kind
            case "setting", int() | str():
                return StaticText(content) if isinstance(content, str) else StaticInteger(content)
            case "function", str():
                return networks.function_named(content)
            case "object", [str(name), dict(fields)]:
                return self._object(name, _entry(name), fields)
            case "own object", [str(name), dict(fields)]:
                return self._object(name, _own(_own_class(name, fields)), fields)
            case "list" | "tuple", list():
                return (list if kind == "list" else tuple)(map(self, content))
            case "dict", list():
                return {self(key): self(entry) for key, entry in content}
            case "objects", [list(shape), list(cells)]:
                self._allowance.spend(values.array_cost(shape, np.dtype(object)))
                return np.fromiter(map(self, cells), object, len(cells)).reshape(shape)
            case _, str():
                return values.put_together(kind, content)
            case _, list():
                parts = list(map(self, content))
                self._allowance.spend(_BYTES_A_LABEL * values.count_labels(kind, parts))
                return values.put_together(kind, parts)
        raise ValueError(f"its {kind[:80]!r} is malformed")

    def _object(self, name: str, entry: Entry, nodes: dict[str, Any]) -> Any:
        if unknown := nodes.keys() - entry.fields.keys():
            raise Unknown(f"a field {name}.{min(unknown)[:80]}")
        saved = {}
        for key, field in entry.fields.items():
            with self._inside(name, key):
                if key not in nodes and field.default is REQUIRED:
                    raise ValueError("it is missing")
                saved[key] = self(nodes[key]) if key in nodes else field.default
                if not isinstance(saved[key], field.type):
                    raise TypeError(f"it cannot be of the type {type(saved[key]).__name__}")
        entry.check(saved)
        attributes = {f.attribute: f.read(saved[key]) for key, f in entry.fields.items()}
        attributes |= {key: derive(saved) for key, derive in entry.derived.items()}
        if issubclass(entry.kind, tuple | str):
            return entry.kind(**attributes)
        # Constructors check what a user gives, and take neither a batch nor a market that failed.
        built: Any = object.__new__(entry.kind)
        for attribute, value in attributes.items():
            object.__setattr__(built, attribute, value)
        if name == "Market":
            consistency.shapes(built)
        return built


def to_device(array: np.ndarray) -> jax.Array:
    """This warns if JAX is about to cut float64."""
    return inputs.to_device(inputs.numbers("array", array) if array.dtype == np.float64 else array)


def unsaved_attributes(entry: Entry, value: Any) -> set[str]:
    """The fields of an object that its entry in the schema does not account for."""
    if dataclasses.is_dataclass(value):
        held = {field.name for field in dataclasses.fields(value)}
    else:
        held = set(getattr(value, "_fields", None) or vars(value))
    return held - {field.attribute for field in entry.fields.values()} - entry.derived.keys()


def _entry(name: str) -> Entry:
    if name not in SCHEMA:
        raise Unknown(f"a class {name[:80]}")
    return SCHEMA[name]


def _is_own(kind: type) -> bool:
    """Whether it is a user's form, or a module that such a form may hold whole."""
    is_whole = issubclass(kind, eqx.Module) and not issubclass(kind, Form)
    return is_users(kind) and (is_whole or issubclass(kind, schema.OWN))


def _own(kind: type) -> Entry:
    return Entry(kind, schema.fields(**{field.name: object for field in dataclasses.fields(kind)}))


def _own_class(name: str, fields: Mapping[str, Any]) -> type:
    """The latest class of that name and those fields that this process has defined."""

    def family(parent: Any) -> Iterator[type]:
        for child in parent.__subclasses__():
            yield from (child, *family(child))

    for kind in reversed(list(family(eqx.Module))):
        if kind.__name__ == name and _is_own(kind) and _own(kind).fields.keys() == fields.keys():
            return kind
    raise UnknownClass(
        f"The file uses a class of your own, {name}, with the fields {', '.join(fields)}. A file "
        "holds no code, so define or import that class before you load it."
    )
