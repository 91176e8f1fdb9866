"""Makes a Riccati problem of the variables in some files."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._errors import InputError
from ..._fortran.limits import WORK_PER_ENTRY, require_room
from ..._inputs import arrays
from ..._inputs.request import NAMES, request_for, riccati_signature
from ..._results.evidence import is_semidefinite
from ..._results.solution import relative_residual
from .choice import OF_LQR, Candidate, Choice, Wishes, as_number, use
from .formats import read_files

# Above this order, a sparse model whose cost is C'C is solved for a thin factor of X.
_LARGEST_DENSE = 2000
# An S with no larger a relative residual solves the equation, even if it was saved in single.
_SOLVES = 1e-6


class Problem(NamedTuple):
    """`matrices` are the keyword arguments of care or dare, or with C for Q those of their sparse
    twins. `names` has, by role, the variables that were used, and `unused` the others with the
    reason if there is one. `outputs` is C, if Q was made of it. `skipped` has what was left out
    of tables. `others` has the C and D that the files hold, if they were asked for."""

    matrices: dict[str, Any]
    names: dict[str, str]
    discrete: bool
    marginal: bool = False
    others: Mapping[str, Any] = {}
    unused: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    outputs: Any = None
    skipped: tuple[str, ...] = ()

    @property
    def is_sparse(self) -> bool:
        return "Q" not in self.matrices

    def member(self, index: tuple[int, ...]) -> "Problem":
        """Of a stack."""
        stack = self.matrices["A"].shape[:-2]
        others = {k: M[index] if M.shape[:-2] == stack else M for k, M in self.others.items()}
        matrices = {k: M[index] for k, M in self.matrices.items()}
        return self._replace(matrices=matrices, others=others)

    @property
    def labels(self) -> tuple[str, ...]:
        """What messages call the matrices of NAMES."""
        names = {role: name for role, name in self.names.items() if as_number(name) is None}
        return tuple(names.get(role, role) for role in NAMES)


def read_problem(
    paths: Sequence[Path],
    discrete: bool | None,
    wishes: Wishes,
    *,
    with_others: bool = False,
    must_be_dense: bool = False,
) -> Problem:
    """Any fault of the files is an InputError. Its message does not name them."""
    choice = Choice(read_files(paths, wishes), wishes)
    given = {role: choice.taken[role].value for role in "AB"}
    C = _take_weights(choice, given)
    discrete = _is_discrete(choice) if discrete is None else discrete
    _take_extras(choice, given)
    _point_out_others(choice, discrete)
    marginal = bool(np.any(choice.take("marginal", has_default=False) == 1))
    others = _take_others(choice, C) if with_others else {}
    skipped = tuple(choice.skipped())
    problem = Problem(
        given,
        {role: candidate.name for role, candidate in choice.taken.items()},
        discrete,
        marginal,
        others,
        tuple((name, choice.reasons.get(name, "")) for name in choice.unused()),
        tuple(choice.warnings),
        C,
        skipped,
    )
    n = choice.sizes["n"]
    is_large = scipy.sparse.issparse(given["A"]) and n > _LARGEST_DENSE
    is_single = all(matrix.ndim < 3 for matrix in (*given.values(), C) if matrix is not None)
    if is_large and is_single and C is not None and "S" not in given and not must_be_dense:
        if "E" in given and given["E"].ndim == 0:
            given["E"] = given["E"] * scipy.sparse.eye_array(n)
        return problem._replace(matrices=given | {"C": C})
    advice = ". The sparse solver needs C, and no Q, cross term, --method or --marginal"
    advice += f": pass --ignore {problem.names['Q']}" if "Q" in problem.names else ""
    what = f"solving with the {n}x{n} matrix {problem.names['A']}"
    require_room(what, WORK_PER_ENTRY * n * n, n * n, advice if is_large else "")
    return problem._replace(matrices=_spelled_out(problem.labels, given, C))


def _spelled_out(labels: tuple[str, ...], given: dict[str, Any], C: Any) -> dict[str, Any]:
    """Dense, finite, and with no scalar for a matrix."""
    if C is not None:
        arrays.require_finite("C", C := arrays.in_double(C))
        with np.errstate(all="ignore"):
            given = given | {"Q": arrays.hermitian(arrays.adjoint(C) @ C)}
    signature = riccati_signature(labels, expands_scalars=True, stacks=True)
    plan, packed = signature.pack(tuple(map(given.get, NAMES)))
    if not plan.count:
        raise InputError("the stack of problems is empty")
    matrices = plan.unpacked(packed.reshape(*plan.stack, plan.length))
    return {NAMES[k]: matrix for k, matrix in matrices.items()}


def _take_weights(choice: Choice, given: dict[str, Any]) -> Any:
    """Q and R. Returns C if that stands in for Q."""
    has_c = any(name.rpartition(".")[2] in ("C", "c") for name in choice.variables)
    given |= _if_any("Q", choice.take("Q", has_c, partial(choice.vet_weight, "R")))
    C = None if "Q" in given else choice.take("C", has_default=False)
    if "Q" not in given and C is None:
        raise choice.missing("Q, nor a C for Q = C'C", "Q")
    given |= _if_any("R", choice.take("R", vet=partial(choice.vet_weight, "Q")))
    return C


def _take_others(choice: Choice, C: Any) -> dict[str, Any]:
    """The outputs of the plant, each as a matrix or a stack."""
    found: dict[str, Any] = {}
    for role in "CD" if choice.sizes["n"] <= _LARGEST_DENSE else "":
        try:
            value = C if role == "C" and C is not None else choice.take(role, has_default=False)
        except InputError:
            # The equation does not need this C, which may be a capacitance.
            if role in choice.wishes.use:
                raise
            continue
        if value is not None and value.size and (role == "C" or "C" in found):
            found[role] = arrays.in_double(value)
    if "D" in found and found["D"].ndim == 0:
        found["D"] = np.full((found["C"].shape[-2], choice.sizes["m"]), found["D"])
    return found


def _take_extras(choice: Choice, given: dict[str, Any]) -> None:
    """The cross term and E, which the outputs of lqr are easily mistaken for."""
    cross = choice.take("S", vet=partial(_vet_cross_term, choice, given))
    # With one state, the pole that lqr returns has the shape of E.
    is_pole = choice.sizes["n"] == 1 and OF_LQR in choice.reasons.values()

    def vet(E: Candidate) -> Candidate | None:
        if is_pole:
            choice.leave_out(E.name, "it may be an output of lqr", "E")
        return None if is_pole else E

    given |= _if_any("S", cross) | _if_any("E", choice.take("E", vet=vet))


def _vet_cross_term(choice: Choice, given: dict[str, Any], S: Candidate) -> Candidate | None:
    n, m = choice.sizes["n"], choice.sizes["m"]
    may_be_output = n == m and S.name[-1] in "Ss" and (S.value.ndim > 0 or n == 1)
    if not (S.doubts or may_be_output) or n > _LARGEST_DENSE or S.value.shape == (0, 0):
        return S
    C = choice.taken["C"].value if "C" in choice.taken else None
    labels = tuple(choice.taken[role].name if role in choice.taken else role for role in NAMES)
    stack = _spelled_out(labels, given | {"S": S.value}, C)
    data = {role: M.reshape(-1, *M.shape[-2:])[0] for role, M in stack.items() if M.size}
    if len(data) < len(stack) or not all(np.isfinite(M).all() for M in data.values()):
        return S
    X = data.pop("S")
    if may_be_output and X.any() and np.allclose(X, arrays.adjoint(X), 1e-4, 0):
        if any(_solves(discrete, data, X) for discrete in (False, True)):
            choice.leave_out(S.name, OF_LQR)
            return None
        if is_semidefinite(X) and (n > 1 or "K" in choice.variables):
            S = S._replace(doubts=(*S.doubts, "it looks like a solution that lqr has returned"))
    cost = np.block([[data["Q"], X], [arrays.adjoint(X), data["R"]]])
    if S.doubts and is_semidefinite(data["R"]) and not is_semidefinite(cost):
        choice.leave_out(S.name, f"{S.doubts[-1]}, and it would let the cost be negative", "S")
        return None
    return S


def _solves(discrete: bool, data: dict[str, Any], X: Any) -> bool:
    request = request_for(discrete, (*map(data.get, NAMES[:-1]), X))
    X = arrays.hermitian(X)
    return relative_residual(request, arrays.embed(X) if request.fields.embedded else X) <= _SOLVES


def _is_discrete(choice: Choice) -> bool:
    step = choice.take("Ts")
    if step is not None and step.size:
        if not (step.dtype.kind in "biuf" and (step >= 0 or step == -1)):
            name = choice.taken["Ts"].name
            raise InputError(f"{name} must be 0, a sample time or -1, not {step.item()!r:.40}")
        return bool(step != 0)
    equation = choice.take("equation", has_default=False)
    if equation is None or not equation.size or equation.item() not in ("care", "dare"):
        raise InputError("there is no Ts to tell the time domain; pass --continuous or --discrete")
    return bool(equation.item() == "dare")


def _point_out_others(choice: Choice, discrete: bool) -> None:
    """Warn of variables that were likely meant, though the rule does not take them."""
    wishes = choice.wishes
    free = [name for name in choice.variables if not wishes.ignores(name)]
    for suffix in ("d", "_d") if discrete and "A" not in wishes.use else ():
        A, B = (choice.taken[role].name + suffix for role in "AB")
        if A in free and B in free:
            choice.warnings.append(
                f"the equation is discrete, but {A} and {B} are not used. Pass {use('A', A)} "
                f"{use('B', B)} to take them, or --ignore {A}"
            )
    for role in "QR":
        for name in free if role not in choice.taken else ():
            if name.endswith(f".{role}") and name not in choice.reasons:
                choice.leave_out(name, "it lies apart from the model", role)


def _if_any(role: str, value: Any) -> dict[str, Any]:
    return {} if value is None or value.shape == (0, 0) else {role: value}
