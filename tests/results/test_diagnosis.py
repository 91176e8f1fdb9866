import pickle

import numpy as np
import pytest
from support import families, oracle
from support.checks import assert_close, assert_same_set, solver

import pyricc
from pyricc._errors import Witness, no_solution


def refusal(solve, *arguments, **options):
    with pytest.raises(pyricc.NoSolutionError) as caught:
        solve(*arguments, **options)
    return caught.value


@pytest.mark.parametrize("family", families.UNSOLVABLE)
@pytest.mark.parametrize("method", ["auto", "schur", "qz", "doubling", "sign", "newton"])
def test_no_method_answers_where_no_solution_exists(family, method, discrete):
    for seed in range(6):
        problem = family(families.generator("none", seed), discrete)
        error = refusal(solver(discrete), **problem, method=method)
        assert error.cause == families.UNSOLVABLE[family]
        assert error.modes.size > 0


def test_the_message_names_the_mode_and_its_states(discrete):
    A = [[0.78125, 0, 0.28125], [0, 0.5, 0], [0.28125, 0, 0.78125]]
    error = refusal(solver(discrete), A, [[1, 0], [0, 1], [-1, 0]], 1)
    assert "unstable mode at 1.0625 (mostly states 0 and 2) cannot be reached" in str(error)
    assert_same_set(error.modes, np.array([1.0625]), 1e-14)
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.cause, copy.modes) == (str(error), "unstabilizable", error.modes)


def test_an_undamped_mode_that_the_cost_cannot_see():
    error = refusal(pyricc.care, [[0, 2], [-2, 0]], [0, 1], 0)
    assert error.cause == "boundary"
    assert "+/-2j" in str(error) and "marginal=True" in str(error)


@pytest.mark.parametrize("n", [4, 40, 60])
@pytest.mark.parametrize("marginal", [False, True])
def test_an_infeasible_level_is_no_case_for_marginal(n, marginal, discrete):
    """The level lies between the gains at two frequencies."""
    problem = families.ordinary(families.generator("infeasible"), discrete, n, 1)
    A, B = 0.3 * problem["A"] - (not discrete) * np.eye(n), problem["B"]
    points = (1, -1) if discrete else (0, 3j)
    level = np.mean([np.linalg.norm(np.linalg.solve(z * np.eye(n) - A, B)) for z in points])
    error = refusal(solver(discrete), A, B, 1, -(level**2), marginal=marginal)
    assert error.cause == "boundary"
    assert "gamma" in str(error) and "marginal=True" not in str(error)


@pytest.mark.filterwarnings("ignore::pyricc.AccuracyWarning")
def test_the_slow_poles_of_a_stiff_loop_are_not_blamed_on_the_boundary():
    problem = families.nearly_singular_r(families.generator(1), False, 80)
    assert pyricc.care(**problem, errors="mask").cause in (None, "no_convergence")


def test_no_real_solution():
    assert refusal(pyricc.dare, 1, 1, -1, 1).cause == "boundary"


def test_a_singular_pencil():
    assert refusal(pyricc.dare, 0.5, [[1, 1]], 1, np.zeros((2, 2))).cause == "singular_pencil"


def test_a_solution_beyond_the_range():
    assert refusal(pyricc.care, 1e200, 1e-100, 1, 1).cause == "not_finite"


def test_an_undetectable_unstable_mode_is_no_obstacle():
    assert_close(pyricc.care(3, 1, 0).X, [[6]])
    assert_close(pyricc.dare(3, 1, 0).X, [[8]])


def test_is_stabilizable_and_is_detectable(discrete):
    for seed in range(30):
        rng = families.generator("structure", seed)
        for problem, expected in (
            (families.unstabilizable(rng, discrete), False),
            (families.mixed_units(rng, discrete), True),
            (families.complex_data(rng, discrete), True),
        ):
            A, B = problem["A"], problem["B"]
            assert pyricc.is_stabilizable(A, B, discrete=discrete) is expected
            assert pyricc.is_detectable(A.conj().T, B.conj().T, discrete=discrete) is expected


def test_stability_depends_on_the_time_domain_and_on_e():
    A, B = np.diag([-2.0, 0.5]), [0, 1]
    assert pyricc.is_stabilizable(A, B)
    assert not pyricc.is_stabilizable(A, B, discrete=True)
    assert pyricc.is_stabilizable(A, B, np.diag([4, 1]), discrete=True)
    assert not pyricc.is_detectable(A, [0, 1], -np.eye(2))


