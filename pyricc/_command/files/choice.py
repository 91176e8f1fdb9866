"""The rule by which variables are taken for the matrices of the equation.

A variable is taken if it has the name and the shape. Each of these is a doubt about it: a name in
another letter case, a scalar where a matrix is meant, the look of an earlier solution, and a weight
without its partner among variables that are no part of the problem. What is taken with a doubt, in
place of a default, gets a warning. An E or a cross term is left out if there are two doubts, or if
it is what lqr returns.
"""

import shlex
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._errors import InputError, listing
from ..._inputs import arrays
from .common import STRUCT, Readings, Table, Unreadable, Variables

# The names of each role, the more trusted first, and the letters of its rows and columns.
ROLES = {
    "A": (("A",), "nn"),
    "B": (("B",), "nm"),
    "C": (("C",), "pn"),
    "Q": (("Q",), "nn"),
    "R": (("R",), "mm"),
    "S": (("N", "S"), "nm"),
    "E": (("E",), "nn"),
    "X": (("X",), "nn"),
    "K": (("K",), "mn"),
    "Z": (("Z",), "nr"),
    "D": (("D",), "pm"),
    "Ts": (("Ts",), "11"),
    "equation": (("equation",), "11"),
    "marginal": (("marginal",), "11"),
}
_SPELLINGS = {name.lower() for names, _ in ROLES.values() for name in names}
# What a scalar must be to change nothing.
_NEUTRAL = {"R": 1, "S": 0, "E": 1, "Ts": 0, "marginal": 0}
_TAKE_NUMBERS = "Q", "R", "S", "E", "Ts"
OF_LQR = "an output of lqr"
_OTHER_CASE, _SCALAR = "its name is in another letter case", "it is a scalar, not a matrix"


class Wishes(NamedTuple):
    """The options of these names. `use` is by role, with "" for the struct of the model. If they
    are for many problems, one that lacks a variable to ignore is not at fault."""

    use: Mapping[str, str] = {}
    ignore: tuple[str, ...] = ()
    separator: str | None = None
    for_many: bool = False

    def wants(self, name: str) -> bool:
        return name.rpartition(".")[2].lower() in _SPELLINGS or name in self.use.values()

    def ignores(self, name: str) -> bool:
        return any(f"{name}.".startswith(f"{ignored}.") for ignored in self.ignore)


class Candidate(NamedTuple):
    name: str
    value: Any
    doubts: tuple[str, ...] = ()


