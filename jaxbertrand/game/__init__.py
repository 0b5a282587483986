"""The pricing game: markets, profits and first-order conditions."""
