"""Trajectories and periods in continuous time, against closed forms and a turning frame."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import families, oracle, trials
from support.checks import assert_close, assert_same_set
from support.paths import optimal_path

import pyricc
from pyricc._results import sweeps

pytestmark = pytest.mark.filterwarnings("error")
CART = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]])
PROBLEM = {
    "A": np.array([[0, 1, 0.5], [2, -0.25, 0], [1, 0, -1]]),
    "B": np.array([[0, 1], [1, 0.5], [0.25, 0]]),
    "Q": np.array([[2, 1, 0], [1, 3, 0], [0, 0, 1.0]]),
    "R": np.array([[2, 0.5], [0.5, 1]]),
    "S": np.array([[0.25, 0], [0, 0.5], [0.125, 0]]),
}


def turned(problem):
    return trials.turning(families.generator("frame", 1), problem)


@pytest.mark.parametrize(("r", "terminal"), [(1, 0), (1e-8, 0), (1, 1e12), (1 + 0j, 1)])
def test_a_constant_problem_in_a_turning_frame(r, terminal):
    problem = PROBLEM | {"R": r.real * PROBLEM["R"], "S": r * PROBLEM["S"]}
    problem["A"] = problem["A"] + (1j * np.eye(3, k=1) if isinstance(r, complex) else 0)
    (U, functions), times = turned(problem), np.array([0, 1, 2.5, 2.99, 3])
    assert not np.allclose(U(1), np.eye(3))
    policy = pyricc.tvlqr(*functions, terminal=terminal, times=times)
    found = [*zip(times[:-1], policy.X, policy.gain, strict=False), (1.7, *policy.at(1.7)[:2])]
    for t, X, K in found:
        exact = oracle.flow(**problem, time=3 - t, terminal=terminal, bits=1200, with_gain=True)
        assert_close(X, U(t) @ exact[0] @ U(t).T, 1e-10)
        assert_close(K, exact[1] @ U(t).T, 1e-10)
    assert policy.error_estimate <= 1e-10


def test_the_double_integrator_of_drake():
    policy = pyricc.tvlqr(*CART, np.eye(2), 4.12, q=[-2.87, 0], times=[0, 15])
    assert abs(policy.gain[0] - [0.492665, 1.108173]).max() < 1e-5
    assert abs(policy.offset[0] + 1.413948) < 1e-5


def test_samples_with_affine_terms_give_the_cost_of_their_rollout():
    rng, times = families.generator("samples"), np.array([0, 0.3, 1, 1.5])
    A, B, c, q, r = (rng.normal(size=(4, *s)) for s in [(3, 3), (3, 2), (3,), (3,), (2,)])
    Q, R, N, last, x0 = PROBLEM["Q"], PROBLEM["R"], PROBLEM["S"], rng.normal(size=3), [1, -2, 0.5]
    policy = pyricc.tvlqr(A, B, Q, R, N, c=c, q=q, r=r, terminal=2, terminal_q=last, times=times)
    policy = pickle.loads(pickle.dumps(policy))

    def slope(t, y):
        shares = [np.interp(t, times, row) for row in np.eye(4)]
        a, b, ct, qt, rt = (np.tensordot(shares, M, 1) for M in (A, B, c, q, r))
        x, (_, K, offset) = y[:3], policy.at(t)
        u = -K @ x - offset
        return [*(a @ x + b @ u + ct), x @ (Q @ x + 2 * N @ u + 2 * qt) + u @ (R @ u + 2 * rt)]

    path = [np.r_[x0, 0]]
    for ends in itertools.pairwise(times):
        path.append(solve_ivp(slope, ends, path[-1], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1])
    x, end = np.array(path)[:, :3], path[-1][:3]
    assert_close(policy.rollout(x0)[0], x, 1e-9)
    promised = x[0] @ (policy.X[0] @ x[0] + 2 * policy.linear[0]) + policy.constant[0]
    assert path[-1][3] + 2 * end @ (end + last) == pytest.approx(promised, rel=1e-9)


def test_the_cost_to_go_in_discrete_time():
    A, B, Q, R, N = PROBLEM.values()
    q, r, c = np.array([1, 0, -1]), np.array([0.5, 2]), np.array([0, 1, 3])
    policy = pyricc.tvlqr(A, B, Q, R, N, q=q, r=r, c=c, steps=5)
    x, u = policy.rollout([1, 2, 3])
    cost = np.sum(x[:-1] * (x[:-1] @ Q + 2 * u @ N.T + 2 * q)) + np.sum(u * (u @ R + 2 * r))
    assert x[0] @ (policy.X[0] @ x[0] + 2 * policy.linear[0]) + policy.constant[0] == pytest.approx(
        cost
    )


@pytest.mark.parametrize("times", [[0, 4], [0, 1, 2.5, 4], [-9, 4]])
def test_an_escape_is_timed(times):
    """X is -tan(4 - t), which is finite again at each of the times."""
    with pytest.raises(pyricc.NoSolutionError, match="escapes to infinity at t = 2.429") as caught:
        pyricc.tvlqr(0, 1, -1, times=times)
    assert caught.value.time == pytest.approx(4 - np.pi / 2, abs=1e-9)


def test_a_jump_and_a_pulse():
    """Without a plant, X is the integral of Q."""
    calls = []

    def weight(t):
        calls.append(t)
        return 1.0 + (t < 1 / 3) + 100 * (0.598 < t < 0.603)

    X = pyricc.tvlqr(0, 0, weight, times=np.linspace(0, 1, 11)).X
    assert X[0].item() == pytest.approx(1 + 1 / 3 + 0.5, rel=1e-10) and len(calls) < 700


def test_a_noisy_function_is_warned_of():
    with pytest.warns(pyricc.AccuracyWarning, match="too noisy"):
        pyricc.tvlqr(lambda t: np.float32(np.sin(t)), 1, 1, times=[0, 1])


def test_a_vector_of_samples_is_told_their_shape():
    times = np.linspace(0, 1, 5)
    with pytest.raises(pyricc.InputError, match=r"^R must .* the shape \(T, 1, 1\)"):
        pyricc.tvlqr(*CART, 1, 1 + times, times=times)


def test_a_multiplier_that_overflows_is_named():
    with pytest.raises(pyricc.NoSolutionError, match=r"multiplier inf(?! \+/-)"):
        pyricc.periodic_dare(np.full((1200, 1, 1), 2.0), 0, 1)


def test_faults_of_functions_and_times():
    def failing(t):
        raise KeyError(t)

    with pytest.raises(KeyError):
        pyricc.tvlqr(failing, 1, 1, times=[0, 1])
    for B, message in [
        (lambda t: [0, np.nan if t > 0.5 else 1], r"^B.*, at t = 0\.5"),
        (lambda t: np.ones((2, 1 + (t > 0.5))), r"^B must be .*, at t = 0\.5"),
        (lambda t: np.ones((3, 1)), r"^B must .*, at t = 0$"),
        (np.ones((3, 2, 1)), "B has 3 steps, but times has 2"),
    ]:
        with pytest.raises(pyricc.InputError, match=message):
            pyricc.tvlqr(CART[0], B, 1, times=[0, 1])
    with pytest.raises(pyricc.InputError, match="times must increase"):
        pyricc.tvlqr(*CART, 1, times=[1, 0])
    with pytest.raises(pyricc.NoSolutionError, match="R is not positive definite at t = 1"):
        pyricc.tvlqr(*CART, 1, [[[1]], [[-1]]], times=[0, 1])


@pytest.mark.parametrize("r", [1, 1e-8])
def test_periodic_equations_in_a_turning_frame(r):
    problem = PROBLEM | {"R": r * PROBLEM["R"], "S": r * PROBLEM["S"]}
    (U, functions), times = turned(problem), np.array([0, 1, 4, 2 * np.pi])
    X, K, poles = oracle.riccati_with_poles(problem, False)
    one = np.eye(3)
    P = oracle.two_terms(problem["A"], one, one, problem["A"].T, -problem["Q"])
    found = pyricc.periodic_care(*functions, times=times)
    covariances = pyricc.periodic_lyap(functions[0], functions[2], times=times)
    for k, u in enumerate(map(U, times)):
        assert_close(found.X[k], u @ X @ u.T, 1e-10)
        assert_close(found.gain[k], K @ u.T, 1e-10)
        assert_close(covariances[k], u @ P @ u.T, 1e-10)
    later = np.array([[0.3, 4], [-20.5, 1000.25]])
    for t, *law in zip(later.ravel(), *(M.reshape(4, -1, 3) for M in found.at(later)), strict=True):
        assert_close(law[0], U(t) @ X @ U(t).T, 1e-10)
        assert_close(law[1], K @ U(t).T, 1e-10)
    assert [line.start for line in found.trace[:2]] == ["zero", "best_so_far"]
    assert found.trace[-1].error_estimate <= found.error_estimate <= 1e-10
    exact = np.exp(2 * np.pi * poles)
    assert_same_set(found.multipliers / abs(exact).max(), exact / abs(exact).max(), 1e-9)


def test_periods_without_a_solution():
    swing, times = np.array([[0, 1], [-1, 0]]), [0, 1, 2]
    for data, cause in [
        ((swing, [0, 1], 0), "boundary"),
        ((np.eye(2), [0, 1], 1), "unstabilizable"),
    ]:
        with pytest.raises(pyricc.NoSolutionError) as caught:
            pyricc.periodic_care(*data, times=times)
        assert caught.value.cause == cause
    with pytest.raises(pyricc.NoSolutionError, match="no unique solution"):
        pyricc.periodic_lyap(swing, 1, times=times)


@pytest.mark.parametrize("tol", [1e-10, 1e-3])
def test_an_integration_proves_no_multiplier_to_be_on_the_unit_circle(tol):
    def swing(t):
        return (2 + np.cos(t)) * np.array([[0, 1], [-1, 0]])

    named = {"times": [0, 2 * np.pi], "tol": tol}
    with pytest.raises(pyricc.ConvergenceError):
        pyricc.periodic_care(swing, [0, 1], 0, **named)
    with pytest.raises(pyricc.ConvergenceError):
        pyricc.periodic_lyap(swing, 1, **named)


def test_a_multiplier_near_the_unit_circle():
    with pytest.warns(pyricc.AccuracyWarning):
        found = pyricc.periodic_care(0, 1, 1e-26, times=[0, 1])
    assert found.X[0].item() == pytest.approx(1e-13, rel=found.error_estimate, abs=0)


def test_a_period_whose_r_steps():
    """X settles at the root of R, long before R changes."""
    found = pyricc.periodic_care(0, 1, 1, lambda t: 1e-8 if t < 25 else 1e-7, times=[0, 100])
    X, gain = pickle.loads(pickle.dumps(found)).at([0, 110, -50])
    assert_close(X.ravel(), np.sqrt([1e-8, 1e-8, 1e-7]), 1e-10)
    assert_close(gain.ravel(), 1 / X.ravel(), 1e-10)


def test_a_long_stretch_without_control():
    """X grows by 73 orders there, and then settles at the solution of the algebraic equation."""
    A, B = np.array([[2.0, 1, -1], [-1, 0, 2], [2, -1, 2]]), np.array([[1.0], [0], [-1]])
    free = [[0, 1, 0], [0, 0, 1], [2, 1, -1]]
    found = pyricc.periodic_care(
        lambda t: A if t < 30 else free, lambda t: B * (t < 30), 1, 0.1, times=[0, 100]
    )
    X = oracle.riccati(A, B, np.eye(3), np.array([[0.1]]))[0]
    assert_close(found.X[0], X, 1e-10)
    assert_close(found.at(100.5)[0], X, 1e-10)
    assert abs(found.multipliers).max() < 1e-62


def test_at_of_a_complex_stack_with_a_failure():
    A = np.array([1j, np.nan, 3 + 1j])[:, None, None, None]
    found = pyricc.periodic_care(A, 1, lambda t: 16, times=[0, 1], errors="mask")
    assert np.allclose(found.at(2.5)[0].ravel(), [4, np.nan, 8], 1e-10, 0, equal_nan=True)
    with pytest.raises(pyricc.InputError, match="t must be a finite real time"):
        found.at(np.inf)


@pytest.mark.parametrize(
    ("solve", "more", "cause"),
    [
        (pyricc.tvlqr, {}, "not_positive"),
        (pyricc.tvlqr, {"times": [0, 2, 4]}, "not_finite"),
        (pyricc.periodic_dare, {}, "bad_input"),
        (pyricc.periodic_care, {"times": [0, 2, 4]}, "bad_input"),
    ],
)
def test_a_stack_is_its_members(solve, more, cause):
    A = families.generator("stack").normal(size=(2, 3, 3, 2, 2))
    Q = np.array([1, np.nan if cause == "bad_input" else -50, 2])[:, None, None, None] * np.eye(2)
    found = solve(A, CART[1], Q, errors="mask", **more)
    assert found.cause.tolist() == [[None, cause, None]] * 2 and np.isnan(found.X[:, 1]).all()
    assert_close(found.X[1, 2], solve(A[1, 2], CART[1], 2, **more).X, 1e-12)
    with pytest.raises(ValueError, match="slice"):
        solve(A, CART[1], Q, **more)


def test_other_units():
    v, A, B = np.array([1, 1e-6, 1e3, 1]), np.eye(4, k=1) - 2 * np.eye(4), np.eye(4)[:, 3:]
    Q = np.diag(1 / v**2)
    law = pyricc.tvlqr(A * v[:, None] / v, B, Q, 1e-4, terminal=1e3 * Q, times=[0, 2.5, 5])
    X, K = oracle.flow(A, B, np.eye(4), 1e-4 * np.eye(1), time=2.5, terminal=1e3, with_gain=True)
    assert_close(law.X[1], X / np.outer(v, v), 1e-10)
    assert_close(law.gain[1], K / v, 1e-10)


def test_a_rollout_in_other_units():
    A = np.array([[0, -1, -2, -1], [0, 1, -1, 1], [0, -1, 1, 1], [0, 0, 1, 0]])
    B, Q = np.array([[-1, 0], [2, -1], [0, 2], [-1, -1]]), np.diag([1000, 10, 1000, 1000])
    times, v = np.linspace(0, 5, 17), np.array([1e3, 1e-6, 1e3, 1e-3])
    law = pyricc.tvlqr(A * v[:, None] / v, B * v[:, None], Q / np.outer(v, v), 1e-6, times=times)
    path = optimal_path({"A": A, "B": B, "Q": Q, "R": 1e-6 * np.eye(2)}, 0, np.ones(4), 5 / 16, 16)
    assert_close(law.rollout(v)[0] / v, path[2], 1e-9)


@pytest.mark.parametrize("count", [2, 11])
def test_states_that_grow_freely(count):
    """No input reaches the first, and the second costs nothing."""
    times = np.linspace(0, 10, count)
    x = pyricc.tvlqr(np.diag([2, 1]), [0, 1], np.diag([1, 0]), 1, times=times).rollout([1, 1])[0]
    assert x == pytest.approx(np.exp(np.outer(times, [2, 1])), rel=1e-10)


@pytest.mark.parametrize(
    ("A", "B", "Q", "r", "terminal", "end"),
    [
        (np.kron(np.eye(2), [[0, 1], [9.81, 0]]), [0, 1, 0, 1], np.eye(4), 1, 0, 5),
        ([[0, 1], [-1, 2]], [1, 1], np.diag([0, 10]), 1, 0, 20),
        (np.eye(3, k=1) + np.eye(3, k=-1), [1, 2, 3], np.eye(3), 1e-6, 1e6, 10),
    ],
)
def test_the_gain_between_the_times_where_x_cancels_in_it(A, B, Q, r, terminal, end):
    problem = {"A": np.array(A), "B": np.c_[B], "Q": Q, "R": r * np.eye(1)}
    law = pyricc.tvlqr(*problem.values(), terminal=terminal, times=[0, end])
    K = oracle.flow(**problem, time=end - 0.125, terminal=terminal, bits=1200, with_gain=True)[1]
    assert_close(law.at(0.125)[1], K, 1e-10)
    assert np.array_equal(law.at(0)[1], law.gain[0])


def test_a_gain_that_is_only_just_leaving_zero():
    law = pyricc.tvlqr(np.eye(3, k=1), [0, 0, 1], np.diag([1, 0, 0]), 1, times=[0, 5])
    s = 2.0**-13
    assert_close(law.at(5 - s)[1], [[s**3 / 6, s**4 / 8, s**5 / 20]], 1e-10)


def test_at_where_eigenvalues_are_always_complex(monkeypatch):
    eigvals = np.linalg.eigvals
    monkeypatch.setattr(np.linalg, "eigvals", lambda M: eigvals(M).astype(complex))
    sweeps._nodes.cache_clear()
    X = pyricc.tvlqr(0, 1, 1, times=[0, 2]).at(1)[0]
    assert X.dtype == float and X.item() == pytest.approx(np.tanh(1), rel=1e-10)


@pytest.mark.parametrize("r", [10, 1e-6, 1e6])
def test_a_jump_in_r(r):
    """Without Q, 1/X grows by the integral of 1/R."""
    law = pyricc.tvlqr(0, 1, 0, lambda t: 1 if t < 0.5 else r, terminal=1, times=[0, 1])
    assert law.X[0].item() == pytest.approx(1 / (1.5 + 0.5 / r), rel=1e-10)


def test_a_pulse_that_was_sampled_once_is_kept():
    law = pyricc.tvlqr(0, 0, lambda t: 1 + 100 * (0.35 <= t < 0.45), times=np.linspace(0, 10, 11))
    assert law.X[0].item() == pytest.approx(20, rel=1e-10)


def test_the_estimate_has_the_error_of_a_fit_as_the_equation_amplifies_it():
    """X(0) is the integral of Q, which nearly cancels. The ripple is too small to be fitted."""

    def weight(t):
        return np.cos(t) * (1 + 1e-8 * np.cos(1e3 * t))

    end, w = np.pi - 1e-6, np.array([999, 1001])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyricc.AccuracyWarning)
        law = pyricc.tvlqr(0, 0, weight, times=[0, end], tol=1e-4)
    exact = np.sin(end) + 0.5e-8 * np.sum(np.sin(w * end) / w)
    assert abs(law.X[0].item() / exact - 1) <= law.error_estimate


def test_a_function_among_samples_takes_the_degree_that_it_needs(monkeypatch):
    times = np.linspace(0, 1, 2001)
    A = np.cos(times)[:, None, None] * np.ones((8, 8))
    sizes = [
        len(pickle.dumps(pyricc.tvlqr(A, np.ones(8), 1, R, times=times)))
        for R in ((1 + times)[:, None, None], lambda t: 1 + t)
    ]
    assert sizes[1] < 1.1 * sizes[0]
    monkeypatch.setattr("pyricc._fortran.limits.available_bytes", lambda: 2**23)
    with pytest.raises(pyricc.TooLargeError, match="the data on the pieces"):
        pyricc.tvlqr(A, np.ones(8), 1, lambda t: 2 + np.sin(50 * t), times=times)


@pytest.mark.parametrize("index", [10170, 10254, 10348])
def test_trials_in_which_the_rounding_of_the_data_counts(index):
    assert trials.continuous(index).kind in ("exact", "warned")


def test_at_and_rollout_of_a_complex_stack_with_affine_terms_and_a_masked_member():
    """With A = i and a drift of 1, the state that no input reaches goes round a circle."""
    Q, times = np.array([1, np.nan])[:, None, None, None] * np.eye(1), np.array([0, 1, 2.0])
    law = pyricc.tvlqr(1j, 0, Q, lambda t: 1 + t, c=1, r=np.sin, times=times, errors="mask")
    (X, K, offset), x = law.at([0.5, 1]), law.rollout(0)[0]
    assert_close(np.c_[X[0, :, 0], K[0, :, 0]], [[1.5, 0], [1, 0]], 1e-10)
    assert_close(offset[0, :, 0], np.sin([0.5, 1]) / [1.5, 2], 1e-10)
    assert_close(x[0, :, 0], (np.exp(1j * times) - 1) / 1j, 1e-10)
    assert np.isnan(X[1]).all() and np.isnan(x[1, 1:]).all()


def test_a_function_on_a_clock_that_is_far_from_zero():
    """With no input, X is the integral of Q."""
    start = 1.7e9
    law = pyricc.tvlqr(0, 0, lambda t: 2 + np.sin(t - start), times=start + np.arange(5.0))
    assert_close(law.X[3], [[2 + np.cos(3) - np.cos(4)]], 1e-10)


def test_a_rollout_whose_terms_cancel_is_doubted():
    assert trials.continuous(20500233).kind == "warned"


def test_two_runs_of_a_period_that_agree_by_luck_are_doubted():
    assert trials.continuous_period(20500299).kind in ("exact", "warned")


@pytest.mark.parametrize(
    ("trial", "index"),
    [
        pytest.param(trials.continuous, 46000086, id="a gain passes near zero between the times"),
        pytest.param(trials.continuous, 46500401, id="a step is long by chance"),
        pytest.param(trials.continuous, 46000974, id="the states are more sensitive than X"),
        pytest.param(trials.continuous, 46000357, id="a fit matters most between the times"),
        pytest.param(
            trials.continuous_period, 45500274, id="a period magnifies the error of a fit"
        ),
    ],
)
def test_an_error_that_the_runs_would_share_is_not_silent(trial, index):
    """Without FMA the period, whose condition is 1e25, ends in a ConvergenceError."""
    kind = trial(index).kind
    assert kind in ("exact", "warned") or (kind == "refused" and trial is trials.continuous_period)
