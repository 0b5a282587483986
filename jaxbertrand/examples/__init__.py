"""Markets to try things on: generated ones, and the data sets that ship with PyBLP."""
