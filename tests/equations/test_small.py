"""The first attempt at small problems: what it takes, who gets it, and that its bound holds."""

import pickle
import platform
import re
import threading
from pathlib import Path

import numpy as np
import pytest
from support import families, oracle, trials
from support.checks import ROOT, assert_close, assert_same_set, run_python, solver

import pyricc
from pyricc import _core, control, linalg, matlab
from pyricc._equations import linear
from pyricc._results import trace

pytestmark = pytest.mark.skipif(
    "baseline" in Path(_core.__file__).name and platform.machine().lower() in ("x86_64", "amd64"),
    reason="this build has no FMA, and so no small attempt",
)
LIMIT = int(re.findall(r"small_up_to = (\d+)", (ROOT / "fortran/base/tuning.f90").read_text())[0])


def drawn(discrete, n, m, seed=0):
    problem = families.ordinary(families.generator("small", n, m, seed), discrete, n, m)
    cost = families.definite(families.generator("cost", n, m, seed), n + m)
    A = problem["A"] / 2 - (not discrete) * np.eye(n) / 2
    return problem | {"A": A, "Q": cost[:n, :n], "S": cost[:n, n:], "R": cost[n:, n:]}


def assert_exact(solution, problem, discrete):
    X, K, poles = oracle.riccati_with_poles(problem, discrete)
    assert [(a.start, a.outcome) for a in solution.trace] == [("small_doubling", "exact")]
    assert_close(solution.X, X, 1e-16)
    assert_close(solution.gain, K, 1e-15)
    assert_same_set(solution.poles, poles, 1e-11)


@pytest.mark.parametrize("n", [*range(1, 18), LIMIT - 1, LIMIT])
def test_every_size(n, discrete):
    for m in {1, 1 + (3 * n) % 7, LIMIT if n in (3, LIMIT) else 2} if n <= LIMIT else ():
        problem = drawn(discrete, n, m)
        assert_exact(solver(discrete)(**problem), problem, discrete)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7, 8, 10, 13, 16])
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_lyapunov_equations(n, is_symmetric, discrete):
    problem, one = drawn(discrete, n, n), np.eye(n)
    A, Q = problem["A"], problem["Q" if is_symmetric else "B"]
    A = A if discrete else A - one
    X = (pyricc.dlyap if discrete else pyricc.lyap)(A, Q)
    sides = (A, A.T, -one, one) if discrete else (A, one, one, A.T)
    assert_close(X, oracle.two_terms(*sides, -Q), 1e-16)
    assert (X == X.T).all() == (is_symmetric or n == 1)
    request, _, _ = linear.LYAPUNOV.run((A, None, Q, None, None), discrete, 1, 0)
    assert [a.start for a in trace.retrace(request)] == ["small_smith"]


def test_weights_as_people_pass_them(discrete):
    A, B = np.array([[0, 1, 0], [0, 0, 1], [-1, 2, 0]]), np.array([[0, 1], [0, 0], [1, 3]])
    problem = {"A": 1.0 * A, "B": 1.0 * B, "Q": 3 * np.eye(3), "R": 2 * np.eye(2)}
    strided = np.repeat(np.repeat(problem["A"], 2, 0), 3, 1)[::2, ::3]
    nearly = problem["Q"] + 1e-15 * (np.eye(3, k=1) - np.eye(3, k=-1))
    for given in [
        (A, B, 3, 2),
        (A.tolist(), B.tolist(), 3.0, np.float64(2)),
        (np.asfortranarray(1.0 * A), np.asfortranarray(B), 3 * np.eye(3, dtype=int), 2, 0),
        (strided, B[::-1].copy()[::-1], nearly, np.array(2)),
        (A.astype(">f8"), B.astype(np.int8), np.float32(3), 2),
    ]:
        for _ in range(2):  # The second call finds its way prepared.
            assert_exact(solver(discrete)(*given), problem, discrete)
    with pytest.raises(pyricc.InputError, match="Q must be symmetric"):
        solver(discrete)(A, B, problem["Q"] + 1e-9 * np.eye(3, k=1))


