"""What to make of prices: verdicts, other equilibria, welfare and merger measures."""
