"""A progress bar for terminals. tqdm would be a third run-time dependency."""

import sys
from collections.abc import Collection, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")
_WIDTH = 30


def with_progress(items: Collection[_Item], label: str, wanted: bool) -> Iterator[_Item]:
    if not (wanted and sys.stderr.isatty()):
        yield from items
        return
    try:
        for done, item in enumerate(items):
            bar = "#" * (_WIDTH * done // len(items))
            print(
                f"\r{label} [{bar:{_WIDTH}}] {done}/{len(items)}",
                end="",
                file=sys.stderr,
                flush=True,
            )
            yield item
    finally:
        print("\r\033[K", end="", file=sys.stderr, flush=True)
