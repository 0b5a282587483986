"""Hand estimation or inversion to the compiled kernel. NumPy's arrays need no compilation."""

import ctypes
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.backend.native import library


class Tastes(NamedTuple):
    """How parameters make tastes. These and the fields of `Markets` are as in trial.h."""

    term_of: Int[Any, " P"]
    trait_of: Int[Any, " P"]
    links: Int[Any, " K"]


class Markets(NamedTuple):
    """An array that a model does not have has a last axis of length 0."""

    counts: Int[Any, " T"]
    weights: Float[Any, "T S"]
    traits: Float[Any, "T S B"]
    columns: Float[Any, "T J K"]
    shares: Float[Any, "T J"]
    log_available: Float[Any, "T S J"]
    firms: Int[Any, "T J"]
    loading: Float[Any, "T K"]
    retained: Float[Any, "T J"]


def imply(
    active: Bool[Any, ""],
    x: Float[Any, " P"],
    start: Float[Any, "T J"],
    tastes: Tastes,
    markets: Markets,
) -> list[Float[Any, "T J 1+P"]]:
    """Mean utilities and margins, each with its Jacobian in x after it."""
    operands = x, start, *tastes, *markets
    shapes = [(*start.shape, 1 + x.size), (*markets.firms.shape, 1 + x.size)]
    if not all(isinstance(operand, np.ndarray) for operand in operands):
        like = [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes]
        call = jax.ffi.ffi_call(library.TRIAL_TARGET, like, vmap_method="sequential")
        level = np.int32(library.BEST_INSTRUCTIONS)
        threads = np.int32(_threads())
        return list(call(active, *operands, level=level, threads=threads))
    results = [np.empty(shape) for shape in shapes]
    _call(markets, x.size, *operands, *results, 0, 0, 0, 0, 0)
    return results


def sum_parts(
    x: Float[np.ndarray, " P"],
    delta: Float[np.ndarray, "T J 1+P"],
    tastes: Tastes,
    markets: Markets,
    parts: tuple[Float[np.ndarray, "T n S"], Float[np.ndarray, "T n J"]],
    with_jacobian: bool,
) -> Float[np.ndarray, "T n _"]:
    """Each part's sum over draws and products of its two factors, the weights and the choice
    probabilities. Any Jacobian follows it, from that in `delta`."""
    count = parts[0].shape[1]
    columns = x.size if with_jacobian else 0
    sums = np.empty((len(delta), count, 1 + columns))
    _call(
        markets,
        x.size,
        x,
        delta[..., 0],
        *tastes,
        *markets,
        delta,
        0,
        count,
        columns,
        *parts,
        sums,
    )
    return sums


def invert(
    by_draw: tuple[Float[Any, "S J"], Float[Any, " S"], Float[Any, " S"]],
    shares: Float[Any, " J"],
    start: Float[Any, " J"],
    max_steps: Int[Any, ""],
    push: Float[Any, " J"] | None = None,
) -> list[Any]:
    """From utilities, the outside good's and weights: δ, and the steps, as `~steps` if it failed.

    With a `push` on the shares, it gives the change from `start` that makes it, or NaN.
    """
    like = [jax.ShapeDtypeStruct(start.shape, start.dtype), jax.ShapeDtypeStruct((), "int32")]
    call = jax.ffi.ffi_call(library.INVERT_TARGET, like, vmap_method="broadcast_all")
    operands = *by_draw, shares, start, start[:0] if push is None else push, max_steps
    return list(
        call(*operands, level=np.int32(library.BEST_INSTRUCTIONS), threads=np.int32(_threads()))
    )


def _threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _call(markets: Markets, parameters: int, *fields: np.ndarray | int) -> None:
    """`fields` are those of `Trial` after its sizes, up to those of an inversion."""
    count, draws, traits = markets.traits.shape
    _, products, terms = markets.columns.shape
    sizes = count, draws, products, terms, traits, parameters
    # This list keeps any copies alive while the kernel reads them.
    contiguous = [_contiguous(field) for field in (*sizes, *fields, 0, 0, 0)]
    words = [_word(field) for field in contiguous]
    function = library.symbol("jaxbertrand_imply")
    function.restype = ctypes.c_char_p
    fault = function((ctypes.c_int64 * len(words))(*words), library.BEST_INSTRUCTIONS, _threads())
    if fault:
        raise RuntimeError(f"{fault.decode()}.")


def _contiguous(field: np.ndarray | int) -> np.ndarray | int:
    if isinstance(field, int):
        return field
    return np.ascontiguousarray(field, float if field.dtype.kind == "f" else "int32")


def _word(field: np.ndarray | int) -> int:
    """An integer itself, or the address of an array, which is null if that is empty."""
    if isinstance(field, int):
        return field
    return field.ctypes.data if field.size else 0
