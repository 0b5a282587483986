"""Whether prices are an equilibrium: bounds on gains, the search, and other equilibria."""
