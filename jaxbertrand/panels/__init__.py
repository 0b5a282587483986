"""The panel, and the ways to build one: from tables, from PyBLP, or by calibration."""
