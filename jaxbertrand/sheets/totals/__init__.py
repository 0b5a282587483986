"""Rows and markets of a sheet that add up others, and must not count as products."""
