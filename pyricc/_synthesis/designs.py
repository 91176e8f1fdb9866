"""The result of a synthesis."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._models import measures
from .._models.systems import System
from .._results.results import Result
from .._results.trace import Attempt
from .._vocabulary import ModelHeader
from .loops import Loop


class Design(tuple[System, System, float], Result):
    """A controller, its closed loop and their gamma, with a bound on what any controller can do.

    It is a tuple of three, and unpacks as ``K, CL, gamma``. Its `error_estimate` is the relative
    error of gamma as the norm that K reaches, and its `trace` has the attempts to measure that.
    How far gamma may be from the least is told by `lower_bound`.

    Parameters
    ----------
    parts : tuple
        K, CL and gamma.
    lower_bound : float or callable
        The bound, or what finds it on first use.

    Examples
    --------
    >>> design = pyricc.mixsyn((-1, 1, 1, 0), (-0.01, 1, 1, 0.5), 0.1)
    >>> design.lower_bound <= design.gamma <= 1.001 * design.lower_bound
    True
    """

    _bound: float | Callable[[], float]
    # The loop whose norm is gamma. A design that was stored, or made by a user, has none.
    _loop: Loop

    def __new__(
        cls, parts: tuple[System, System, float], lower_bound: float | Callable[[], float] = 0.0
    ) -> Design:
        design = super().__new__(cls, parts)
        design._bound = lower_bound
        return design

    @property
    def K(self) -> System:
        """The controller."""
        return self[0]

    @property
    def CL(self) -> System:
        """The closed loop."""
        return self[1]

    @property
    def gamma(self) -> float:
        """The norm that the controller reaches, measured."""
        return self[2]

    @functools.cached_property
    def lower_bound(self) -> float:
        """A level that no controller beats, or 0 where nothing can be shown."""
        return float(self._bound() if callable(self._bound) else self._bound)

    def _errors(self) -> float:
        if not hasattr(self, "_loop"):
            return np.nan
        return measures.measured(self._loop.model, self._loop.measure)[0].item(ModelHeader.ERROR)

    def _trace_of(self, k: int) -> tuple[Attempt, ...]:
        if not hasattr(self, "_loop"):
            return ()
        return measures.attempts(self._loop.model, self._loop.measure)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        state = {"error_estimate": self.error_estimate, "trace": self.trace}
        return type(self), (tuple(self), self.lower_bound), state

    def __repr__(self) -> str:
        A, D = (self.K[0], self.K[3]) if type(self.K) is tuple else (self.K.A, self.K.D)
        counts = zip((len(A), *np.shape(D)), ("state", "control", "measurement"), strict=True)
        sizes = ", ".join(f"{count} {what}{'s' * (count != 1)}" for count, what in counts)
        bound = "0: nothing shows how near gamma is to the least"
        if self.lower_bound:
            ratio = self.gamma / self.lower_bound
            gap = f"{ratio - 1:.2%} above" if ratio < 2 else f"{ratio:.3g} times"
            bound = f"{self.lower_bound:.6g}: gamma is at most {gap} the least"
        lines = {"K": sizes, "gamma": f"{self.gamma:.6g}", "lower_bound": bound}
        return "\n".join(["Design", *(f"  {name:13}{text}" for name, text in lines.items())])


def design_of(loop: Loop, K: System, CL: System, bound: float | Callable[[], float]) -> Design:
    design = Design((K, CL, loop.norm), bound)
    design._loop = loop
    return design
