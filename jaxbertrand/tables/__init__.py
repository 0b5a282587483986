"""What comes in: a user's files, tables, formulas and estimates, read with precise errors."""
