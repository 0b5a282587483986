"""The fields of a form that users may write: a price utility or a cost curve.

An ordinary field goes by draw (S) or product (J), and is split, padded and reordered with them. A
field that is named in the form's `AXES` has the axes given there. A module that is no form itself,
such as a network, is left whole.
"""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxbertrand.support import inputs

WHOLE = ""
"""The axes of an array that has nothing to do with draws or products."""


class Form:
    """A module whose fields go by draw or product, unless `AXES` says otherwise."""

    __slots__ = ()

    AXES: ClassVar[dict[str, str]] = {}
    """A letter for each axis of a field: S for draws, then J for products, and then any other
    capital for an axis of its own, as in `{"worths": "SK"}`. "" leaves a whole tree as it is."""


@jax.tree_util.register_static
class StaticInteger(int):
    """A size or a switch in a network. JAX takes it as a part of the tree's form."""


@jax.tree_util.register_static
class StaticText(str):
    """A setting in a network, likewise."""


def is_users(kind: type) -> bool:
    """Whether a class was written outside this package."""
    return not kind.__module__.startswith("jaxbertrand.")


def axes_at(form: Form, path: tuple[Any, ...], usual: str) -> str:
    """The axes of the array at `path`. An ordinary field has the `usual` ones."""
    node: Any = form
    axes = usual
    for key in path:
        if isinstance(node, eqx.Module):
            if (declared := getattr(node, "AXES", {}).get(key.name)) is not None:
                return declared
            axes = usual if isinstance(node, Form) else WHOLE
        match key:
            case jax.tree_util.GetAttrKey(name):
                node = getattr(node, name)
            case jax.tree_util.SequenceKey(place) | jax.tree_util.DictKey(place):
                node = node[place]
            case _:
                break
    return axes


def shared_axes(axes: str) -> str:
    """The leading letters, for draws and products. The other axes are the array's own."""
    return axes[: len(axes) - len(axes.lstrip("SJ"))]


def map_fields(function: Callable[[str, str, Any], Any], form: Any, usual: str) -> Any:
    """`form` with `function(name, axes, value)` for each array. A list of numbers is one array."""

    def visit(path: tuple[Any, ...], node: Any) -> Any:
        axes = axes_at(form, path, usual)
        if isinstance(node, list) and (axes == WHOLE or any(map(_is_module, node))):
            places = map(jax.tree_util.SequenceKey, range(len(node)))
            return [within((*path, place), item) for place, item in zip(places, node, strict=True)]
        name = jax.tree_util.keystr(path).lstrip(".")
        if callable(node):
            return jax.tree_util.Partial(node)  # It is called alike, and has no leaves.
        if axes == WHOLE and isinstance(node, int | str):
            return StaticText(node) if isinstance(node, str) else StaticInteger(node)
        return function(name, axes, node)

    def within(prefix: tuple[Any, ...], tree: Any) -> Any:
        return jax.tree.map_with_path(
            lambda path, node: visit(prefix + path, node),
            tree,
            is_leaf=lambda node: isinstance(node, list),
        )

    return within((), form)


def own_array(name: str, axes: str, value: Any, lengths: dict[str, int], dtype: np.dtype) -> Any:
    """A field that is whole or has declared `axes`, of which it may lack the first, if that is S.

    `lengths` has those of S and J, and gains those of the other letters as they are met.
    """
    array = value if axes == WHOLE and _is_index(value) else inputs.numbers(name, value, dtype)
    inputs.check_values(name, array, lambda a: a == a, "a number")
    if axes == WHOLE:
        return array
    if axes.startswith("S") and array.ndim == len(axes) - 1:
        array = inputs.as_array(array)[None]
    fits = array.ndim == len(axes) and all(
        length == lengths.setdefault(letter, length) or (length == 1 and letter == "S")
        for letter, length in zip(axes, array.shape, strict=True)
    )
    if not fits:
        expected = ", ".join(str(lengths.get(letter, letter)) for letter in axes)
        raise ValueError(
            f"{name} has shape {np.shape(value)}; expected shape ({expected}), for its axes "
            f"{axes!r}, in which S stands for draws and J for products."
        )
    return array


