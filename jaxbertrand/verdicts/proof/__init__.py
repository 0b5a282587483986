"""A bound on what any deviation gains, as derived in the docs. It works in NumPy or in JAX."""
