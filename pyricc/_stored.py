"""What pickles call things.

A pickle must not name the module of a class, which may move. So each class that a result can hold
is found by its name in the package itself, through `_rebuilt`. Pickles of format 1 name private
modules that are gone; stand-ins for those are registered here, and read them.
"""

import copyreg
import sys
import types
from collections import namedtuple
from typing import Any, TypeVar

import numpy as np

from . import _errors, matlab
from ._design.compensators import Gains
from ._equations import lazy, riccati
from ._equations.flow import Flow
from ._equations.h_infinity import GameSolution
from ._inputs.request import Fields, Request
from ._results import couplings, periods
from ._results.history import Step, replay
from ._results.policies import ContinuousPolicy, TimeVaryingPolicy
from ._results.solution import Solution
from ._results.trace import Attempt
from ._synthesis.designs import Design
from .matlab._riccati import Info

_Class = TypeVar("_Class", bound=type)
_FirstFields = namedtuple(
    "_FirstFields",
    "n m discrete embedded has_s has_e has_g method refine balance anti marginal has_x0 "
    "has_selection max_iter history",
)


class _FirstRequest(namedtuple("_FirstRequest", "fields packed stack guesses tol")):
    """A request of format 1. It kept x0 or the selection apart, in `guesses`."""

    def migrated(self) -> Request:
        fields = Fields(**self.fields._asdict(), tol=self.tol)
        length = fields.changed(has_x0=False, has_selection=False).row_length
        guesses = np.broadcast_to(self.guesses, (len(self.packed), self.guesses.shape[1]))
        return Request(fields, np.hstack([self.packed[:, :length], guesses]), self.stack)

    def whole_state(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """That of the solution with this request, under the names that later formats have."""
        shown, (fields, packed, stack) = dict(attributes), self.migrated()
        del shown["_request"]
        state = {"format": 1, "fields": vars(fields), "packed": packed, "stack": stack}
        return state | {"records": shown.pop("_records"), "shown": shown}


def _replay(request: _FirstRequest, iterations: int) -> tuple[Step, ...]:
    return replay(request.migrated(), iterations)


def _from_first_module(name: str) -> Any:
    """All that those modules held is in the package under the same name, but for these."""
    if name.startswith("__"):
        raise AttributeError(name)
    changed = {"Request": _FirstRequest, "Fields": _FirstFields, "replay": _replay}
    return changed.get(name) or getattr(sys.modules[__package__], name)


_FIRST_MODULES = "_request _history _h_infinity _flow _lazy _compare _reproduce _reproduce.rows"
_STORED: list[Any] = [
    *(Solution, GameSolution, Step, Attempt, Flow, Gains),
    lazy.LazySolution,
    TimeVaryingPolicy,
    ContinuousPolicy,
    Design,
    *(periods.PeriodicSolution, periods.ContinuousPeriodicSolution),
    *(couplings.CoupledSolution, couplings.Equilibrium),
    *(_errors.InputError, _errors.NoSolutionError, _errors.ConvergenceError),
    *(_errors.UnsuitableMethodError, _errors.TooLargeError, _errors.AccuracyWarning),
]


def _rebuilt(name: str, is_called: bool, *arguments: Any) -> Any:
    kind = Info if name == "Info" else getattr(sys.modules[__package__], name)
    return kind(*arguments) if is_called else kind.__new__(kind, *arguments)


def _reduced(value: Any) -> tuple[Any, ...]:
    make, arguments, *rest = value.__reduce_ex__(2)
    is_called = make is type(value)
    return _rebuilt, (type(value).__name__, is_called, *arguments[not is_called :]), *rest


def stored_by_name(kind: _Class) -> _Class:
    """For a class that the package loads on demand."""
    copyreg.pickle(kind, _reduced)
    return kind


def register() -> None:
    package = sys.modules[__package__]
    for home, kind in [(matlab, Info), *((package, kind) for kind in _STORED)]:
        setattr(home, kind.__name__, kind)
        stored_by_name(kind)
    for function in (_rebuilt, lazy._take, riccati._solve_chunk):
        function.__module__ = package.__name__
        setattr(package, function.__name__, function)
    for name in _FIRST_MODULES.split():
        module = sys.modules[f"{__package__}.{name}"] = types.ModuleType(f"{__package__}.{name}")
        vars(module).update(__getattr__=_from_first_module)
