"""Trials of every solver against the oracle, in which every output is judged.

A trial takes its index, draws a seeded problem, and returns a `Verdict`. benchmarks/campaign.py
runs them by the thousand, and the tests run a few of each.
"""

import re
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

import pyricc

from . import families, oracle, typed
from .paths import optimal_path

KINDS = ("exact", "close", "warned", "refused", "silently wrong", "rightly refused", "undecided")
# The words by which a warning speaks of an output. Poles follow from the gain.
_SPOKEN_OF = {
    "stabilizable|detectable": "the answer True is in doubt",
    "X|P|Z|R'R|dX": r"^(X|the factor|the derivative)\b.*relative error",
    "K|L|M|gain|poles|multipliers|rollout": "the gain.* may (have|be no better)",
    "rollout": "^the states may",
    "K": "^the response of the controller may",
    "dK": "the derivative.*relative error",
    "hinfnorm|linfnorm|h2norm|frequency": "^the norm may",
    ".*Hankel values|hsvd": "^the Hankel singular values may",
    "reduced model|gain at rest": "^the (reduced model may pass|Hankel singular values may)",
    "gamma|the gap.*": "^gamma is",
    "CL": "^CL does not have",
}
# These families choose the size of their problems themselves.
_OF_OWN_SIZE = (
    families.barely_controllable,
    families.integrator_chain,
    families.standard_normal,
    *families.UNSOLVABLE,
)
_FAMILIES = (*families.ALL, *typed.ALL, *typed.ALL)
_WITHOUT_E = (*typed.ALL[:-1], families.ordinary, families.mixed_units, families.complex_data)


class Verdict(NamedTuple):
    """One of KINDS, and what is wrong if anything is."""

    kind: str
    fault: str = ""
    # Whether the small attempt gave the answer, where that is known.
    is_small: bool = False


def attempted(call, *arguments, **named):
    """The result or the refusal, and the text of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(*arguments, **named), "\n".join(
                str(each.message) for each in caught if each.category is pyricc.AccuracyWarning
            )
        except (ValueError, ArithmeticError) as refusal:
            return refusal, ""


def exactly(call, *arguments, **named):
    """The oracle's result, or None where it gives up, which proves nothing."""
    try:
        return call(*arguments, **named)
    except (oracle.NoSolution, ZeroDivisionError):
        return None


def is_excused(output, warned):
    return any(
        re.fullmatch(names, output) and re.search(words, warned, re.MULTILINE)
        for names, words in _SPOKEN_OF.items()
    )


def verdict_on(errors, warned, is_exact):
    """`errors` has for each output its error, and the most that is allowed unless an
    `AccuracyWarning` speaks of that output."""
    broken = [
        f"{name} {error:.1e}"
        for name, (error, most) in errors.items()
        if not (error <= most or is_excused(name, warned))
    ]
    if broken:
        return Verdict("silently wrong", ", ".join(broken))
    return Verdict("warned" if warned else "exact" if is_exact else "close")


def is_within_rounding(problem, refusal, root=1):
    """Whether the last bits of A, B and Q are all that reaches or weighs the mode that is named.
    `root` is the period of a lifted problem."""
    if refusal.cause not in ("unstabilizable", "boundary") or "E" in problem or "S" in problem:
        return False
    A, B, mode = problem["A"], problem["B"], refusal.modes[0] ** (1 / root)
    if refusal.cause == "boundary":
        A, B, mode = A.conj().T, problem["Q"], mode.conjugate()
    modes = np.linalg.eigvals(A)
    pair = np.hstack([A - modes[abs(modes - mode).argmin()] * np.eye(len(A)), B])
    return np.linalg.svd(pair, compute_uv=False)[-1] < 1e-13 * abs(np.hstack([A, B])).max()


