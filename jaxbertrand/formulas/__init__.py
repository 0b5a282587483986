"""Formulas as PyBLP writes them, turned into columns of numbers without `eval`."""
