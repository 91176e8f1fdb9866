"""What is asked of pyricc, of SLICOT and of the multiprecision oracle about one problem."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg

from ..._equations import linear
from ..._equations.riccati import care, dare
from ..._inputs import arrays
from ..._inputs.arrays import Array
from ..._inputs.request import NAMES, request_for
from ..._models import norms
from ..._results.solution import relative_residual
from ..files.problems import Problem
from .rows import Answer, Question, timed
from .slicot import DRIVERS, obstacle, run_on_model, run_slicot

# Two correct roundings of one matrix can differ by this much.
_ROUNDING = 2.0**-52
# The oracle takes seconds at these orders: for the sign function, and for a Kronecker product or
# the peak of a response.
MOST_STATES, _FEW_STATES = 64, 16
# A peer's X with this residual and a stable loop is a solution.
_SOLVES = 1e-9

# The call of each peer, or why it is not applicable.
Peers = dict[str, Callable[[], Any] | str]


def exactly(compute: Callable[[Any], Any], order: int, most: int = MOST_STATES) -> Answer:
    """`compute` gets the oracle, which shares no code with the solvers."""
    if importlib.util.find_spec("flint") is None:
        return Answer(note="the multiprecision reference needs the package python-flint")
    if order > most:
        return Answer(note=f"the multiprecision reference is for up to {most} states")
    from ... import _oracle

    try:
        return Answer(compute(_oracle))
    except (_oracle.NoSolution, ArithmeticError, ValueError):
        return Answer(note="the multiprecision reference finds no strictly stable solution")


def riccati(problem: Problem, exact: Answer | None = None) -> tuple[Question, Peers, Any]:
    """The question, its peers, and pyricc's X and gain if it has found them."""
    given: dict[str, Any] = {
        key: arrays.in_double(matrix) for key, matrix in problem.matrices.items()
    }
    request = request_for(problem.discrete, tuple(map(given.get, NAMES)))
    solve = partial(dare if problem.discrete else care, marginal=problem.marginal)

    def residual(X: Array) -> float:
        return relative_residual(request, arrays.embed(X) if request.fields.embedded else X)

    def is_right(X: Array) -> bool:
        return residual(X) <= _SOLVES and _stabilizes(request.matrices(), problem.discrete, X)

    run = timed(lambda: dict(zip(("X", "poles", "gain"), solve(**given), strict=True)))
    ours = run._replace(value=run.value and run.value["X"])
    exact = exact or exactly(
        lambda oracle: oracle.riccati(**given, discrete=problem.discrete)[0], len(given["A"])
    )
    peers: Peers = {
        driver: obstacle(driver, given) or partial(run_slicot, driver, given, problem.discrete)
        for driver in DRIVERS
    }
    return Question("pyricc", ours, exact, _ROUNDING, residual, is_right), peers, run.value


def _stabilizes(given: dict[str, Array], discrete: bool, X: Array) -> bool:
    """For real data, which are all that SLICOT takes."""
    A, B, R, S, E = (given[name] for name in "ABRSE")
    weight, coupling = (R + B.T @ X @ B, B.T @ X @ A) if discrete else (R, B.T @ X @ E)
    K = scipy.linalg.lstsq(weight, coupling + S.T)[0]
    poles = scipy.linalg.eigvals(A - B @ K, E)
    return bool((abs(poles) < 1 if discrete else poles.real < 0).all())


def of_the_plant(problem: Problem) -> Iterator[tuple[Question | None, Peers]]:
    """The Gramian, its factor, the norms and the Hankel values. No question where none applies."""
    A, B = (arrays.in_double(problem.matrices[name]) for name in "AB")
    C, D, discrete = problem.others.get("C"), problem.others.get("D"), problem.discrete
    unfit = obstacle("", problem.matrices | ({} if C is None else {"C": C}))
    poles, one, W = np.linalg.eigvals(A), np.eye(len(A)), arrays.hermitian(B @ arrays.adjoint(B))
    is_stable = (abs(poles) < 1 if discrete else poles.real < 0).all()
    unstable = unfit or (None if is_stable else "the plant is not stable")
    no_model = unstable or ("there is no C" if C is None else None)
    D = np.zeros((len(C), B.shape[1])) if D is None and C is not None else D
    model, prefix = (A, B, C, D, int(discrete)), "d" * discrete

    # The Gramian and its factor have the one reference.
    @cache
    def gramian(oracle: Any) -> Array:
        if is_stable:
            return oracle.riccati(A.T, 0 * B, W, discrete=discrete)[0]
        return oracle.two_terms(*((A, A.T, -one, one) if discrete else (A, one, one, A.T)), -W)

    def squared(factor: Array) -> Array:
        return factor.T @ factor

    def ask(
        routine: str,
        why_not: str | None,
        name: str,
        ours: Callable[[], Any],
        exact: Callable[[Any], Any],
        promised: float,
        most: int = MOST_STATES,
    ) -> tuple[Question | None, Peers]:
        if why_not:
            return None, {routine: why_not}
        asked = Question(f"pyricc.{name}", timed(ours), exactly(exact, len(A), most), promised)
        return asked, {routine: partial(run_on_model, routine, model)}

    def of_model(measure: str) -> Callable[[Any], Any]:
        return lambda oracle: getattr(oracle.models.Exact.of(model), measure)()

    lyap, lyapchol = (getattr(linear, prefix + name) for name in ("lyap", "lyapchol"))
    most = MOST_STATES if is_stable else _FEW_STATES
    yield ask("SB03MD", unfit, f"{prefix}lyap", lambda: lyap(A, W), gramian, 1e-15, most)
    yield ask(
        "SB03OD", unstable, f"{prefix}lyapchol", lambda: squared(lyapchol(A, B)), gramian, 1e-10
    )
    peak, exact = lambda: norms.hinfnorm(model)[0], of_model("h_infinity_norm")
    yield ask("AB13DD", no_model, "hinfnorm", peak, exact, 1e-6, _FEW_STATES)
    no_h2 = no_model or ("D is not zero" if not discrete and np.any(D) else None)
    yield ask("AB13BD", no_h2, "h2norm", partial(norms.h2norm, model), of_model("h2_norm"), 1e-8)
    exact = of_model("hankel_values")
    yield ask("AB09AD", no_model, "hsvd", partial(norms.hsvd, model), exact, 1e-8, _FEW_STATES)
