"""Timing, memory and tables for the benchmarks."""

import os
import platform
import resource
import sys
import time
from importlib.metadata import version
from importlib.util import find_spec

import jax

import jaxbertrand as jb


def timed(function, *arguments):
    """The result of one call, and the seconds that it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def best_time(function, *arguments, repeats=7):
    """The fastest of several calls, after one that warms up."""
    return best_times(lambda: function(*arguments), repeats=repeats)[0]


def best_times(*functions, repeats=7):
    """As `best_time` for each function, taking turns so that a busy machine slows them alike."""
    rounds = [[timed(function)[1] for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def peak_gib():
    """The most memory this process has held, on the accelerator if there is one."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 2**30
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


def print_machine():
    installed = (name for name in ("jax", "numpy", "pyblp") if find_spec(name))
    packages = ", ".join(f"{name} {version(name)}" for name in installed)
    print(
        f"Device: {jax.devices()[0].device_kind}; {os.cpu_count()} {platform.machine()} cores; "
        f"{packages}. {jb.which_kernel()}"
    )


def print_row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
