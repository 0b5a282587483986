"""Show that a long wait is work, and not a hang."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

PATIENCE = 2.0
"""The seconds before anything is shown."""

_stages: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("stages", default=None)


def is_watched() -> bool:
    """Whether a person sees the output, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def waiting(stage: str) -> Iterator[None]:
    """Show `stage` and the time so far, if the wait is long. An inner stage joins the line."""
    if (stages := _stages.get()) is not None:
        stages.append(stage)
        try:
            yield
        finally:
            stages.pop()
    elif is_watched():
        stages = [stage]
        done = threading.Event()
        ticker = threading.Thread(target=_tick, args=(stages, done), daemon=True)
        token = _stages.set(stages)
        ticker.start()
        try:
            yield
        finally:
            _stages.reset(token)
            done.set()
            ticker.join()
    else:
        yield


def _tick(stages: list[str], done: threading.Event) -> None:
    if done.wait(PATIENCE):
        return
    from tqdm import tqdm

    seconds = PATIENCE
    with tqdm(bar_format="{desc}", leave=False) as line:
        while not done.is_set():
            line.set_description_str(
                f"{': '.join(stages)} ({seconds:.0f} s; a first call compiles)"
            )
            done.wait(0.5)
            seconds += 0.5
