"""The rows of a comparison, and how the answers to one question are judged."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._results.solution import relative_distance
from ..._stored import stored_by_name

DIFFERS, AHEAD = "DIFFERS", "MORE ACCURATE THAN PYRICC"


@stored_by_name
class Comparison(NamedTuple):
    """One solver on one problem. Sizes are relative Frobenius norms, and None where there is none.

    `difference` is from pyricc's result, and `error` from the multiprecision one. `ok` is false on
    a row that is more accurate than pyricc's, and with `strict` on any that fails the gate.
    """

    problem: str
    solver: str
    difference: float | None = None
    residual: float | None = None
    error: float | None = None
    seconds: float | None = None
    note: str = ""
    ok: bool = True

    @property
    def status(self) -> str:
        """One of "passed", "differed" and "skipped"."""
        if self.note.startswith((DIFFERS, AHEAD)):
            return "differed"
        return "skipped" if self.difference is None and self.error is None else "passed"


class Answer(NamedTuple):
    """The value is None if there is none, and the note then says why."""

    value: Any = None
    seconds: float | None = None
    note: str = ""


class Gate(NamedTuple):
    strict: bool
    tol: float

    def failing(self, row: Comparison, why: str, fails: bool = True) -> Comparison:
        note = joined(f"{DIFFERS}: {why}", row.note)
        return row._replace(note=note, ok=not (self.strict and fails))


class Question(NamedTuple):
    """What is asked of pyricc and its peers. `promised` is the error that pyricc may have. If no
    answer is `exact`, a peer whose answer `is_right` still shows that pyricc should have one."""

    name: str
    ours: Answer
    exact: Answer
    promised: float
    residual: Callable[[Any], float | None] = lambda value: None
    is_right: Callable[[Any], bool] = lambda value: False


def judged(problem: str, asked: Question, peers: dict[str, Answer], gate: Gate) -> list[Comparison]:
    """pyricc's row, and one for each peer."""
    ours, exact, allowed = asked.ours.value, asked.exact.value, max(gate.tol, asked.promised)

    def row_of(solver: str, answer: Answer, other: Any) -> Comparison:
        value = answer.value
        residual = None if value is None else asked.residual(value)
        sizes = distance(value, other), residual, distance(value, exact)
        return Comparison(problem, solver, *sizes, answer.seconds, answer.note)

    own = row_of(asked.name, asked.ours, None)
    if ours is not None and exact is None:
        own = own._replace(note=joined(own.note, f"no error: {asked.exact.note}"))
    our_error = np.inf if ours is None else own.error or 0.0
    if exact is not None and our_error > allowed:
        own = gate.failing(own, "from the multiprecision result")
    rows = [own]
    for solver, answer in peers.items():
        row = row_of(solver, answer, ours)
        if row.error is not None and our_error > max(row.error, asked.promised):
            row = row._replace(note=AHEAD, ok=False)
        elif ours is None and answer.value is not None and asked.is_right(answer.value):
            row = gate.failing(row, "it has solved what pyricc has not")
        elif (row.difference or 0) > allowed:
            why = "and nothing tells who is right" if exact is None else "by its own error"
            row = gate.failing(row, f"from pyricc, {why}", fails=exact is None)
        rows.append(row)
    return rows


def joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def distance(value: Any, other: Any) -> float | None:
    if value is None or other is None:
        return None
    if np.shape(value) != np.shape(other) or not np.isfinite(value).all():
        return np.inf
    return relative_distance(np.atleast_2d(value), np.atleast_2d(other))


def timed(solver: Callable[[], Any]) -> Answer:
    """The best of a few runs. Bad input is the file's fault, and is left to the caller. pyricc's
    solutions come as a dict of their attributes, and are finite."""
    times: list[float] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while len(times) < 5 and sum(times) < 0.1:
            start = time.perf_counter()
            try:
                value = solver()
            except InputError:
                raise
            except (ArithmeticError, ValueError) as error:
                return Answer(note=f"failed: {' '.join(str(error).split()):.150}")
            times.append(time.perf_counter() - start)
    if not isinstance(value, dict) and not np.isfinite(value).all():
        return Answer(note="failed: the result is not finite")
    return Answer(value, min(times), "warned" if caught else "")
