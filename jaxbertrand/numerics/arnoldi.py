"""The Arnoldi process by Householder reflections (Walker, 1988), as the paper's GMRES uses it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.numerics.arrays import dot, norm, ratio
from jaxbertrand.numerics.linear import Operator


class Krylov(NamedTuple):
    """A Q[:-1]ᵀ = Qᵀ H and rhs = β Q[0], where Q is `basis`. Columns of H past `size` are 0."""

    basis: Float[Array, "m+1 n"]
    hessenberg: Float[Array, "m+1 m"]
    beta: Float[Array, ""]
    size: Int[Array, ""]


class _Growing(NamedTuple):
    """The space so far, the reflections that give its basis, and a unit vector `normal` to the
    columns of H. Its first entry is GMRES's relative residual, so no QR factorization is needed to
    know when to stop."""

    krylov: Krylov
    mirrors: Float[Array, "m+1 n"]
    normal: Float[Array, " m+1"]


def arnoldi(operator: Operator, rhs: Float[Array, " n"], most: int, rtol: Any) -> Krylov:
    """Grow the Krylov space until GMRES would reach `rtol` in it, or it has `most` vectors."""
    n = rhs.size
    most = min(most, rhs.size)
    places = jnp.arange(n, dtype=jnp.int32)

    def reflect(mirror: Array, vector: Array) -> Array:
        return vector - 2 * dot(mirror, vector) * mirror

    def extend(k: Any, vector: Array, mirrors: Array) -> tuple[Array, Array, Array]:
        """The coordinates of `vector` in the basis with a k-th member added, and that member."""
        vector = jax.lax.fori_loop(0, k, lambda i, v: reflect(mirrors[i], v), vector)
        tail = jnp.where(places >= k, vector, 0)
        axis = (places == k).astype(rhs.dtype)
        length = jnp.where(dot(tail, axis) < 0, 1, -1) * norm(tail)
        mirrors = mirrors.at[k].set(ratio(tail - length * axis, norm(tail - length * axis)))
        member = jax.lax.fori_loop(0, k + 1, lambda i, v: reflect(mirrors[k - i], v), axis)
        coordinates = jnp.pad(vector - tail + length * axis, (0, 1))[: most + 1]
        return coordinates, member, mirrors

    def grow(now: _Growing) -> _Growing:
        basis, hessenberg, beta, k = now.krylov
        column, member, mirrors = extend(k + 1, operator(basis[k]), now.mirrors)
        normal = (now.normal * column[k + 1]).at[k + 1].set(-dot(now.normal, column))
        krylov = Krylov(basis.at[k + 1].set(member), hessenberg.at[:, k].set(column), beta, k + 1)
        return _Growing(krylov, mirrors, ratio(normal, norm(normal)))

    def going(now: _Growing) -> Array:
        return (now.krylov.size < most) & (jnp.abs(now.normal[0]) > rtol)

    blank = jnp.zeros((most + 1, n), rhs.dtype)
    column, first, mirrors = extend(0, rhs, blank)
    hessenberg = jnp.zeros((most + 1, most), rhs.dtype)
    krylov = Krylov(blank.at[0].set(first), hessenberg, column[0], jnp.int32(0))
    start = _Growing(krylov, mirrors, normal=jnp.zeros_like(column).at[0].set(1))
    return jax.lax.while_loop(going, grow, start).krylov
