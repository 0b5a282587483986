"""Quantities, costs, concentration and welfare at given prices."""