@pytest.mark.parametrize(
    ("call", "said", "unsaid"),
    [
        (lambda: pyricc.dare(1, 1, 1, 1, 3), "cross term S is too large", "gamma"),
        (lambda: pyricc.lqr(3, 1, 1, 1, 3), "cross term N is too large", "gamma"),
        (lambda: pyricc.lqe(1, 1, 1, 1, 0), "measurement has no noise", "input"),
        (lambda: pyricc.lqe(1, 1, 0, 1, 1), "Add a sensor", "actuator"),
        (lambda: pyricc.lqr(0, 1, 0, 1), "marginal=True", "gamma"),
        (lambda: pyricc.matlab.care(0, 1, 0), "Weight those states in Q", "marginal=True"),
        (lambda: pyricc.hinf_care(0, 0.1, 1, 0), "Add a row to C", "marginal=True"),
        (lambda: pyricc.linalg.solve_continuous_are(1, 1, 1, 0), "r must be invertible", "R"),
    ],
)
def test_advice_is_in_the_callers_terms(call, said, unsaid):
    with pytest.raises(ValueError, match=said) as refusal:
        call()
    assert unsaid not in str(refusal.value)


def test_without_a_witness_the_error_is_a_convergence_error():
    assert (
        type(no_solution("none", "boundary", Witness(direction=[0.0]))) is pyricc.ConvergenceError
    )
    assert no_solution("none", "boundary", Witness(point=0.0)).cause == "boundary"


@pytest.mark.filterwarnings("ignore::pyricc.AccuracyWarning")
def test_crowded_modes_with_a_slightly_indefinite_q_have_a_solution():
    problem = {
        "A": np.diag(1.5 + 1e-6 * np.arange(6)),
        "B": np.ones((6, 1)),
        "Q": np.diag([-1e-3, 1, 1, 1, 1, 1]),
    }
    assert_close(pyricc.care(**problem).X, oracle.riccati(**problem)[0])


def test_an_infinite_x_has_its_witness():
    error = refusal(pyricc.care, 2, [[1, 1]], 1, np.diag([1, -1]))
    assert (error.cause, error.modes) == ("not_finite", [2])
    assert refusal(pyricc.dare, [[0, 1], [0, 0]], [0, 1], 1, anti=True).cause == "not_finite"


def test_two_integrators_with_one_input_in_a_basis_far_from_normal():
    A = [
        [1563650, -780276, 783371, -587526, -390913, 585212],
        [1563651, -780277, 783371, -587526, -390913.5, 585213],
        [-30, 22, -8, 6, 9, -18],
        [972243, -385488, 586752, -390909, -193524, 190434],
        [4901399, -2744826, 2156567, -1764879, -1373956, 2354684],
        [2155013, -1175032, 979978, -784134, -588289, 979964],
    ]
    assert not pyricc.is_stabilizable(A, [1, 1, -1, 0, 0, 0])
    assert refusal(pyricc.care, A, [1, 1, -1, 0, 0, 0], 1).cause == "unstabilizable"


@pytest.mark.parametrize(("masses", "unit"), [(9, 1024), (11, 1024), (15, 16)])
def test_a_symmetric_chain_that_is_pushed_in_the_middle(masses, unit):
    """The force cannot reach the antisymmetric modes, whatever the unit of the first mass."""
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    units = np.tile(np.r_[unit, np.ones(masses - 1)], 2)
    A = np.block([[0 * K, np.eye(masses)], [-K, K / 8]]) * units[:, None] / units
    assert not pyricc.is_stabilizable(A, np.eye(2 * masses)[masses + masses // 2])


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("driven", "undriven"), [(2, 2), (3, 1), (4, 2), (5, 3)])
def test_integrators_behind_an_undriven_ramp_in_any_basis(discrete, driven, undriven):
    """Rounding scatters the poles of so long a chain by a high root of the precision."""
    n, rng = driven + undriven, np.random.default_rng(driven)
    for _ in range(20):
        lower, upper = rng.choice([0, 0, 0, 1, -1], (2, n, n))
        T = (np.eye(n) + np.tril(lower, -1)) @ (np.eye(n) + np.triu(upper, 1))
        A = T @ (discrete * np.eye(n) + np.eye(n, k=1)) @ np.linalg.inv(T).round()
        assert not pyricc.is_stabilizable(A, T[:, [driven - 1]], discrete=discrete)
        assert pyricc.is_stabilizable(A, T[:, [-1]], discrete=discrete)
        with pytest.raises(pyricc.NoSolutionError) as refusal:
            (pyricc.dare if discrete else pyricc.care)(A, T[:, [driven - 1]], 1)
        assert refusal.value.cause == "unstabilizable"
        assert np.allclose(refusal.value.modes, discrete, atol=1e-3)


def test_a_pump_between_two_tanks_cannot_change_the_content_of_a_row_of_them(discrete):
    rng = np.random.default_rng(0)
    for _ in range(100):
        sizes, pipes = 2.0 ** rng.integers(-4, 9, (11, 1)), 2.0 ** rng.integers(-4, 6, 10)
        flows = np.eye(11, 10) - np.eye(11, 10, k=-1)
        A = -(flows * pipes) @ flows.T / sizes
        A = np.eye(11) + A / 2048 if discrete else A
        assert not pyricc.is_stabilizable(A, flows[:, :1] / sizes, discrete=discrete)
        assert pyricc.is_stabilizable(A, np.eye(11, 1), discrete=discrete)
