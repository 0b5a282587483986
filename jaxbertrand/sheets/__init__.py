"""`read_sheet`: the product table in a file, however it was saved."""