def on_failure(found, is_solvable, causes=dict, is_nearly_true=None):
    """For a refusal, or where the oracle has no solution. A `NoSolutionError` is a theorem, and
    `causes` finds those that are proved, with their modes. Where the data are rounded,
    `is_nearly_true` tells if their last bits are all that speaks against it."""
    true = {} if is_solvable else causes()
    if not (is_solvable or true):
        return Verdict("undecided")
    if not isinstance(found, Exception):
        return Verdict("silently wrong", f"there is no solution: {[*true]}")
    if isinstance(found, pyricc.NoSolutionError):
        modes = np.array(true.get(found.cause, []))
        fault = "" if found.cause in true else f"the causes are {[*true]}, not: {found}"
        for mode in found.modes if modes.size else []:
            if abs(mode - modes).min() > 1e-2 * max(1, abs(mode)):
                fault = f"{mode} is not to blame: {found}"
        if fault and not (is_nearly_true and is_nearly_true(found)):
            return Verdict("silently wrong", fault)
    return Verdict("refused", str(found)) if is_solvable else Verdict("rightly refused")


def has_failed(found, exact):
    return isinstance(found, Exception) or exact is None


def error_of(found, exact, cancelled=0.0):
    """Relative to the exact matrix, or to the size of the terms that have `cancelled` in it."""
    with np.errstate(all="ignore"):
        if abs(exact).max(initial=0) <= 1e-12 * cancelled and cancelled:
            return float(np.linalg.norm(found - exact) / cancelled)
        return oracle.relative_error(found, exact)


def worst_error(found, exact, cancelled=0.0):
    """Over the steps. One that is far below the others is zero."""
    least = 1e-35 * max(abs(M).max(initial=0) for M in exact)
    pairs = zip(found, exact, strict=True)
    sizes = (cancelled if abs(M).max(initial=0) > least else 1e20 * least or 1 for M in exact)
    return max(error_of(*pair, size) for pair, size in zip(pairs, sizes, strict=True))


def cancelled_q(problem):
    return float(abs(problem["Q"]).max()) if "S" in problem else 0.0


def gaps_between(exact, found):
    """From each exact eigenvalue to one of those found, each taken once."""
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(abs(exact[:, None] - found), nan=1e300, posinf=1e300)
    return gaps[linear_sum_assignment(np.sqrt(gaps))]


def pole_error(found, exact, problem, discrete):
    """The largest relative error of a pole that QZ finds far better. The zeros of a pencil may give
    QZ luck, so it is also run with errors of a last bit in the norm of each matrix."""
    pencil, rng = oracle.extended_pencil(problem, discrete), families.generator("QZ")
    pencils = [pencil, [M + 2e-16 * abs(M).max() * rng.normal(size=M.shape) for M in pencil]]
    runs = [attempted(scipy.linalg.eigvals, *each)[0] for each in pencils]
    if any(isinstance(values, Exception) for values in runs):
        runs = [exact]
    by_qz = np.max([gaps_between(exact, values) for values in runs], axis=0)
    # Which of the parts of a multiple pole is paired with which is chance.
    by_qz = np.max(by_qz * (abs(exact - exact[:, None]) <= 1e-7 * abs(exact)), axis=1, initial=0)
    errors = gaps_between(exact, found)
    return (errors / np.maximum(abs(exact), discrete))[errors > 100 * by_qz].max(initial=0)


def x_and_gain(X, K, estimate, exact, problem, promised=1e-15):
    """The errors of every X and gain, and whether X is exact."""
    error = worst_error(X, exact[0], cancelled_q(problem))
    errors = {
        "X beyond its estimate": (min(error, 1), max(promised, 10 * min(estimate, 1))),
        "X": (error, 1e-10 if promised == 1e-15 else promised),
        "K": (worst_error(K, exact[1]), 1e-10),
    }
    return errors, error <= promised


def riccati_problem(index):
    """The problem, its time domain and its family. Some are large enough for the sliced and
    single-precision paths."""
    rng = families.generator("campaign", index)
    family, discrete = _FAMILIES[index % len(_FAMILIES)], index // len(_FAMILIES) % 2 == 1
    if index % 41 == 0 and family in families.ALL and family not in _OF_OWN_SIZE:
        return family(rng, discrete, rng.integers(13, 37)), discrete, family
    return family(rng, discrete), discrete, family


