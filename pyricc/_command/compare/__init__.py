"""pyricc beside SLICOT."""

import dataclasses
import importlib.util
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import sparse
from ..._docstrings import documented
from ..._errors import InputError, listing
from ..._inputs.options import positive_tol
from ..._progress import with_progress
from ..files.choice import OF_LQR, Wishes
from ..files.formats import FileError, read_files
from ..files.problems import Problem, read_problem
from ..files.results import require_writable
from ..reference import load_reference
from . import questions, saved
from .built_in import built_in_problems
from .folders import Plant, Survey
from .rows import Answer, Comparison, Gate, joined, judged, timed
from .slicot import DRIVERS
from .stored import Stored, distance_from, fitted

Place = str | os.PathLike[str] | None
# pyricc's gain, and its X or Z, or None. Each further one is more accurate, and is found only if
# it is needed.
Ours = list[Callable[[], dict[str, Any] | None]]
# The sparse solver's residual, where a stored result differs from what its default gives.
_TIGHT = 1e-13


@documented
def compare(
    folder: Place = None,
    *,
    discrete: bool | None = None,
    recorded: bool = False,
    progress: bool = False,
    strict: bool = False,
    tol: float = 1e-9,
    save: Place = None,
    against: Place = None,
    all: bool = False,
) -> list[Comparison]:
    """Run pyricc and SLICOT's SB02MD, SB02OD and SG02AD on the same problems.

    Parameters
    ----------
    folder : path, optional
        Of problem files, with its subfolders. By default a built-in set is taken.
    discrete : bool, optional
        The time domain of all files.
    recorded : bool, optional
        Take SLICOT's recorded results for the built-in set, as is done without slycot.
    progress : bool, optional
        Show how far it has got, on stderr.
    strict : bool, optional
        Make ``ok`` false where a file cannot be read or has changed, nothing was compared, pyricc
        fails where a peer is right, or a stored X, K or Z differs from pyricc's or is skipped.
    tol : float, optional
        The relative distance beyond which two results differ.
    save : path, optional
        A file to store SLICOT's answers in.
    against : path, optional
        Such a file, whose answers take the place of slycot's.
    all : bool, optional
        Add SB03MD, SB03OD, AB13DD, AB13BD and AB09AD, where the plant allows them.

    Returns
    -------
    list of Comparison
        A row for each problem and solver, each stored result, and each file that is skipped.

    Raises
    ------
    $input_error

    Notes
    -----
    Errors are measured against a multiprecision result that shares no code with the solvers. That
    needs python-flint and at most 64 states, or else the error is None and the note says why.

    Examples
    --------
    >>> all(row.ok for row in pyricc.compare(recorded=True))
    True
    """
    run = Run(Gate(bool(strict), positive_tol(tol)), discrete, Wishes(), bool(all), progress)
    return run.compared(folder, recorded, save, against)


