"""From a caller's values to the records of the Fortran."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from .. import _core
from .._fortran.jobs import Job
from .arrays import Array
from .request import Fields, Request
from .signatures import MOST_PLANS, Signature

# What packing.c needs to pack a single problem and run its job, with no frame of Python.
Shortcut = tuple[Any, ...]


class Solver:
    """``run(values, *variant)`` gives the request, its records and the largest error.

    ``prepare(plan, *variant)`` gives the fields and the job. The variant, such as the time domain
    and the options, is told from others by identity.
    """

    def __init__(self, signature: Signature, prepare: Callable[..., tuple[Fields, Job]]) -> None:
        self.signature, self._prepare = signature, prepare
        self._shortcuts: dict[bytes, Shortcut] = {}
        self.run: Callable[..., tuple[Request, Array, float]] = partial(
            _core.solve, Request, self._shortcuts, signature.convert, self._run_in_full
        )

    def _run_in_full(
        self, given: list[Any], key: bytes, *variant: Any
    ) -> tuple[Request, Array, float]:
        plan, packed = self.signature.pack(tuple(given))
        fields, job = self._prepare(plan, *variant)
        if plan.count == 1 and job.is_quick and not (plan.is_large or plan.needs_adapting):
            if len(self._shortcuts) >= MOST_PLANS:
                self._shortcuts.clear()
            packing, running = (plan.copying, 1, plan.length), (job.task, job.request, job.width)
            # The key has the addresses of the variant, so that has to stay alive.
            self._shortcuts[key] = *packing, *running, fields, plan.stack, variant
        return Request(fields, packed, plan.stack), *job.run(packed)