def exact_riccati(problem, discrete, family):
    is_unsolvable = family in families.UNSOLVABLE
    return None if is_unsolvable else exactly(oracle.riccati_with_poles, problem, discrete)


def judge_riccati(problem, discrete, exact, solve=None, is_rounded=False):
    found, warned = attempted(solve or (pyricc.dare if discrete else pyricc.care), **problem)
    if has_failed(found, exact):
        nearly = partial(is_within_rounding, problem) if is_rounded else None
        causes = partial(oracle.true_causes, problem, discrete)
        return on_failure(found, exact is not None, causes, nearly)
    wrapped = [[M] for M in exact]
    errors, is_exact = x_and_gain([found.X], [found.gain], found.error_estimate, wrapped, problem)
    errors["poles"] = pole_error(found.poles, exact[2], problem, discrete), 1e-9
    if is_small := is_by_small_attempt(found):
        # Its estimate is a proved bound, but for the rounding of X and of the oracle's X.
        errors["X beyond its estimate"] = errors["X"][0], found.error_estimate + 2.0**-52
    return verdict_on(errors, warned, is_exact)._replace(is_small=is_small)


def is_by_small_attempt(solution):
    return solution.trace[-1].start.startswith("small_") and solution.trace[-1].outcome == "exact"


def algebraic(index):
    """care and dare."""
    problem, discrete, family = riccati_problem(index)
    return judge_riccati(problem, discrete, exact_riccati(problem, discrete, family))


def _drawn(name, index, choices=_WITHOUT_E, most=6, discrete=None):
    rng = families.generator(name, index)
    discrete = bool(rng.integers(2)) if discrete is None else discrete
    while len((problem := choices[index % len(choices)](rng, discrete))["A"]) > most:
        pass
    return rng, problem, discrete


def textbook(index):
    """care and dare with up to four states."""
    return _judge_typed(*_drawn("textbook", index, typed.SMALL)[1:])


def hand_over(index):
    """care and dare where the small attempt ends. The hardness at which it hands a problem over is
    found by bisection, and the problems on both sides of that are judged."""
    rng = families.generator("hand over", index)
    discrete = bool(rng.integers(2))
    at, solve = families.hardening(rng, discrete), pyricc.dare if discrete else pyricc.care
    sides = [0.0, 1.0]
    for _ in range(10):
        found, _ = attempted(solve, **at(middle := sum(sides) / 2))
        sides[isinstance(found, Exception) or not is_by_small_attempt(found)] = middle
    problems = map(at, sides)
    verdicts = [
        judge_riccati(
            each, discrete, exactly(oracle.riccati_with_poles, each, discrete), None, True
        )
        for each in problems
    ]
    worst = max(verdicts, key=lambda verdict: KINDS.index(verdict.kind) % 5)
    return worst._replace(is_small=verdicts[0].is_small)


def named(index):
    """care and dare by a named method."""
    rng, problem, discrete = _drawn("named", index, typed.SMALL + typed.ALL, 5)
    method = str(
        rng.choice(["schur", "eispack", "qz", "doubling", "sign", "newton", "line_search"])
    )
    return _judge_typed(problem, discrete, method=method)


def _judge_typed(problem, discrete, **options):
    solve = partial(pyricc.dare if discrete else pyricc.care, **options)
    # Only rational arithmetic can tell that a pencil is singular.
    if not problem["R"].diagonal().all() and "singular_pencil" in oracle.true_causes(problem, True):
        return judge_riccati(problem, discrete, None, solve)
    exact = exactly(oracle.riccati_with_poles, problem, discrete)
    return judge_riccati(problem, discrete, exact, solve)


