"""A user's dataframes: their columns, labels and units, and their layout by market."""
