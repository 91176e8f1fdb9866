import numpy as np
import pytest
from support import families, oracle
from support.checks import assert_close, assert_same_set

import pyricc
from pyricc._equations.linear import SYLVESTER, solve_linear

KINDS = ["real", "complex", "complex right side", "mixed units"]


def draw(kind, n, m, seed):
    """A, L, B, M and C."""
    rng = families.generator("linear", kind, n, m, seed)

    def matrix(rows, columns, is_complex=kind == "complex"):
        found = rng.normal(size=(rows, columns))
        return found + 1j * rng.normal(size=found.shape) if is_complex else found

    A, L, B, M = (matrix(k, k) for k in (n, n, m, m))
    C = matrix(n, m, kind.startswith("complex"))
    if kind == "mixed units":
        d, e = (10.0 ** rng.uniform(-6, 6, k) for k in (n, m))
        A, L, B, M = (Z * u[:, None] / u for Z, u in ((A, d), (L, d), (B, e), (M, e)))
        C = C * d[:, None] / e
    return A, L, B, M, C


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("n", [1, 2, 7])
def test_lyap_and_dlyap(kind, hermitian, n):
    A, E, _, _, Q = draw(kind, n, n, 0)
    Q = families.symmetric(Q) if hermitian else Q
    I, Ah, Eh = np.eye(n), A.conj().T, E.conj().T
    for X, terms in (
        (pyricc.lyap(A, Q), (A, I, I, Ah)),
        (pyricc.lyap(A, Q, None, E), (A, Eh, E, Ah)),
        (pyricc.dlyap(A, Q), (A, Ah, -I, I)),
        (pyricc.dlyap(A, Q, [], E), (A, Ah, -E, Eh)),
    ):
        assert_close(X, oracle.two_terms(*terms, -Q))
        assert not hermitian or np.array_equal(X, X.conj().T)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 6), (9, 2), (3, 14), (6, 6)])
def test_sylvester_forms(kind, n, m):
    A, L, B, M, C = draw(kind, n, m, 1)
    I, J = np.eye(n), np.eye(m)
    assert_close(pyricc.sylvester(A, B, C), oracle.two_terms(A, J, I, B, C))
    assert_close(pyricc.sylvester(A, B, C, L=L), oracle.two_terms(A, J, L, B, C))
    assert_close(pyricc.sylvester(A, B, C, M=M), oracle.two_terms(A, M, I, B, C))
    assert_close(pyricc.sylvester(A, B, C, L=L, M=M), oracle.two_terms(A, M, L, B, C))
    assert_close(pyricc.lyap(A, B, C), oracle.two_terms(A, J, I, B, -C))
    assert_close(pyricc.dlyap(A, B, C), oracle.two_terms(A, B, -I, J, -C))


@pytest.mark.parametrize(("n", "m"), [(150, 150), (130, 7), (20, 140)])
@pytest.mark.parametrize("algorithm", [1, 2], ids=["bartels-stewart", "hessenberg-schur"])
def test_large_equations_made_from_their_solution(n, m, algorithm, discrete):
    rng = families.generator("large", n, m)
    A, B, X = (rng.integers(-8, 9, shape) / 64 for shape in ((n, n), (m, m), (n, m)))
    C = X - A @ X @ B if discrete else -(A @ X + X @ B)
    assert_close(solve_linear(discrete, SYLVESTER, (A, B, C, None, None), 1, algorithm), X)


@pytest.mark.parametrize("descriptor", [False, True])
def test_large_lyapunov_equations_made_from_their_solution(descriptor):
    rng = families.generator("large")
    A, E, X = rng.integers(-8, 9, (3, 140, 140)) / 64
    X, E = X + X.T, np.eye(140) + descriptor * E / 4
    given = E if descriptor else None
    assert_close(pyricc.lyap(A, -(A @ X @ E.T + E @ X @ A.T), None, given), X)
    assert_close(pyricc.dlyap(A, E @ X @ E.T - A @ X @ A.T, None, given), X)


def test_a_nearly_singular_operator_is_still_exact():
    U = families.orthogonal(families.generator("near"), 4)
    A, I = U @ np.diag([1, -1 + 1e-11, 2, 3]) @ U.T, np.eye(4)
    assert_close(pyricc.lyap(A, I), oracle.two_terms(A, I, I, A.T, -I))