def sampling(index):
    """lqrd."""
    rng, problem, _ = _drawn("sampling", index, (*typed.SMALL, *typed.ALL[:-2]), 4, False)
    data = *(problem[name] for name in "ABQR"), 10.0 ** -rng.choice([0, 1, 1, 2, 2, 3, 4, 6, 9])
    # The oracle rounds its samples too, which can put a mode in reach that is not.
    causes = oracle.true_causes(dict(zip("ABQR", data, strict=False)), False)
    causes = {cause: [] for cause in causes}
    exact = None if "unstabilizable" in causes else exactly(oracle.sampled_regulator, *data)
    found, warned = attempted(pyricc.lqrd, *data)
    if exact is None and is_excused("K", warned):
        return Verdict("warned")
    if has_failed(found, exact):
        return on_failure(found, exact is not None, lambda: causes)
    errors = {
        "K": (error_of(found[0], exact[1]), 1e-10),
        "X": (error_of(found[1], exact[0]), 1e-10),
    }
    return verdict_on(errors, warned, True)


def estimator(index):
    """lqe and dlqe. The noise has low rank, and its covariance is no matrix of doubles."""
    rng, dual, discrete = _drawn("estimator", index, typed.ALL[:-2], 8)
    A, C, R = dual["A"].T, dual["B"].T, dual["R"]
    G = typed.whole(rng, len(A), rng.integers(1, 3), most=9) / 10
    Q = np.diag(rng.choice([0.1, 1, 3], G.shape[1]))
    exact = exactly(oracle.kalman, A, G, C, Q, R, discrete)
    found, warned = attempted(pyricc.dlqe if discrete else pyricc.lqe, A, G, C, Q, R)
    dual["Q"] = G @ Q @ G.T
    if has_failed(found, exact):
        # Ten times G has whole numbers, so that its covariance is not rounded.
        typed_in = dual | {"Q": (whole := np.rint(10 * G)) @ np.rint(10 * Q) @ whole.T}
        causes = partial(oracle.true_causes, typed_in, discrete)
        return on_failure(found, exact is not None, causes, lambda _: found.cause in causes())
    errors = {
        "P": (error_of(found[1], exact[0]), 1e-10),
        "gain": (error_of(found[0], exact[2 if discrete else 1]), 1e-10),
        "poles": (pole_error(found[-1], exact[-1], dual, discrete), 1e-9),
    }
    return verdict_on(errors, warned, errors["P"][0] <= 1e-15)


def _varied(rng, problem, count):
    """The problem for each step: repeated, in a basis that changes, or with changes of its own."""
    steps = {name: np.repeat(M[None], count, axis=0) for name, M in problem.items()}
    (n, _), kind = problem["B"].shape, rng.integers(3)
    if kind == 1:
        T = np.eye(n) + np.triu(typed.whole(rng, count, n, n, most=1), 1)
        back, ahead = np.rint(np.linalg.inv(T)), np.roll(T, -1, axis=0)
        steps |= {"A": ahead @ steps["A"] @ back, "B": ahead @ steps["B"]}
        Q = back.swapaxes(1, 2) @ steps["Q"] @ back
        steps["Q"] = (Q + Q.conj().swapaxes(1, 2)) / 2
        steps |= {"S": back.swapaxes(1, 2) @ steps["S"]} if "S" in steps else {}
    elif kind == 2:
        steps["A"] = steps["A"] * rng.choice([0.5, 1, 1, 1.5, -1], (count, 1, n))
        steps["B"] = steps["B"] * rng.choice([0, 1, 1, 2], (count, 1, 1))
    return steps


def periodic(index):
    """periodic_dare."""
    choices = (*typed.ALL[:-1], families.ordinary, families.complex_data, *families.UNSOLVABLE)
    rng, problem, _ = _drawn("periodic", index, choices, 5, True)
    period = rng.integers(1, 5)
    steps = _varied(rng, problem, period)
    exact = exactly(oracle.periodic, **steps)
    found, warned = attempted(pyricc.periodic_dare, **steps)

    def causes():
        true = oracle.true_causes(oracle.lifted(**steps), True)
        return {cause: [z**period for z in modes] for cause, modes in true.items()}

    if has_failed(found, exact):
        nearly = partial(is_within_rounding, oracle.lifted(**steps), root=period)
        return on_failure(found, exact is not None, causes, nearly)
    errors, is_exact = x_and_gain(found.X, found.gain, found.error_estimate, exact, problem)
    gaps = gaps_between(np.repeat(found.multipliers, period), exact[2])
    alike = np.sum(abs(found.multipliers[:, None] - found.multipliers) <= 1e-2, axis=0).repeat(
        period
    )
    errors["multipliers"] = (gaps / np.maximum(1e-10, 1e-12 ** (1 / alike))).max(), 1
    return verdict_on(errors, warned, is_exact)


