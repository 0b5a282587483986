import gc
import os
import subprocess
import sys
import tempfile

# With a worker on each core, the threads of BLAS would only spin. It reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
from hypothesis import HealthCheck, settings

from jaxbertrand.backend import compiling, platforms

# The suite is nearly all compilation of small programs, and these flags cut that to a third. XLA
# aborts on a flag that it does not know, so they are tried first. XLA_FLAGS="" turns them off.
QUICK = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if "XLA_FLAGS" not in os.environ:
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    tried = subprocess.run(probe, env={**os.environ, "XLA_FLAGS": QUICK}, capture_output=True)
    os.environ["XLA_FLAGS"] = QUICK if tried.returncode == 0 else ""
jax.config.update("jax_enable_x64", True)
# The rest is tracing, which need not record its stacks or collect its garbage so often.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 20, 100)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["XDG_CACHE_HOME"] = (_cache := tempfile.TemporaryDirectory()).name
if os.environ["XLA_FLAGS"]:
    # The package's own options would turn the optimiser back on. test_first_call.py runs with them.
    compiling._CPU_OPTIONS.pop("xla_backend_optimization_level")


def pytest_addoption(parser):
    parser.addoption(
        "--as-accelerator", action="store_true", help="run a GPU's programs on the CPU"
    )


def pytest_configure(config):
    platforms.AS_ACCELERATOR = config.getoption("--as-accelerator")


settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
