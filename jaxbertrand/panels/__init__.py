"""The panel: many markets, addressed by the rows of a product table."""
