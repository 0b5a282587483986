"""A demand model stated on product and agent tables, or taken from PyBLP."""