class Choice:
    """`taken` has a candidate by role, and `reasons` says by name why others were left out."""

    def __init__(self, variables: Variables, wishes: Wishes) -> None:
        for role, name in wishes.use.items():
            if role in _TAKE_NUMBERS and name not in variables and as_number(name) is not None:
                variables = variables | {name: np.array(as_number(name))}
        for name in (*wishes.use.values(), *(() if wishes.for_many else wishes.ignore)):
            if name not in variables:
                raise InputError(f"there is no variable {name}{_only(variables)}")
        self.variables, self.wishes = dict(variables), wishes
        self.taken: dict[str, Candidate] = {}
        self.reasons: dict[str, str] = {}
        self.warnings: list[str] = []
        self.sizes = {"1": 1}
        self._is_lower_case = False
        # The struct of the model, and those around it.
        parts = home.split(".") if (home := self._find_model()) else []
        self._places = tuple(".".join(parts[:k]) for k in range(len(parts), -1, -1))
        self._take_model()

    def take(
        self,
        role: str,
        has_default: bool = True,
        vet: Callable[[Candidate], Candidate | None] = lambda candidate: candidate,
    ) -> Any:
        """The value for this role, or None. `vet` may add a doubt to a candidate, or reject it."""
        if name := self.wishes.use.get(role):
            self.taken[role] = Candidate(name, self._fitted(role, name))
            return self.taken[role].value
        found = [kept for each in self._candidates(role) if (kept := vet(each))]
        if not found:
            return None
        best, *rivals = sorted(found, key=lambda candidate: len(candidate.doubts))
        doubts = list(best.doubts) if has_default else []
        doubts += [
            f"{rival.name} differs from it and could be meant as well"
            for rival in rivals
            if len(rival.doubts) == len(best.doubts) and not are_equal(best.value, rival.value)
        ]
        if doubts:
            self.warnings.append(
                f"{best.name} is taken for {describe_role(role)}, but {listing(doubts)}. Pass "
                f"{use(role, best.name)} if that is right, and --ignore {shlex.quote(best.name)} "
                "if it is not"
            )
        self.taken[role] = best
        return best.value

    def leave_out(self, name: str, reason: str, role: str | None = None) -> None:
        """With a `role`, the user is warned, and told how to have it taken for that."""
        self.reasons[name] = reason
        if role:
            self.warnings.append(
                f"{name} is not taken for {describe_role(role)}: {reason}. Pass --ignore "
                f"{shlex.quote(name)} if that is right, and {use(role, name)} if it is not"
            )

    def unused(self) -> list[str]:
        """A struct stands for its fields, unless one of them is used."""
        used = [candidate.name for candidate in self.taken.values()]
        opened = {name[:k] for name in used for k, letter in enumerate(name) if letter == "."}
        return [
            name
            for name in self.variables
            if name not in (*used, *opened) and _place(name) in ("", *opened)
        ]

    def vet_weight(self, partner: str, weight: Candidate) -> Candidate:
        """Alone, R may be a resistance, and a scalar Q a charge or a flow."""
        unrelated = [
            name
            for name, value in self.variables.items()
            if not (self.wishes.wants(name) or self.wishes.ignores(name) or value is STRUCT)
        ]
        is_plain = np.prod(weight.value.shape) == 1 and (weight.value == 1).all() and partner == "Q"
        may_be_other = partner == "Q" or np.prod(weight.value.shape) == 1
        if unrelated and may_be_other and not (is_plain or self._named(partner)):
            doubt = f"there is no {partner} beside it, only others such as {unrelated[0]}"
            return weight._replace(doubts=(*weight.doubts, doubt))
        return weight

    def missing(self, what: str, role: str) -> InputError:
        message = f"there is no variable {what}{_only(self.variables)}"
        unread = [
            (name, value)
            for name, value in self.variables.items()
            if isinstance(value, Unreadable) and value != STRUCT and role == "A"
        ]
        if unread:
            # Models have advice of their own.
            name, value = min(unread, key=lambda each: each[1].advice == STRUCT.advice)
            return InputError(f"{message}. {name} is {value.what}; {value.advice}")
        number = ", or --use Q=1 for the identity" if role == "Q" else ""
        return InputError(f"{message}. Add a file that has it, or pass {use(role, 'NAME')}{number}")

    def skipped(self) -> Iterator[str]:
        """What was not read of the tables that are used. It warns where that is unusual."""
        for name, value, _ in self.taken.values():
            given = self.variables[name]
            for table in given if isinstance(given, Readings) else [given]:
                if isinstance(table, Table) and table.size == value.size and table.skipped:
                    yield f"{listing([*table.skipped], 8)} of {name}"
                    if table.has_inner_labels:
                        self.warnings.append(
                            f"{name} has a column of text that is not its first. That is skipped, "
                            "and the others are read in their order; remove it if that is right"
                        )
                    break

    def _find_model(self) -> str:
        """The struct that has A and B, or "" for the top level."""
        named = self.variables.get(self.wishes.use.get("", ""))
        if isinstance(named, Unreadable) and named != STRUCT:
            raise InputError(f"{self.wishes.use['']} is {named.what}; {named.advice}")
        if "" in self.wishes.use or "A" in self.wishes.use:
            return self.wishes.use.get("") or _place(self.wishes.use["A"])
        places = dict.fromkeys(map(_place, self.variables))
        models = [place for place in places if all(self._named(role, place) for role in "AB")]
        # Scalars named a and b do not hide a model in a struct.
        if "" in models and (len(models) == 1 or self._largest(self._named("A", "")) > 1):
            return ""
        structs = [place for place in models if place]
        if len(structs) > 1:
            raise InputError(
                f"{listing(structs)} each hold a model; pass --use {shlex.quote(structs[0])} or "
                "the name of another"
            )
        return structs[0] if structs else ""

    def _take_model(self) -> None:
        names = {role: self._named(role) for role in "AB"}
        if absent := [role for role in "AB" if not names[role]]:
            has_weight = any(self._named(role) for role in "QC")
            wanted = absent if has_weight else [*absent, "Q (or C)"]
            raise self.missing(listing(wanted).replace(" and ", " or "), absent[0])
        # A scalar A, such as an area, does not hide a matrix a.
        name = next((name for name in names["A"] if self._largest([name]) > 1), names["A"][0])
        self._turn_stacks(name)
        A = self._fitted("A", name)
        self.taken["A"], self.sizes["n"] = Candidate(name, A), A.shape[-1]
        self._is_lower_case = all(_field(n).islower() for n in (name, names["B"][0]))
        self._settle_inputs(names["B"][0])
        if (B := self.take("B", has_default=False)) is None:
            B = self._fitted("B", names["B"][0])
        self.sizes["m"] = B.shape[-1]

    def _turn_stacks(self, name: str) -> None:
        """Into the other convention, if only that makes A square."""
        shape: tuple[int, ...] = getattr(self.variables[name], "shape", ())
        if len(shape) == 3 and shape[1] != shape[2]:
            source, target = (2, 0) if shape[0] == shape[1] else (0, 2)
            for other, value in self.variables.items():
                if getattr(value, "ndim", 0) == 3 and shape[0] in shape[1:]:
                    self.variables[other] = np.moveaxis(value, source, target)

    def _settle_inputs(self, name: str) -> None:
        """B is the one matrix whose shape cannot tell decimal commas from separators."""
        readings = self.variables[name]
        if not isinstance(readings, Readings) or len(self._fits("B", readings)) < 2:
            return
        order = self._largest(self._named("R"))
        likelier = readings.likelier
        wide = max(readings, key=lambda matrix: matrix.shape[1])
        self.variables[name] = wide if order == wide.shape[1] else likelier
        if order not in (wide.shape[1], likelier.shape[1]):
            self.warnings.append(
                f"{name} is read as {arrays.describe(likelier.shape)}, but its commas may be "
                "decimal or may part columns. Pass --separator ';' for the first, and "
                "--separator , for the second"
            )

    def _candidates(self, role: str) -> list[Candidate]:
        assigned = [name for other, name in self.wishes.use.items() if other != "B"]
        faults, found = [], []
        for name in [name for name in self._named(role) if name not in assigned]:
            is_spelled = _field(name) in ROLES[role][0] or role == "B"
            try:
                value = self._fitted(role, name)
            except InputError as error:
                if self._is_output(role, name):
                    self.leave_out(name, OF_LQR)
                # A D of the wrong shape is something else.
                elif is_spelled and role != "D":
                    faults.append(error if role == "B" else _with_way_out(error, name))
                continue
            is_spelled |= self._is_lower_case and role != "Ts"
            doubts: tuple[str, ...] = () if is_spelled else (_OTHER_CASE,)
            sizes = [self.sizes.get(letter, 1) for letter in ROLES[role][1]]
            doubts += (_SCALAR,) if value.ndim == 0 and sizes != [1, 1] else ()
            if value.dtype.kind != "U" and value.shape in ((), (1, 1), (0, 0)):
                doubts = () if (arrays.dense(value) == _NEUTRAL.get(role)).all() else doubts
            if role in ("E", "S") and len(doubts) > 1:
                self.leave_out(name, "a scalar, and in another letter case")
            else:
                found.append(Candidate(name, value, doubts))
        if faults and all(candidate.doubts for candidate in found):
            raise faults[0]
        return found

    def _fitted(self, role: str, name: str) -> Any:
        """The variable as a matrix or a stack for this role, or a scalar that stands for one."""
        value = self.variables[name]
        if isinstance(value, Readings):
            fits = self._fits(role, value)
            if not fits and isinstance(value.other, InputError):
                raise InputError(f"{name}: {value.other}")
            value = (fits or value)[0]
        return self._shaped(role, name, value)

    def _fits(self, role: str, readings: Readings) -> list[Any]:
        fits = []
        for reading in readings:
            try:
                self._shaped(role, "", reading)
            except InputError:
                continue
            fits.append(reading)
        return fits

    def _shaped(self, role: str, name: str, value: Any) -> Any:
        if isinstance(value, InputError):
            raise value
        if isinstance(value, Unreadable):
            raise InputError(f"{name} is {value.what}; {value.advice}")
        letters = ROLES[role][1]
        if letters == "11":
            if np.prod(value.shape) > 1:
                raise InputError(f"{name} must be one value, not {arrays.describe(value.shape)}")
            return arrays.dense(value).reshape(() if np.prod(value.shape) else (0, 0))
        value = arrays.as_array(name, value)
        if role == "A":
            return _as_matrix(value, arrays.square_shape(name, value.shape))
        rows, columns = (self.sizes.get(letter) for letter in letters)
        if value.shape in arrays.EMPTY and role in ("B", "R", "S", "E"):
            return np.zeros((rows or 0, 0) if role == "B" else (0, 0))
        if value.shape in ((), (1, 1)) and role in ("Q", "R", "S", "E", "D"):
            return arrays.dense(value).reshape(())
        # A flat array becomes a row in a .mat file, and a column in a table.
        shape = value.shape
        if len(shape) == 2 and 1 in shape and (rows or shape[0], columns or shape[1]) != shape:
            shape = (shape[0] * shape[1],)
        model = [self.taken[key] for key in "AB" if key in self.taken]
        why = " and ".join(f"the {arrays.describe(c.value.shape[-2:])} {c.name}" for c in model)
        shape = arrays.fitting_shape(name, shape, rows, columns, f"to match {why}")
        return _as_matrix(value, shape)

    def _is_output(self, role: str, name: str) -> bool:
        """Whether it has the shape of the S or the poles of [K, S, E] = lqr(...)."""
        n, shape = self.sizes["n"], getattr(self.variables[name], "shape", None)
        if role == "E":
            if shape not in ((n,), (n, 1), (1, n)) or self.variables[name].dtype.kind not in "fc":
                return False
            poles = arrays.dense(self.variables[name])
            return bool((poles.real < 0).all() or (abs(poles) < 1).all())
        return _field(name) in ("S", "s") and shape is not None and shape[-2:] == (n, n)

    def _named(self, role: str, *places: str) -> list[str]:
        """The variables with this role's name, the most trusted first."""
        if role in self.wishes.use:
            return [self.wishes.use[role]]
        places, spellings = places or self._places, ROLES[role][0]
        lowered = [spelling.lower() for spelling in spellings]
        found = [
            name
            for name in self.variables
            if _field(name).lower() in lowered
            if _place(name) in places and not self.wishes.ignores(name)
        ]
        return sorted(
            found,
            key=lambda name: (
                _field(name) not in spellings,
                places.index(_place(name)),
                lowered.index(_field(name).lower()),
            ),
        )

    def _largest(self, names: list[str]) -> int:
        """The most rows that one of these variables has."""
        values = [self.variables[name] for name in names]
        values = [value.likelier if isinstance(value, Readings) else value for value in values]
        shapes: list[tuple[int, ...]] = [getattr(value, "shape", ()) for value in values]
        return max((shape[-2] if len(shape) > 1 else 1 for shape in shapes), default=0)


