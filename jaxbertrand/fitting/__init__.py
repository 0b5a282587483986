"""Parts for a loop of one's own: `fit`, linear IV, the delta method and the bootstrap."""
