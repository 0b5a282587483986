"""Find the compiled kernel, check that it is ours, and register it with XLA."""

import ctypes
import dataclasses
import functools
import hashlib
import os
import pathlib
import sys
from typing import Any

import jax

TARGET = "jaxbertrand_sums"
DERIVATIVES_TARGET = "jaxbertrand_derivatives"
TURN_TARGET = "jaxbertrand_turn"
MIX_TARGET = "jaxbertrand_mix"
TRIAL_TARGET = "jaxbertrand_trial"
INVERT_TARGET = "jaxbertrand_invert"
_TARGETS = TARGET, DERIVATIVES_TARGET, TURN_TARGET, MIX_TARGET, TRIAL_TARGET, INVERT_TARGET
BEST_INSTRUCTIONS = 2
"""The handler takes the best that the processor has, up to this: 0, 1 (AVX2) or 2 (AVX-512)."""
_FOLDER = pathlib.Path(__file__).parent
_FILE = "libjaxbertrand_kernel.so"


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Which kernel does the sums over draws: `name` is "native" or "jax", and `reason` says why."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"The {'JAX' if self.name == 'jax' else self.name} kernel runs: {self.reason}."


def load() -> Kernel:
    """The kernel that this process has for a CPU."""
    choice = os.environ.get("JAXBERTRAND_KERNEL", "").strip().lower()
    if choice not in ("", "native", "jax"):
        raise ValueError(f"JAXBERTRAND_KERNEL is {choice!r}; expected 'jax', 'native' or nothing.")
    return Kernel("jax", "JAXBERTRAND_KERNEL=jax is set") if choice == "jax" else _load()[0]


def symbol(name: str) -> Any:
    """A function of the library, which must have loaded."""
    return getattr(_load()[1], name)


@functools.cache
def _load() -> tuple[Kernel, ctypes.CDLL | None]:
    # In a checkout the source folder is imported, while the library is in the installed copy.
    folders = [
        _FOLDER,
        *(pathlib.Path(entry, "jaxbertrand", "backend", "native") for entry in sys.path),
    ]
    fault = "the native one was not built; install again with a C++17 compiler (GCC or Clang)"
    for path in (folder / _FILE for folder in folders if (folder / _FILE).is_file()):
        try:
            library = ctypes.CDLL(str(path.resolve()))
            if _text(library, "jaxbertrand_source_hash") != _source_hash():
                fault = f"{path} was built from other source; install again"
                continue
            jax.devices("cpu")  # With the backend up, a refusal comes now and not in a later call.
            for target in _TARGETS:
                handler = getattr(library, target[target.index("jaxbertrand_") :])
                jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), "cpu")
        except (OSError, AttributeError, RuntimeError) as error:
            fault = f"{path} could not be loaded ({error})"
        else:
            instructions = _text(library, "jaxbertrand_instructions")
            return Kernel("native", f"it is built, and uses {instructions}"), library
    return Kernel("jax", fault), None


def _text(library: ctypes.CDLL, name: str) -> str:
    function = getattr(library, name)
    function.restype = ctypes.c_char_p
    return function().decode()


def _source_hash() -> str:
    sources = sorted([*_FOLDER.glob("*.cc"), *_FOLDER.glob("*.h")])
    hashes = (hashlib.sha256(path.read_bytes()).hexdigest() for path in sources)
    return hashlib.sha256("".join(hashes).encode()).hexdigest()