@pytest.mark.parametrize("name", [*"ABQRS", "x0"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_no_entry_escapes_the_test(name, bad, discrete):
    problem = drawn(discrete, 5, 2)
    problem["x0"] = solver(discrete)(**problem).X
    for place in np.ndindex(problem[name].shape):
        spoilt = problem[name].copy()
        spoilt[place] = bad
        with pytest.raises(pyricc.InputError, match=f"{name} must be finite"):
            solver(discrete)(**problem | {name: spoilt})


def test_every_face_gets_the_same_bits(discrete):
    A, B, Q, R, S = map(drawn(discrete, 4, 2).get, "ABQRS")
    X, poles, K = solver(discrete)(A, B, Q, R, S)
    name = "d" * discrete
    for face in (pyricc, matlab, control):
        for found, expected in zip(
            getattr(face, f"{name}lqr")(A, B, Q, R, S), (K, X, poles), strict=True
        ):
            np.testing.assert_array_equal(found, expected)
        P = getattr(face, f"{name}lqe")(A.T, np.eye(4), B.T, Q, R, S)[1]
        np.testing.assert_array_equal(P, X)
    by_scipy = linalg.solve_discrete_are if discrete else linalg.solve_continuous_are
    np.testing.assert_array_equal(by_scipy(A, B, Q, R, s=S), X)


def test_what_is_worked_out_later_is_of_the_data_at_the_call(discrete):
    problem = drawn(discrete, 4, 2)
    given = {name: M.copy() for name, M in problem.items()}
    solution, unpacked = (solver(discrete)(**given) for _ in range(2))
    for M in given.values():
        M[:] = 7
    solution.gain[:] = solution.X[:] = 0
    X, poles, K = unpacked
    assert X is unpacked.X and K is unpacked.gain and [*unpacked][1] is poles
    np.testing.assert_array_equal(solution.poles, poles)
    assert solution.residual < 1e-15 and solution.method == "doubling"
    assert len(solution.history) == solution.iterations > 2
    assert solution.history[-1].residual < 1e-6 * solution.history[0].residual
    assert_close(solution.history[-1].X, X, 1e-8)
    assert_exact(pickle.loads(pickle.dumps(unpacked)), problem, discrete)


def test_a_warm_start(discrete):
    problem = drawn(discrete, 5, 2)
    X = oracle.riccati(**problem, discrete=discrete)[0]
    solution = solver(discrete)(**problem, x0=1.01 * X)
    assert [a.start for a in solution.trace] == ["small_guess"] and solution.method == "newton"
    assert_close(solution.X, X, 1e-16)


@pytest.mark.parametrize("n", [2, 6, 13])
def test_a_member_is_what_it_is_alone(n, discrete):
    members = [drawn(discrete, n, 2, seed) for seed in range(9)]
    members[3]["A"][0, 0], members[5]["B"][:] = np.nan, 0
    members[6]["R"] *= 1e-22
    members[6]["S"] *= 0
    stack = solver(discrete)(*(np.stack([M[k] for M in members]) for k in "ABQRS"), errors="mask")
    for k, member in enumerate(members):
        alone = solver(discrete)(**member, errors="mask")
        for name in ("X", "gain", "poles", "error_estimate", "iterations"):
            np.testing.assert_array_equal(getattr(stack, name)[k], getattr(alone, name))


def test_a_double_pole_is_right_to_ten_digits():
    """With an inverse mass of b, the poles are the roots of s^2 + sqrt(2b + b^2) s + b."""
    assert_same_set(pyricc.care(np.eye(2, k=1), [0, 2], 1).poles, [-(2**0.5)] * 2, 1e-10)
    problem = {"A": np.eye(2, k=1), "B": np.array([[0], [2 + 2.0**-51]]), "Q": np.eye(2)}
    exact = oracle.riccati_with_poles(problem | {"R": np.eye(1)}, False)[2]
    assert abs(exact[0] - exact[1]) > 1e-8
    assert_same_set(pyricc.care(**problem).poles, exact, 1e-12)


def test_the_bound_holds_on_both_sides_of_the_hand_over():
    verdicts = [trials.hand_over(index) for index in range(40)]
    assert {verdict.kind for verdict in verdicts} <= {"exact", "warned"}
    assert sum(verdict.is_small for verdict in verdicts) >= 35


@pytest.mark.parametrize("exponent", [-1070, -1000, -520, -300, 300, 500, 1000])
def test_the_ends_of_the_range(exponent, discrete):
    problem = drawn(discrete, 3, 2)
    # Few digits, so that they survive as subnormal numbers.
    problem |= {name: np.round(8 * problem[name]) + 8 * (name in "QR") for name in "QRS"}
    X, K = oracle.riccati(**problem, discrete=discrete)
    scaled = problem | {name: np.ldexp(problem[name], exponent) for name in "QRS"}
    solution, warned = trials.attempted(solver(discrete), **scaled)
    assert oracle.relative_error(np.ldexp(solution.X, -exponent), X) <= max(
        1e-15, 10 * solution.error_estimate
    )
    assert warned or oracle.relative_error(solution.gain, K) <= 1e-10


def test_threads_do_not_share_their_space(discrete):
    problems = [drawn(discrete, 3 + 4 * k, 2) for k in range(4)]
    expected, agreed = [[*solver(discrete)(**problem)] for problem in problems], []

    def work(k):
        for _ in range(300):
            agreed.append(all(map(np.array_equal, solver(discrete)(**problems[k]), expected[k])))

    threads = [threading.Thread(target=work, args=(k,)) for k in range(4)]
    for method in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            method(thread)
    assert agreed == [True] * 1200


def test_a_thread_with_a_small_stack(tmp_path):
    code = """
import threading, numpy as np, pyricc
def work():
    A = np.eye(16, k=1) / 4 - np.diag(np.linspace(0.1, 0.9, 16))
    X, poles, K = pyricc.dare(A, np.eye(16)[:, ::2], 1)
    policy = pyricc.tvlqr(A, np.eye(16)[:, ::2], 1, steps=99)
    print(np.allclose(policy.X[0], X), pyricc.lyap(A, 1).shape, len(poles))
try:
    threading.stack_size(2**15)
except ValueError:  # The system's least is larger.
    threading.stack_size(2**17)
thread = threading.Thread(target=work)
thread.start()
thread.join()
"""
    assert run_python(code, tmp_path).split() == ["True", "(16,", "16)", "16"]
