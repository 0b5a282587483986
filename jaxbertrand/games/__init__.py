"""Who chooses what, and the conditions of an equilibrium. `base.Game` is what solvers see."""
