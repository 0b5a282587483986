"""The sums over draws in one fused C++ pass, for CPUs. `games.sums` is their definition."""
