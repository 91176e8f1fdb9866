"""The promise on all that is returned: X, its estimate, the gain, the poles and each refusal."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from support import families, oracle, trials
from support.checks import assert_close, assert_same_set

import pyricc

EYE = np.eye(2)


def test_many_modes_for_one_input():
    problem = {"A": np.diag(1.5 + 0.25 * np.arange(16)), "B": np.ones((16, 1)), "Q": np.eye(16)}
    with pytest.warns(pyricc.AccuracyWarning, match="once it is rounded"):
        solution = pyricc.dare(**problem)
    X, K, poles = oracle.riccati_with_poles(problem, True)
    assert solution.X[0, 0] == pytest.approx(2890184969757.8, abs=0.05)
    assert_close(solution.X, X)
    assert_close(solution.gain, K)
    assert_same_set(solution.poles, poles, 1e-12)


def test_the_gain_where_its_weight_is_nearly_singular():
    _, poles, K = pyricc.dare([[0.25, -0.5], [1, 1]], EYE, 4 * np.ones((2, 2)), 1e-16)
    assert np.allclose(K, [[0.57327, 0.14654], [0.67673, 0.35346]], rtol=0, atol=1e-5)
    assert poles[0] == pytest.approx(0.32327, abs=1e-5)
    _, poles, _ = pyricc.dare([[0.75, -1], [-0.75, -0.5]], EYE, [[4, -4], [-4, 4]], 1e-16)
    assert np.allclose(poles, [-0.53, 0], rtol=0, atol=1e-4)


def test_the_same_over_a_period():
    _, multipliers, K = pyricc.periodic_dare(
        [[[-1, 0.25], [0.5, 0]]] * 2, EYE, [[1, 2], [2, 4]], 1e-18
    )
    assert (K[0][0, 0], multipliers[0]) == pytest.approx((-0.183, 0.808), abs=5e-4)


def test_the_slow_poles_of_cheap_control():
    A, B = [[0, -0.75, 0.75], [-1, -0.5, -0.75], [0, -0.25, -0.75]], [[-2], [0], [-2]]
    assert pyricc.care(A, B, 1, 1e-20).poles[:2] == pytest.approx([-0.934, -1.469], abs=5e-4)


@pytest.mark.parametrize("period", [10, 20])
def test_a_period_of_fast_modes_is_not_refused(period):
    A, B = np.diag(np.arange(2.0, 14)), np.ones((12, 1))
    X, K, poles = oracle.riccati_with_poles({"A": A, "B": B, "Q": np.eye(12)}, True, period)
    found = pyricc.periodic_dare([A] * period, B, 1)
    assert_close(found.X, np.array([X] * period))
    assert_close(found.gain, np.array([K] * period), 1e-10)
    assert_same_set(found.multipliers, poles, 1e-10)


def test_twin_inputs_that_cost_next_to_nothing():
    assert_close(
        pyricc.tvlqr(1, [[1, 1]], 1, 1e-38, terminal=1, steps=3).gain, np.full((3, 2, 1), 0.5)
    )
    with pytest.raises(pyricc.ConvergenceError, match="every precision"):
        pyricc.tvlqr(1, [[1, 1]], 1, 1e-200, terminal=1, steps=3)
    with pytest.raises(pyricc.NoSolutionError, match="not positive definite at step 2"):
        pyricc.tvlqr(1, [[1, 1]], 1, 0, terminal=1, steps=3)


@pytest.mark.parametrize("seed", range(40))
def test_a_huge_terminal_weight(seed):
    problem = families.ordinary(families.generator("terminal", seed), True)
    steps = [np.array([M] * 8) for M in (*problem.values(), 0 * problem["B"])]
    X, K = oracle.recursion(*steps, 1e30 * np.eye(len(problem["A"])))
    policy = pyricc.tvlqr(*steps, terminal=1e30)
    assert trials.worst_error(policy.X[:-1], X) <= 1e-12
    assert trials.worst_error(policy.gain, K) <= 1e-10


def test_a_cost_on_outputs_is_not_rounded():
    A, C, R = np.array([[0.25, -0.5], [1, 1]]), np.array([[0.1, 0.7]]), 1e-19 * EYE
    _, L, M, _ = oracle.kalman(A.T, C.T, EYE, np.eye(1), R, True)
    assert_close(pyricc.lqry((A, EYE, C, 0, 1), 1, R)[0], L.T, 1e-10)
    _, gain, _, update = pyricc.kalman((A.T, C.T, EYE, 0, 1), 1, R, nargout=4)
    assert_close(gain, L, 1e-10)
    assert_close(update, M, 1e-10)


# How many of a slice are warned of or given up. Other rounding may add one.
INEXACT = {trials.named: 3, trials.sampling: 4, trials.continuous: 2}


@pytest.mark.parametrize("trial", trials.SHARES, ids=lambda trial: trial.__name__)
def test_a_slice_of_the_campaign(trial):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        verdicts = {
            index: trial(index) for index in range(10**6, 10**6 + 12 * trials.SHARES[trial])
        }
    assert {k: v.fault for k, v in verdicts.items() if v.kind == "silently wrong"} == {}
    others = {k: v for k, v in verdicts.items() if v.kind not in ("exact", "rightly refused")}
    assert len(others) <= INEXACT.get(trial, 0) + 1, others


def test_the_campaign_sees_a_wrong_output():
    problem, discrete, family = trials.riccati_problem(0)
    exact = trials.exact_riccati(problem, discrete, family)
    for k, name in enumerate(("X", "K", "poles")):
        spoilt = [M * (1 + 1e-8 * (j == k)) for j, M in enumerate(exact)]
        if name == "poles":
            assert trials.pole_error(spoilt[k], exact[k], problem, discrete) > 1e-9
        else:
            assert trials.judge_riccati(problem, discrete, spoilt).fault.startswith(name)
    assert trials.judge_riccati(problem, discrete, None).kind == "undecided"
    refusal = pyricc.NoSolutionError("", "boundary")
    hidden = {"A": np.eye(1), "B": np.zeros((1, 1)), "Q": np.eye(1)}
    causes = oracle.true_causes(hidden, False)
    for found in (refusal, pyricc.care(1, 1, 1)):
        assert trials.on_failure(found, False, lambda: causes).kind == "silently wrong"
    assert trials.on_failure(refusal, False).kind == "undecided"


def test_only_a_warning_about_an_output_excuses_it():
    warned = "X may have a relative error of 1e-3"
    assert trials.verdict_on({"X": (1e-4, 1e-10)}, warned, False).kind == "warned"
    for output in ("K", "hinfnorm", "reduced model", "lower_bound"):
        assert trials.verdict_on({output: (1e-4, 1e-10)}, warned, False).kind == "silently wrong"


def companion(*last_row):
    return np.vstack([np.eye(len(last_row), k=1)[:-1], last_row]), np.eye(len(last_row))[:, -1:]


@pytest.mark.parametrize("method", ["qz", "sign", "newton", "doubling_exp"])
def test_a_loop_that_is_nearly_a_chain_of_delays(method):
    A, B = companion(0, 0.09375, 0.3125, -0.5)
    problem = {"A": A, "B": B, "Q": np.diag([2.0, 10, 10, 1]), "R": np.array([[1e-20]])}
    found = pyricc.dare(**problem, method=method)
    assert_close(found.X, oracle.riccati(**problem, discrete=True)[0])


@pytest.mark.parametrize("size", [1e-8, 1e-17, 1e-23])
def test_the_factor_for_such_a_plant(size):
    chain, B = companion(3 * size, 0, -size, 2 * size, size)[0], np.ones((5, 1))
    for A in (chain, chain.T):
        R = pyricc.dlyapchol(A, B)
        assert_close(R.T @ R, oracle.two_terms(A, A.T, -np.eye(5), np.eye(5), -B @ B.T), 1e-10)


def test_a_triple_pole():
    C = np.array([[2, -3, 0, 1]])
    poles = pyricc.care(*companion(0, 2, 1, -2), C.T @ C).poles
    assert poles == pytest.approx([-1, -1, -1, -2], abs=1e-8)


def test_a_residual_that_underflows_is_no_proof():
    with pytest.raises(pyricc.NoSolutionError, match="cannot be seen by the cost"):
        pyricc.care(0, 1, 0, 1e8, method="line_search")


def test_an_input_that_is_free_is_named_before_a_mode_that_it_could_move():
    assert pyricc.dare(1, 1, 0, 0, errors="mask").cause == "singular_pencil"


def test_crowded_modes_are_solved_with_a_warning():
    problem = {"A": np.diag(1.5 + 1e-4 * np.arange(1, 6)), "B": np.ones((5, 1)), "Q": np.eye(5)}
    problem["R"] = np.array([[1e-12]])
    with pytest.warns(pyricc.AccuracyWarning, match="once it is rounded"):
        solution = pyricc.care(**problem)
    assert_close(solution.X, oracle.riccati(**problem)[0])


@pytest.mark.parametrize(("zero", "R"), [(1, 1e-18), (0, 1)])
def test_a_period_with_a_multiplier_near_the_circle_or_no_cost(zero, R):
    A, B = companion(0.9375 * zero, -0.5)
    Q = zero * np.array([[1.0, -1], [-1, 1]])
    exact = oracle.riccati(A, B, Q, np.array([[R]]), discrete=True)[0]
    assert_close(pyricc.periodic_dare([A] * 3, B, Q, R).X, np.array([exact] * 3))


def test_two_sweeps_do_not_share_an_error():
    problem = {"A": np.diag([-0.999, -0.998]), "B": np.ones((2, 1)), "R": np.array([[0.01]])}
    problem["Q"] = np.array([[2.0, -2], [-2, 2]])
    with pytest.warns(pyricc.AccuracyWarning):
        found = pyricc.tvlqr(
            *trials.turning(np.random.default_rng(0), problem)[1],
            times=[0, 2],
            terminal=1e6,
            tol=1e-14,
        )
    exact = oracle.flow(**problem, time=2, terminal=1e6)
    assert_close(found.X[0], exact, min(1e-10, 10 * found.error_estimate))


@pytest.mark.parametrize("R", [1, 1e-6, 1e-14])
def test_rounding_does_not_pass_for_a_cost_of_an_unstable_mode(R):
    one, unseen = np.eye(3), np.array([2, 2, 1])
    Q = np.array([[1, -1, 0], [-1, 2, -2], [0, -2, 4]])
    designs = [
        lambda span: pyricc.riccati_flow(-3 * one, one, Q, R, times=[span], discrete=True),
        lambda span: pyricc.riccati_flow(one, one, Q, R, times=[span]),
        lambda span: pyricc.tvlqr(-3 * one, one, Q, R, steps=span),
    ]
    for design in designs:
        gain = design(40).gain
        assert abs(gain @ unseen).max() <= 1e-14 * abs(gain).max()
    for design in [*designs, lambda span: pyricc.tvlqr(one, one, Q, R, times=[0, span])]:
        found, warned = trials.attempted(design, 300)
        assert warned or isinstance(found, pyricc.ConvergenceError)


def test_the_gain_beside_a_mode_that_grows_out_of_reach():
    A, seen = np.diag(1.5001 + 1e-4 * np.arange(4)), np.array([2.0, 1, 1, -2])
    data = A, np.eye(4)[:, 1:], np.outer(seen, seen), 1e-8 * np.eye(3)
    exact = oracle.flow(*data, time=17, terminal=1e6, with_gain=True)[1]
    assert_close(pyricc.riccati_flow(*data, times=[17], terminal=1e6).gain[0], exact, 1e-10)


def test_an_iterate_that_escapes_is_no_verdict_on_a_period():
    problem = {"A": np.diag(1.501 + 1e-3 * np.arange(4)), "B": np.ones((4, 1))}
    problem |= {"Q": np.diag([10.0, 1, 2, 0]), "R": np.array([[1e-6]])}
    assert oracle.riccati(**problem)
    functions = trials.turning(np.random.default_rng(0), problem)[1]
    with pytest.raises(pyricc.ConvergenceError):
        pyricc.periodic_care(*functions, times=[0, 1, 2 * np.pi])


def test_a_long_span_under_cheap_control():
    A = np.array([[2.0, -3, 3, 1], [4, -4, 3, 2], [2, 1, 2, 1], [-1, 2, 1, -4]])
    E = np.array([[1, -1, 0.5, -1], [0, 10, -0.5, 0], [0, 0, 0.5, 0], [0, 0, 0, 2]])
    data = A, np.eye(4)[:, 3:], np.diag([1.0, 1, 1, 2]), np.array([[1e-18]]), None, E
    found = pyricc.riccati_flow(*data, times=[250], terminal=1, discrete=True)
    assert_close(found.X[0], oracle.flow(*data, time=250, terminal=1, discrete=True), 1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("R", "step"), [(1, 1e-3), (1, 1e-9), (1e-12, 1e-6), (1e-16, 0.1)])
@pytest.mark.parametrize("unit", [1, 1 + 0.5j])
def test_the_design_for_a_sampled_plant_is_right_at_any_rate(R, step, unit):
    A = unit * np.array([[0.3, 1, 0], [-2, -0.1, 1], [1, 0, -4]])
    B, Q = np.array([[0.0, 1], [1, 0], [2, 1]]), np.diag([1.0, 0, 0])
    X, K = oracle.sampled_regulator(A, B, Q, R * EYE, step)
    held = scipy.linalg.expm(step * np.block([[A, B], [np.zeros((2, 5))]]))[:3]
    E = np.array([[2.0, 0, 0], [0, 1, 0], [0, 0, 0.5]])
    descriptor = SimpleNamespace(A=E @ A, B=E @ B, C=B.T, E=E, dt=0)
    for found in pyricc.lqrd(A, B, Q, R, step), pyricc.lqrd(descriptor, Q, R, step):
        assert_close(found[0], K, 1e-10)
        assert_close(found[1], X, 1e-10)
        gaps = trials.gaps_between(np.linalg.eigvals(held[:, :3] - held[:, 3:] @ K), found[2])
        assert gaps.max() < 1e-6


@pytest.mark.filterwarnings("error")
def test_the_filter_for_a_plant_that_is_sampled_fast():
    # For an integrator, P^2 = Qd (P + Rd).
    _, L, P, M, Z = pyricc.kalmd((0, 1, 1, 0), 3, 2, 1e-9)
    exact = 1.5e-9 + np.sqrt(6)
    gain = exact / (exact + 2e9)
    assert_close(np.ravel([L / gain, P / exact, M / gain, Z / (2e9 * gain)]), np.ones(4), 1e-13)


def test_a_gain_that_twofold_samples_leave_in_doubt_is_warned_of():
    # Two inputs that cost next to nothing, for one output.
    B, c = [[-1, 0], [2, -1], [2, -1], [-2, 2]], [1, -1, 2, -1]
    with pytest.warns(pyricc.AccuracyWarning, match=r"the gain of slice \[1\] may have"):
        pyricc.lqrd(np.eye(4, k=1), B, np.outer(c, c), [EYE, 1e-20 * EYE], 0.01)


def test_a_design_that_only_rounding_loses_is_not_said_to_have_no_solution():
    # The slow pole is at -1e-10, so its sample is 1 - 1e-40.
    A, B, Q = np.diag([-1e-10, -1]), [[0], [1]], np.eye(2)
    for design in (
        lambda: pyricc.lqrd(A, B, Q, 1, 1e-30),
        lambda: pyricc.kalmd((A, np.eye(2), [[0, 1]], 0), Q, 1, 1e-30),
    ):
        with pytest.raises(pyricc.ConvergenceError, match="exists in continuous time"):
            design()
    # An oscillator sampled once in its period is out of reach, as is a mode with no input.
    for A, step in (([[0, 1], [-1, 0]], 2 * np.pi), (np.diag([1, -1]), 0.1)):
        with pytest.raises(pyricc.NoSolutionError):
            pyricc.lqrd(A, B, Q, 1, step)


def test_a_mode_that_only_rounded_samples_reach_is_unstabilizable():
    with pytest.raises(pyricc.NoSolutionError) as refusal:
        pyricc.lqrd([[-0.25, 0.5], [-0.75, 1]], [[2], [2]], np.diag([1e-12, 0]), 100, 1e-4)
    assert refusal.value.cause == "unstabilizable"


def test_too_many_steps_or_times_are_refused():
    with pytest.raises(pyricc.InputError, match="too large"):
        pyricc.tvlqr(1, 1, 1, steps=10**400)
    with pytest.raises(pyricc.InputError, match="too large"):
        pyricc.riccati_flow(np.eye(30), np.ones(30), 1, times=np.broadcast_to(1.0, 3 * 10**9))


FOUND = {
    "a loop far from normal": (trials.algebraic, 3000303),
    "the same, under Smith's method": (trials.algebraic, 4206573),
    "slow poles beside a fast one": (trials.algebraic, 4211396),
    "the same, from a pencil that rounds to a singular one": (trials.algebraic, 21009998),
    "an ill-conditioned E": (trials.algebraic, 4204086),
    "a Jordan block of the loop alone": (trials.algebraic, 3000997),
    "a double pole at zero": (trials.algebraic, 4204069),
    "a multiplier on the circle": (trials.periodic, 500133),
    "an error that stops growing": (trials.flow, 250427),
    "no R": (trials.trajectory, 600166),
    "an X that grows along a fixed mode": (trials.trajectory, 600423),
    "a singular operator in four limbs": (trials.linear, 350691),
    "powers that grow before they die out": (trials.algebraic, 2001753),
    "cheap control of three like parts": (trials.algebraic, 2000638),
    "a slow pole that looks undamped": (trials.algebraic, 3007027),
    "an update beside three poles at zero": (trials.estimator, 1000034),
    "a weight that is singular in every precision": (trials.trajectory, 2000952),
    "the same, with a gain that settles": (trials.trajectory, 3002163),
    "a cross term that cancels Q": (trials.trajectory, 2006052),
    "a rounded rule": (trials.continuous, 1000038),
}


@pytest.mark.parametrize("kind", FOUND)
def test_what_the_campaign_has_found(kind):
    trial, index = FOUND[kind]
    assert trial(index).kind in ("exact", "rightly refused")


def chain_of_lags(n, decades):
    rates = np.logspace(-decades / 2, decades / 2, n)
    return np.diag(-rates) + np.diag(rates[1:], -1), np.eye(n, 1) * rates[0]


@pytest.mark.parametrize(("n", "decades"), [(20, 10), (24, 12)])
def test_the_slow_poles_of_a_chain_of_lags(n, decades):
    A, B = chain_of_lags(n, decades)
    exact = oracle.riccati_with_poles({"A": A, "B": B, "Q": np.eye(n)}, False)[2]
    found = pyricc.care(A, B, 1).poles
    assert (abs(found - exact[:, None]).min(axis=1) <= 1e-9 * abs(exact)).all()


def test_a_decaying_disturbance_does_not_make_a_stable_plant_unstabilizable():
    A, B = chain_of_lags(32, 12)
    whole = np.block([[A, B, B], [np.zeros((1, 32)), -1e-3, 0], [np.zeros((1, 34))]])
    A, B = np.hsplit(scipy.linalg.expm(1e-5 * whole)[:33], [33])
    units = 2.0 ** np.round(np.log2(10.0 ** np.random.default_rng(2).integers(-5, 6, (33, 1))))
    assert pyricc.is_stabilizable(A * units / units.T, B * units, discrete=True)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("has_e", [False, True])
@pytest.mark.parametrize("spacing", [2.0**-20, 0.5, 4096])
def test_crowded_and_spread_poles_of_a_larger_loop(discrete, has_e, spacing):
    """Scalar problems in a whole-number basis and in other units. The crowded poles are in doubt
    only once they are found, and the spread ones come from the form of Newton's step."""
    n = 56
    a = 0.25 + spacing * np.arange(n)
    T = (np.eye(n) + np.eye(n, k=1)) @ np.kron(np.eye(n // 2), [[1, 0], [1, 1]])
    back, units = np.linalg.inv(T).round(), 8.0 ** (np.arange(n) % 5)
    T, back = units[:, None] * T, back / units
    E = (np.eye(n) + 3 * np.eye(n, k=-n // 2)) * units[:, None] / units if has_e else np.eye(n)
    data = E @ T @ (a[:, None] * back), 8 * E @ T, back.T @ back, 1, None, E if has_e else None
    if discrete:
        middle = (a**2 + 65) / 2
        exact = a / (middle + np.sqrt(middle**2 - a**2))
    else:
        exact = -np.hypot(a, 8)
    found = (pyricc.dare if discrete else pyricc.care)(*data).poles
    assert np.allclose(np.sort(found), np.sort(exact), rtol=1e-9, atol=1e-9 * discrete)


@pytest.mark.parametrize("turn", [1, 1j])
@pytest.mark.parametrize(("n", "step"), [(30, 1e-3), (52, 1e-2)])
def test_sampled_lags_that_are_nearly_delays_in_other_units(n, step, turn):
    rates = np.logspace(-3, 6, n)
    whole = np.diag(np.r_[0, -rates]) + np.diag(rates, -1)
    B, A = np.hsplit(scipy.linalg.expm(step * whole)[1:], [1])
    X = scipy.linalg.solve_discrete_lyapunov(A, np.eye(n), "direct")
    K = oracle.riccati_with_poles({"A": A, "B": B, "Q": np.eye(n)}, True)[1]
    units = 8.0 ** (3 * np.arange(n) % 7 - 3) * turn ** np.arange(n)
    A, B, weights = A * units / units[:, None], B / units[:, None], abs(units) ** 2
    assert_close(pyricc.dare(A, B, np.diag(weights)).gain, K * units, 1e-10)
    assert_close(pyricc.dlyap(A, np.diag(1 / weights)), X / units[:, None] / units.conj(), 1e-9)