@dataclasses.dataclass
class Run:
    """`known` has the answers that stand in for slycot, and `entries` gets any to be saved."""

    gate: Gate
    discrete: bool | None
    wishes: Wishes
    has_all: bool
    progress: bool
    known: dict[str, tuple[str, dict[str, Answer]]] | None = None
    entries: dict[str, Any] | None = None
    # Of the X and K of the plants so far.
    shapes: set[tuple[int, ...]] = dataclasses.field(default_factory=set)

    def compared(
        self, folder: Place, recorded: bool, save: Place, against: Place
    ) -> list[Comparison]:
        recorded = recorded or importlib.util.find_spec("slycot") is None
        survey = None if folder is None else Survey(Path(folder), self.wishes)
        if save is not None:
            if recorded or against is not None:
                raise InputError("saving needs slycot's own answers, not recorded or saved ones")
            require_writable(Path(save), (), survey.inputs if survey else [])
            self.entries = {}
        if against is not None:
            self.known = saved.load(Path(against))
        elif recorded and survey:
            raise InputError(
                "a folder needs the package slycot, or answers that were saved with it (--against)"
            )
        if survey:
            rows = [*self._of_folder(survey)]
        else:
            rows = [*self._of_built_in(recorded and against is None)]
        for name in sorted({*(self.known or ())} - {row.problem for row in rows}):
            rows.append(self.gate.failing(Comparison(name, ""), "it was saved, but is not there"))
        if self.gate.strict and not any(row.difference is not None for row in rows):
            rows.append(Comparison("", "", note="nothing was compared", ok=False))
        if save is not None:
            if not self.entries:
                raise FileError("it is not written, since no problem could be read", Path(save))
            saved.save(Path(save), self.entries)
        return rows

    def _of_built_in(self, recorded: bool) -> Iterator[Comparison]:
        record, problems = load_reference("slicot", "results"), built_in_problems()
        if recorded:
            note = f"recorded with slycot {record['slycot']}"
            self.known = {
                name: (saved.fingerprint(problem), saved.answers_of(record["problems"][name], note))
                for name, problem in problems.items()
            }
        for name, problem in with_progress(problems.items(), "compare", self.progress):
            exact = Answer(np.array(record["problems"][name]["exact"]))
            yield from self._of_dense(name, problem, exact)[0]

    def _of_folder(self, survey: Survey) -> Iterator[Comparison]:
        for name in with_progress(sorted(survey.plants), "compare", self.progress):
            plant = survey.plants[name]
            try:
                yield from self._of_plant(name, plant)
            except InputError as error:
                place = f"{error.path.name}: " if isinstance(error, FileError) else ""
                yield self._skipped(
                    name, "", f"unreadable: {place * (len(plant.paths) > 1)}{error}"
                )
                for each in plant.stored:
                    why = f"skipped: the plant of {each.name} in {each.file} is unreadable"
                    yield self._skipped(name, f"stored {each.role}", why)
        for name, (why, hides, shapes) in sorted(survey.skips.items()):
            if not hides and self.shapes.intersection(shapes):
                why, hides = f"{why}, but has the size of an X or a K; rename or --ignore it", True
            yield self._skipped(name, "", why, hides)
        for name in survey.saved:
            yield Comparison("", "", note=f"{name} holds saved answers")

    def _skipped(self, name: str, solver: str, why: str, hides_results: bool = True) -> Comparison:
        return Comparison(name, solver, note=why, ok=not (self.gate.strict and hides_results))

    def _of_plant(self, name: str, plant: Plant) -> list[Comparison]:
        problem = read_problem(plant.paths, self.discrete, self.wishes, with_others=True)
        *leading, n, m = problem.matrices["B"].shape
        stack = tuple(leading)
        self.shapes |= {(n, n), (m, n), (m * n,)}
        results, unfit = [], []
        stored = _results_of(problem, plant, self.wishes)
        for each in stored:
            is_meant = each.is_sure or problem.names["A"].rpartition(".")[2] == "a"
            try:
                if each.role == "Z" and not is_meant:
                    raise InputError("only a capital Z is taken for a factor")
                results.append((each, fitted(each, stack, n, m)))
            except InputError as error:
                why = f"skipped {each.name} in {each.file}: {error}{each.way_out * is_meant}"
                unfit.append(self._skipped(name, f"stored {each.role}", why, is_meant))
        rows = []
        for index in np.ndindex(stack):
            member = f"{name}{list(index) or ''}"
            own, ours = (
                self._of_sparse(name, problem)
                if problem.is_sparse
                else self._of_dense(member, problem.member(index))
            )
            rows += own + [self._of_stored(member, each, M[index], ours) for each, M in results]
        unused = [key for key, _ in problem.unused if key not in [each.name for each in stored]]
        notes = [rows[0].note, "Q = C'C" * (problem.outputs is not None), *problem.warnings]
        notes += [f"not used: {listing(unused, 8)}"] if unused else []
        return [rows[0]._replace(note=joined(*notes)), *rows[1:], *unfit]

    def _of_stored(self, name: str, stored: Stored, value: Any, ours: Ours) -> Comparison:
        row = Comparison(name, f"stored {stored.role}", note=f"{stored.name} in {stored.file}")
        for found in ours:
            if solution := found():
                row = row._replace(difference=distance_from(solution, stored.role, value))
                if row.difference is not None and row.difference <= self.gate.tol:
                    return row
        lack = ", which it has not found" * (row.difference is None)
        return self.gate.failing(row, f"from pyricc's {stored.role}{lack}")

    def _saved_for(
        self, name: str, problem: Problem
    ) -> tuple[dict[str, Answer] | None, list[Comparison]]:
        """The answers that stand in for slycot, and a row if they are out of date."""
        if self.known is None:
            return None, []
        fingerprint, known = self.known.get(name, (None, {}))
        if fingerprint in (None, saved.fingerprint(problem)):
            return known, []
        why = "the problem has changed since its answers were saved"
        return {}, [self.gate.failing(Comparison(name, ""), why)]

    def _of_dense(
        self, name: str, problem: Problem, exact: Answer | None = None
    ) -> tuple[list[Comparison], Ours]:
        asked, peers, solution = questions.riccati(problem, exact)
        answers: dict[str, Answer] = {}
        known, rows = self._saved_for(name, problem)
        others = questions.of_the_plant(problem) if self.has_all else ()
        for question, calls in [(asked, peers), *others]:
            own = {solver: _answer(solver, call, known) for solver, call in calls.items()}
            answers |= own
            if question is None:
                rows += [Comparison(name, solver, note=each.note) for solver, each in own.items()]
            else:
                rows += judged(name, question, own, self.gate)
        if self.entries is not None:
            self.entries[name] = saved.entry_of(problem, answers)
        return rows, [lambda: solution]

    def _of_sparse(self, name: str, problem: Problem) -> tuple[list[Comparison], Ours]:
        solver = partial(sparse.dare if problem.discrete else sparse.care, **problem.matrices)

        def solved(**options: Any) -> Answer:
            return timed(lambda: vars(solver(**options)))

        (first, seconds, note), rows = solved(), self._saved_for(name, problem)[1]
        residual = first and first["residual"]
        rows.append(Comparison(name, "pyricc", None, residual, None, seconds, note))
        rows += [
            Comparison(name, peer, note="not applicable: large and sparse") for peer in DRIVERS
        ]
        if self.known is not None and name not in self.known:
            rows.append(Comparison(name, "", note="it was not saved, so a change would not show"))
        if self.entries is not None:
            self.entries[name] = saved.entry_of(problem, {})
        return rows, [lambda: first, cache(lambda: solved(tol=_TIGHT).value)]


def _results_of(problem: Problem, plant: Plant, wishes: Wishes) -> list[Stored]:
    """Without what is part of the problem, and with the S of [K, S, E] = lqr(...) as an X."""
    stored = [each for each in plant.stored if each.name not in problem.names.values()]
    for name, reason in problem.unused:
        if reason == OF_LQR and name[-1] in "Ss":
            value = read_files(plant.paths, wishes)[name]
            stored.append(Stored("X", name, listing([path.name for path in plant.paths]), value))
    return stored


def _answer(solver: str, call: Any, known: dict[str, Answer] | None) -> Answer:
    if isinstance(call, str):
        return Answer(note=f"not applicable: {call}")
    if known is None:
        return timed(call)
    return known.get(solver, Answer(note="it has no saved answer"))
