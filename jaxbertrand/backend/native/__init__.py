"""The sums over draws in one fused C++ pass, for CPUs. `game.sums` is their definition."""
