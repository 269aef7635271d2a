"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from torchlm.basics.records import Iteration

_PATIENCE = 2.0  # seconds


@contextmanager
def progress_bar(progress: bool | None, total: int | None, unit: str) -> Iterator[Any]:
    """A tqdm bar, or None. With `progress=None` it appears only if the work proves long and someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield None
        return
    with tqdm(total=total, unit=unit, delay=0 if progress else _PATIENCE, leave=bool(progress)) as bar:
        yield bar


@contextmanager
def watching(
    progress: bool | None, callback: Callable[[Iteration], object] | None
) -> Iterator[Callable[[Iteration], object]]:
    """A function to call with each iteration: it moves the bar, and returns what the callback does."""
    with progress_bar(progress, None, "it") as bar:

        def watch(record: Iteration) -> object:
            if bar is not None:
                bar.set_postfix_str(f"cost={record.cost:.6g} mu={record.mu:.2g}", refresh=False)
                bar.update()
            return callback is not None and callback(record)

        yield watch
