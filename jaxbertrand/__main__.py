"""`python -m jaxbertrand`, which is also installed as `jaxbertrand`."""

import gc
import sys
from collections.abc import Sequence

from jaxbertrand.commands import demo, merger, pipes


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, or else the demo, and return the exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    return merger.main(arguments[1:]) if list(arguments[:1]) == ["merger"] else demo.main(arguments)


def run() -> None:
    """The installed command. Python would spend a fifth of its time looking for garbage."""
    gc.freeze()
    gc.set_threshold(100_000)
    code = 0
    with pipes.ending_quietly():
        code = main()
    gc.freeze()
    sys.exit(code)


if __name__ == "__main__":
    run()
