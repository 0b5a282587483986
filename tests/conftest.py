import os

import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# The suite is nearly all compilation of small programs, which gain nothing from optimisation.
jax.config.update("jax_optimization_level", "O0")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick", max_examples=15, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