def test_a_complex_mode_whose_conjugate_would_clash():
    assert_close(pyricc.sylvester(1j, 1j, 2), [[-1j]])
    assert_close(pyricc.dlyap(1j, 1j, 2), [[1]])


@pytest.mark.parametrize(
    ("solve", "arguments", "modes"),
    [
        (pyricc.lyap, ([[1, 5], [0, -1]], 1), [1, -1]),
        (pyricc.lyap, ([[0, 1], [-1, 0]], 0), [1j, -1j]),
        (pyricc.dlyap, ([[2, 1], [0, 0.5]], 1), [2, 0.5]),
        (pyricc.sylvester, ([[2, 1], [1, 2]], -3, [1, 0]), [3, -3]),
    ],
)
def test_a_singular_operator_names_the_eigenvalues_that_clash(solve, arguments, modes):
    with pytest.raises(pyricc.NoSolutionError, match="eigenvalue") as caught:
        solve(*arguments)
    assert caught.value.cause == "singular_operator"
    assert_same_set(caught.value.modes, np.array(modes), 1e-14)


def test_empty_equations():
    assert pyricc.lyap(np.zeros((0, 0)), np.zeros((0, 0))).shape == (0, 0)
    assert pyricc.sylvester(np.eye(2), np.zeros((0, 0)), np.zeros((2, 0))).shape == (2, 0)


def test_entries_that_decay_from_a_band_do_not_spoil_the_scaling():
    n, rng = 150, np.random.default_rng(0)
    band = np.eye(n, k=1) + np.eye(n, k=-1)
    A = band - 2.6 * np.eye(n) + np.linalg.inv((4 + 0.5j) * np.eye(n) - band) / 4
    E, X = np.eye(n) + np.eye(n, k=1) / 8, rng.normal(size=(n, n))
    assert_close(pyricc.lyap(A, -A @ X @ E.T - E @ X @ A.conj().T, None, E), X + 0j, 1e-14)


@pytest.mark.parametrize("structure", ["symmetric", "nearly symmetric", "groups", "bordered"])
def test_symmetric_and_uncoupled_states(structure, discrete):
    """The data are so short that Q is exact. Half of the modes are unstable."""
    rng = families.generator("structure", structure)
    n = 40
    A, X = (rng.integers(-8, 9, (n, n)) / 8 for _ in range(2))
    X += X.T
    if "symmetric" in structure:
        A += A.T
        A[0, 1] += 2.0**-30 * (structure == "nearly symmetric")
    else:
        A[10:30, 10:30] += A[10:30, 10:30].T
        groups = np.repeat(range(6), [2, 5, 3, 20, 2, 8])
        kept = groups[:, None] == groups
        if structure == "bordered":
            kept[0], kept[:, -1], kept[1:, 0], kept[-1, :-1] = True, True, False, False
        order = rng.permutation(n)
        A = (A * kept)[np.ix_(order, order)]
    if structure == "nearly symmetric":
        X[1], X[:, 1] = 0, 0
    Q = X - A @ X @ A.T if discrete else -A @ X - X @ A.T
    assert_close((pyricc.dlyap if discrete else pyricc.lyap)(A, Q), X, 1e-15)
    # A factor is not refined, so it shows any fault in the Schur form.
    A, B = A / 32 - (not discrete) * np.eye(n), rng.normal(size=(n, 2))
    R = (pyricc.dlyapchol if discrete else pyricc.lyapchol)(A, B)
    X = R.T @ R
    assert_close(X - A @ X @ A.T if discrete else -A @ X - X @ A.T, B @ B.T, 1e-13)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("damping", 3 * 2.0 ** -np.arange(6, 30, 3))
def test_an_e_that_is_scaled_far_below_one_does_not_end_the_steps_early(kind, damping):
    """A resonance with its equations exchanged, so that A and E share only the damping's place."""
    A, E = np.array([[2, 0], [damping, -9]], kind), np.array([[0, -2], [-1, 0]], kind)
    assert_close(pyricc.lyap(A, np.diag([0, 1]), None, E), np.diag([1, 1 / 9]) / (2 * damping))