def _only(variables: Variables) -> str:
    names = [name for name in variables if not _place(name)]
    return f", only {listing(names, 8)}" if names else ""


def are_equal(first: Any, second: Any) -> bool:
    if any(map(scipy.sparse.issparse, (first, second))):
        shapes = [getattr(value, "shape", None) for value in (first, second)]
        return shapes[0] == shapes[1] and not (first != second).sum()
    return isinstance(first, np.ndarray) and np.array_equal(first, np.asarray(second, object))


def as_number(text: str) -> Any:
    """A number, or the diagonal matrix of several with commas between them, or else None."""
    try:
        return np.diag([*map(float, text.split(","))]) if "," in text else float(text)
    except ValueError:
        return None


def describe_role(role: str) -> str:
    return {"S": "the cross term", "Ts": "the sample time Ts"}.get(role, role)


def use(role: str, name: str) -> str:
    return f"--use {shlex.quote(f'{role}={name}')}"


def _with_way_out(error: InputError, name: str) -> InputError:
    return InputError(f"{error}. If it is something else, pass --ignore {shlex.quote(name)}")


def _as_matrix(value: Any, shape: tuple[int, int]) -> Any:
    return value if value.shape[-2:] == shape else value.reshape(shape)


def _place(name: str) -> str:
    return name.rpartition(".")[0]


def _field(name: str) -> str:
    return name.rpartition(".")[2]