def trajectory(index):
    """tvlqr in discrete time."""
    rng, problem, _ = _drawn("trajectory", index, discrete=True)
    steps = _varied(rng, problem, rng.choice([1, 3, 10, 40]))
    n = len(problem["A"])
    terminal = rng.choice([0, 1, 1, 1e6, 1e12, 1e30]) * np.eye(n)
    steps["R"] = steps["R"] * rng.choice([1, 1, 1, 1, 1, 1, 1e-18, -1, 0])
    data = [*(steps[name] for name in "ABQR"), steps.get("S", 0 * steps["B"])]
    found, warned = attempted(pyricc.tvlqr, *data, terminal=terminal)
    try:
        exact = oracle.recursion(*data, terminal)
    except oracle.NoSolution as failure:
        if not isinstance(found, Exception):
            return Verdict("silently wrong", "there is no minimum")
        # Without an R, rounding may let the recursion pass a step that is exactly singular.
        if getattr(found, "step", failure.args[0]) != failure.args[0] and steps["R"].any():
            return Verdict("silently wrong", f"it fails at step {failure.args[0]}, not: {found}")
        return Verdict("rightly refused")
    if isinstance(found, Exception):
        return on_failure(found, True)
    errors, is_exact = x_and_gain(
        found.X[:-1], found.gain, found.error_estimate, exact, problem, 1e-12
    )
    return verdict_on(errors, warned, is_exact)


def flow(index):
    """riccati_flow."""
    rng, problem, discrete = _drawn("flow", index, (*_WITHOUT_E, typed.with_masses))
    times = np.array([1, 2, 7, 30]) * (1 if discrete else rng.choice([0.01, 0.25]))
    terminal = rng.choice([0, 1, 1e6])
    # One long span leaves no trace of where the way has turned.
    times = 3 * times[-1:] * (1 if discrete else 2) if rng.random() < 0.3 else times
    named = {"terminal": terminal, "discrete": discrete}
    found, warned = attempted(pyricc.riccati_flow, **problem, times=times, **named)
    if isinstance(found, Exception):
        return on_failure(found, True)
    exact = [oracle.flow(**problem, time=t, bits=3000, with_gain=True, **named) for t in times]
    exact = [*zip(*exact, strict=True)]
    errors, is_exact = x_and_gain(*found, found.error_estimate, exact, problem, 1e-12)
    return verdict_on(errors, warned, is_exact)


