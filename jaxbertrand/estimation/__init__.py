"""`estimate`: GMM from a specification to its estimates, after Berry, Levinsohn and Pakes."""
