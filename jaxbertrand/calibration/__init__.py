"""`calibrate`: demand from a sheet of prices, shares and a few margins."""