def turning(rng, problem, units=1.0):
    """U(t), of the period 2 pi, and the functions of the constant problem for x = U(t) z, with
    each state then multiplied by its unit."""
    n = len(problem["A"])
    order, rates = rng.permutation(n), rng.integers(0, 3, n // 2)
    W = np.zeros((n, n))
    W[order[0 : 2 * len(rates) : 2], order[1::2]] = rates
    W, speeds = W - W.T, abs(W - W.T).sum(axis=1)
    v = (units * np.ones(n))[:, None]

    def U(t):
        return np.diag(np.cos(speeds * t)) + np.sign(W) * np.sin(speeds * t)

    def turned(M, t):
        return (u := U(t)) @ M @ u.T

    seen = {
        "A": lambda t: (turned(problem["A"], t) + W) * v / v.T,
        "B": lambda t: U(t) @ problem["B"] * v,
        "Q": lambda t: turned(problem["Q"], t) / v / v.T,
        "R": problem["R"],
    }
    return U, [*seen.values(), (lambda t: U(t) @ problem["S"] / v) if "S" in problem else None]


def _in_continuous_time(name, index):
    choices = (*typed.ALL[:-2], families.ordinary, families.complex_data)
    rng, problem, _ = _drawn(name, index, choices, 4, False)
    problem["R"] = problem["R"] * max(1, 1e-6 / np.linalg.eigvalsh(problem["R"])[0])
    return rng, problem


def continuous(index):
    """tvlqr with times, and its at and rollout. The problem is constant, or runs on a clock that
    speeds up, or is seen from a turning frame. Half the time the states have other units."""
    rng, problem = _in_continuous_time("continuous", index)
    n, form = len(problem["A"]), rng.choice(["constants", "samples", "functions"])
    # A turning frame takes thousands of steps under a huge gain.
    terminal = rng.choice([0, 1, 1e3 if form == "functions" else 1e6])
    v, z0 = 2.0 ** (rng.integers(-20, 21, n) * rng.integers(2)), rng.choice([-1.0, 1, 2], n)
    U, data = turning(rng, problem, v)
    # Of the times k/8, these are given, and the law is also asked for at the others.
    grid, given = np.arange(17) / 8, [0, 4, 14, 16]
    u = np.array([U(t * (form == "functions")) for t in grid])
    if form != "functions":
        data = [problem["A"] * v[:, None] / v, *(M(0) if callable(M) else M for M in data[1:])]
    if form == "samples":
        grid = np.sqrt(1 + 2 * grid) - 1
        data = [None if M is None else (1 + grid[given, None, None]) * M for M in data]

    def solved():
        return pyricc.tvlqr(*data, times=grid[given], terminal=np.diag(terminal / v**2))

    law, warned = attempted(solved)
    if isinstance(law, Exception):
        return on_failure(law, True)
    X, K, z = optimal_path(problem, terminal, z0, 1 / 8, 16)
    back, path = u.swapaxes(1, 2) / v, (u @ z[..., None])[given, :, 0]
    exact = back.swapaxes(1, 2) @ X @ back, K @ back
    own = problem | {"Q": problem["Q"] / np.outer(v, v)}
    parts = law.X[:-1], law.gain[:-1], law.error_estimate, [M[given[:-1]] for M in exact]
    errors, is_exact = x_and_gain(*parts, own, 1e-10)
    if (verdict := verdict_on(errors, warned, is_exact)).kind in ("silently wrong", "warned"):
        return verdict
    found, warned = attempted(lambda: (*law.at(grid[:-1])[:2], law.rollout(v * z0)[0]))
    if isinstance(found, Exception):
        return Verdict("silently wrong", f"at or rollout has failed: {found}")
    errors, is_exact = x_and_gain(*found[:2], 1, [M[:-1] for M in exact], own, 1e-10)
    errors["rollout"] = max(error_of(found[2], path * v), error_of(found[2] / v, path)), 1e-8
    return verdict_on(errors, warned, is_exact)


def continuous_period(index):
    """periodic_care in a turning frame."""
    rng, problem = _in_continuous_time("continuous period", index)
    (U, functions), times = turning(rng, problem), np.array([0, 1, 2 * np.pi])
    found, warned = attempted(pyricc.periodic_care, *functions, times=times)
    exact = exactly(oracle.riccati, **problem)
    if exact is None and is_excused("X", warned):
        return Verdict("warned")
    if has_failed(found, exact):
        # The turning frame moves the modes along the boundary.
        causes = dict.fromkeys(oracle.true_causes(problem, False), ())
        return on_failure(found, exact is not None, lambda: causes)
    frames = [*map(U, times[:-1])]
    exact = [u @ exact[0] @ u.T for u in frames], [exact[1] @ u.T for u in frames]
    parts = found.X[:-1], found.gain[:-1], found.error_estimate
    errors, is_exact = x_and_gain(*parts, exact, problem, 1e-10)
    return verdict_on(errors, warned, is_exact)


def linear(index):
    """lyap, dlyap and periodic_dlyap."""
    rng, problem, discrete = _drawn("linear", index, most=8)
    A, Q, one = problem["A"], problem["Q"], np.eye(len(problem["A"]))
    if discrete and rng.random() < 0.5:
        steps = _varied(rng, problem, rng.integers(1, 7))
        exact = exactly(oracle.periodic_lyapunov, steps["A"], steps["Q"])
        probe = exactly(oracle.periodic_lyapunov, steps["A"], _generic(steps["Q"]))
        factors = steps["A"]
        found, warned = attempted(pyricc.periodic_dlyap, steps["A"], steps["Q"])
    else:
        sides = (A, A.conj().T, -one, one) if discrete else (A, one, one, A.conj().T)
        probe = exactly(oracle.two_terms, *sides, _generic(Q))
        factors, exact = [A], exactly(lambda: [oracle.two_terms(*sides, -Q)])
        found, warned = attempted(lambda: [(pyricc.dlyap if discrete else pyricc.lyap)(A, Q)])
    causes = oracle.causes_of_lyapunov(factors, discrete)
    if has_failed(found, exact) or causes:
        is_solvable = exact is not None and not causes
        return on_failure(found, is_solvable, lambda: causes, lambda _: abs(probe).max() > 1e12)
    error = worst_error(found, exact)
    return verdict_on({"X": (error, 1e-10)}, warned, error <= 1e-15)


def factor(index):
    """lyapchol and dlyapchol."""
    _, problem, discrete = _drawn("factor", index, (*typed.SMALL, *_WITHOUT_E), 8)
    A, B, one = problem["A"], problem["B"], np.eye(len(problem["A"]))
    modes = np.linalg.eigvals(A)
    if discrete:
        A = A / 2.0 ** max(0, np.frexp(1.1 * abs(modes).max())[1])
    else:
        A = A - max(0, np.ceil(4 * modes.real.max() + 0.5) / 4) * one
    sides = (A, A.conj().T, -one, one) if discrete else (A, one, one, A.conj().T)
    found, warned = attempted(pyricc.dlyapchol if discrete else pyricc.lyapchol, A, B)
    if isinstance(found, Exception):
        return on_failure(found, True)
    error = error_of(found.conj().T @ found, oracle.two_terms(*sides, -B @ B.conj().T))
    return verdict_on({"R'R": (error, 1e-10)}, warned, True)


def _generic(like):
    return families.generator("generic").normal(size=like.shape)


def game(index):
    """hinf_care."""
    rng, problem, _ = _drawn("game", index, typed.ALL[:-2], discrete=False)
    A, B2, n = problem["A"], problem["B"], len(problem["A"])
    B1, C = typed.whole(rng, n, 1) / rng.choice([2, 8, 64]), typed.whole(rng, 2, n)
    R = np.diag([-1.0] + [1.0] * B2.shape[1])
    whole = {"A": A, "B": np.hstack([B1, B2]), "Q": C.T @ C, "R": R}
    exact = exactly(oracle.riccati_with_poles, whole, False)
    is_indefinite = exact and np.linalg.eigvalsh(exact[0])[0] < -1e-14 * abs(exact[0]).max()
    found, warned = attempted(pyricc.hinf_care, A, B1, B2, C)

    def causes():
        """Whatever rules out a solution rules out a semidefinite one."""
        true = {"not_positive": []} if is_indefinite else oracle.true_causes(whole, False)
        alone = oracle.true_causes({"A": A, "B": B2, "Q": np.eye(n)}, False)
        return (true | alone) and dict.fromkeys([*true, *alone, "not_positive"], ())

    if has_failed(found, exact) or is_indefinite:
        return on_failure(found, bool(exact) and not is_indefinite, causes)
    K = np.vstack([-found.disturbance_gain, found.gain])
    errors, is_exact = x_and_gain([found.X], [K], found.error_estimate, [[M] for M in exact], whole)
    errors["poles"] = pole_error(found.poles, exact[2], whole, False), 1e-9
    return verdict_on(errors, warned, is_exact)


# Each trial, with its share of a campaign's problems.
SHARES = {algebraic: 12, textbook: 4, named: 1, sampling: 1, estimator: 1, game: 1, linear: 1}
SHARES |= {hand_over: 1, factor: 1, periodic: 2, trajectory: 2, flow: 1}
SHARES |= {continuous: 1, continuous_period: 1}