def separable(form: Any, usual: str, evaluate: Callable[[Any], Any], dtype: np.dtype) -> Any:
    """`form`, once it is seen to work for one draw and one product alone, as solvers need.

    `evaluate` gives its results for such a form. If they are not single numbers, some module in it
    has arrays by draw or by product. Those are taken as ordinary fields, if that works.
    """
    _check_declarations(form, usual)
    if not _whole_arrays(form, usual):
        return form
    fault = _fault_alone(form, usual, evaluate, dtype)
    if fault is None:
        return form
    ordinary = _with_ordinary_fields(form)
    fits = all(np.ndim(leaf) <= len(usual) for leaf in _whole_arrays(form, usual))
    if fits and _fault_alone(ordinary, usual, evaluate, dtype) is None:
        return ordinary
    raise ValueError(
        f"{type(form).__name__} does not work for one draw and one product alone: {fault}. A "
        "module in it arrives whole, and must treat each entry of its argument by itself. Make "
        'an array by draw or by product a field of the form, with AXES such as {"name": "JK"}.'
    )


def _is_index(value: Any) -> bool:
    """An array of positions or truth values, which must not become floats."""
    return eqx.is_array(value) and value.dtype.kind in "biu"


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _check_declarations(form: Any, usual: str) -> None:
    pattern = "".join(f"{letter}?" for letter in usual) + "[A-IK-RT-Z]*"
    names = [field.name for field in dataclasses.fields(form)]
    for name, axes in form.AXES.items():
        if name not in names:
            raise ValueError(f"{type(form).__name__}.AXES names {name!r}, which is no field of it.")
        if not isinstance(axes, str) or not re.fullmatch(pattern, axes):
            raise ValueError(
                f"{type(form).__name__}.AXES has {axes!r} for {name}; expected any of {usual!r} "
                "in that order, and then a capital other than S and J for each axis of its own."
            )


def _whole_arrays(form: Any, usual: str) -> list[Any]:
    leaves = jax.tree.leaves_with_path(form)
    return [leaf for path, leaf in leaves if axes_at(form, path, usual) == WHOLE]


def _fault_alone(
    form: Any, usual: str, evaluate: Callable[[Any], Any], dtype: np.dtype
) -> str | None:
    def for_one(name: str, axes: str, value: Any) -> jax.ShapeDtypeStruct:
        shape = np.shape(value)
        if axes == WHOLE:
            return jax.ShapeDtypeStruct(shape, value.dtype if _is_index(value) else dtype)
        shared = len(shared_axes(axes))
        own = len(axes) - shared
        return jax.ShapeDtypeStruct((1,) * shared + shape[max(len(shape) - own, 0) :], dtype)

    try:
        results = jax.eval_shape(lambda one: evaluate(one), map_fields(for_one, form, usual))
    except (TypeError, ValueError, IndexError) as error:
        return str(error).splitlines()[0].rstrip(".")
    shapes = [result.shape for result in jax.tree.leaves(results) if result.size != 1]
    return f"it gives an array of shape {shapes[0]}" if shapes else None


def _with_ordinary_fields(node: Any) -> Any:
    """`node`, with each module in it made a form."""
    if not _is_module(node):
        return node
    kind: Any = type(node)
    form: Any = object.__new__(kind if isinstance(node, Form) else _as_form(kind))
    for field in dataclasses.fields(node):
        value = jax.tree.map(_with_ordinary_fields, getattr(node, field.name), is_leaf=_is_module)
        object.__setattr__(form, field.name, value)
    return form


@functools.cache
def _as_form(kind: type) -> type:
    return type(kind.__name__, (kind, Form), {"__qualname__": kind.__qualname__})
