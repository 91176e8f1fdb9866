"""Balanced reduction, against MATLAB's manual, SLICOT and the bound on its error."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse
from support import families, model_trials, rewriting, subjects
from support.checks import PLANTS, assert_close, needs_plants

import pyricc

control = pytest.importorskip("control")

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::DeprecationWarning:control.statesp", "ignore:The default value for `spmatrix`"
)
s = control.tf("s")


def drawn(discrete, n=7):
    rng = families.generator("reduction", n)
    A = rng.normal(size=(n, n)) - 4 * np.eye(n)
    model = control.ss(A, *(rng.normal(size=shape) for shape in ((n, 2), (3, n), (3, 2))))
    return model.sample(0.2) if discrete else model


def test_the_examples_of_matlabs_manual():
    G = scipy.signal.lti([-10, -20.01], [-5, -9.9, -20.1], 1)
    one = pyricc.balred(G, 1, method="truncate")
    assert isinstance(one, scipy.signal.StateSpace)
    assert (one.A.item(), (one.B * one.C).item()) == pytest.approx((-4.97, 1.0001), rel=1e-4)
    G = control.zpk([-0.5, -1.1, -2.9], [-1e-6, -1, -2, -3], 1)
    expected = 0.99113 * (s + 0.5235) / ((s + 1e-6) * (s + 1.952))
    for two in (
        pyricc.balred(G, 2, method="truncate", offset=1e-3),
        pyricc.matlab.balred(G, 2, "Offset", 1e-3, "StateProjection", "Truncate"),
        pyricc.control.balred(G, 2, alpha=-1e-3),
    ):
        assert two.nstates == 2 and two(1j) == pytest.approx(expected(1j), rel=2e-4)


def test_each_face_has_its_default(discrete):
    slycot = pytest.importorskip("slycot")
    G = drawn(discrete)
    for reduced in (pyricc.balred(G, 3), *pyricc.matlab.balred(G, [2, 4])):
        assert_close(reduced.dcgain(), G.dcgain(), 1e-12)
        assert reduced.dt == G.dt and reduced.input_labels == G.input_labels
    A, B, C = slycot.ab09ad("CD"[discrete], "B", "N", 7, 2, 3, G.A, G.B, G.C, nr=3)[1:4]
    assert_close(pyricc.control.balred(G, 3)(0.4j), control.ss(A, B, C, G.D)(0.4j), 1e-10)
    info = pyricc.matlab.balred(G, 3, nargout=2)[1]
    assert info.ErrorBound[3] == pytest.approx(2 * info.HSV[3:].sum())


def test_both_gramians_are_the_values(discrete):
    G = drawn(discrete)
    balanced, values, TL, TR = pyricc.matlab.balreal(G, nargout=4)
    for A, B in ((balanced.A, balanced.B), (balanced.A.T, balanced.C.T)):
        solve = scipy.linalg.solve_discrete_lyapunov if discrete else scipy.linalg.solve_lyapunov
        assert_close(solve(A, (1 if discrete else -1) * B @ B.T), np.diag(values), 1e-10)
    assert_close(balanced(0.4j), G(0.4j), 1e-12)
    assert_close(TL @ G.A @ TR, balanced.A, 1e-8)
    assert_close(TL @ G.B, balanced.B, 1e-8)


@pytest.mark.parametrize("method", ["matchdc", "truncate"])
def test_modes_that_are_not_stable_are_kept(method, discrete):
    G = control.ss(1 / s + 2 / (s - 1) + 1 / (s + 1) + 1e-6 / (s + 3))
    G = G.sample(0.125) if discrete else G
    reduced = pyricc.balred(G, 3, method=method, offset=1e-9)
    assert abs(reduced(0.3 + 2j) - G(0.3 + 2j)) < 1e-6
    with pytest.raises(pyricc.InputError, match="2 modes that are not stable.*works is 2"):
        pyricc.balred(G, 1, method=method, offset=1e-9)


def test_an_order_that_cannot_be_had_names_those_that_can():
    G = control.append(*(control.ss(-1, 1, gain, 0) for gain in (9, 2, 2, 2, 1)))
    with pytest.raises(pyricc.InputError, match="equal Hankel.* are 1 and 4"):
        pyricc.balred(G, 2)
    for order, words in ((6, "at most 5"), (1.5, "whole"), (-1, "whole"), (None, "whole")):
        with pytest.raises(pyricc.InputError, match=words):
            pyricc.balred(G, order)
    with pytest.raises(pyricc.InputError, match="method must be"):
        pyricc.balred(G, 1, method="hankel")


@pytest.mark.parametrize("method", ["matchdc", "truncate"])
def test_states_that_are_rounding_are_dropped(method, discrete):
    G = drawn(discrete, 3)
    T = np.linalg.qr(families.generator("turn").normal(size=(9, 9)))[0]
    thrice = G + 0.5 * G - 0.25 * G
    model = T.T @ thrice.A @ T, T.T @ thrice.B, thrice.C @ T, thrice.D, G.dt
    for order in range(3, 10):
        reduced = control.ss(*pyricc.balred(model, order, method=method))
        assert_close(reduced(0.4j), 1.25 * G(0.4j), 1e-12)
        assert (abs(reduced.poles()) < 1 if discrete else reduced.poles().real < 0).all()


@needs_plants
@pytest.mark.parametrize("name", ["build", "pde", "CDplayer", "heat-cont"])
def test_the_error_on_plants(name, discrete):
    slycot = pytest.importorskip("slycot")
    found = scipy.io.loadmat(PLANTS / f"{name}.mat")
    G = control.ss(*(scipy.sparse.csr_array(1.0 * found[key]).toarray() for key in "ABC"), 0)
    G = G.sample(0.2 / np.median(abs(G.poles()))) if discrete else G
    values, arguments = pyricc.hsvd(G), ("CD"[discrete], "B", "N", G.nstates, G.ninputs, G.noutputs)
    theirs = {"truncate": (*slycot.ab09ad(*arguments, G.A, G.B, G.C, nr=4)[1:4], G.D)}
    theirs["matchdc"] = slycot.ab09nd(*arguments, G.A, G.B, G.C, G.D, nr=4)[1:5]
    for method, peer in theirs.items():
        error = control.linfnorm(G - pyricc.balred(G, 4, method=method))[0]
        assert error <= 2 * values[4:].sum()
        # In discrete time slycot's ab09nd does not match the gain at rest, so it is no peer.
        if not (discrete and method == "matchdc"):
            assert error <= 1.01 * control.linfnorm(G - control.ss(*peer, G.dt))[0]


@pytest.mark.parametrize("has_e", [False, True])
def test_a_sparse_model_is_reduced_as_a_dense_one_is(has_e, discrete):
    slycot = pytest.importorskip("slycot")
    A, B, C = families.convection_diffusion(12, 2)
    E = scipy.sparse.diags_array([1, 0.2], offsets=[0, 1], shape=A.shape) if has_e else None
    mass = scipy.sparse.eye_array(144) if E is None else E
    A, B, C = (mass + 2e-4 * A, 2e-4 * B, C[:1]) if discrete else (A, B, C[:1])
    reduced, values = pyricc.sparse.balred(A, B, C, 4, E=E, discrete=discrete)
    explicit = (np.linalg.solve(mass.toarray(), M) for M in (A.toarray(), B))
    expected = slycot.ab09ad("CD"[discrete], "B", "N", 144, 2, 1, *explicit, C, nr=4)
    assert_close(values[:6], expected[-1][:6], 1e-7)
    assert_close(control.ss(*reduced, 0)(3j), control.ss(*expected[1:4], 0)(3j), 1e-6)


def test_a_sparse_model_with_algebraic_states():
    A, E = [[-1, 1], [1, -2]], np.diag([1, 0])
    (a, b, c), _ = pyricc.sparse.balred(A, [[1], [0]], [[0, 1]], 1, E=E)
    assert (a.item(), (b * c).item()) == pytest.approx((-0.5, 0.5))
    # G = 1/2 + (3/4)/(s + 1/2)
    reduced = pickle.loads(pickle.dumps(pyricc.sparse.balred(A, [[1], [1]], [[0, 1]], 1, E=E)[0]))
    assert reduced.D.tolist() == [[0.5]] and pyricc.hinfnorm(reduced)[0] == pytest.approx(2)
    assert pyricc.balred(reduced, 0).D.item() == pytest.approx(2)
    with pytest.raises(pyricc.NoSolutionError):
        pyricc.sparse.balred(1, 1, 1, 1)


def spinning(discrete, kept):
    """A complex model with five states, of which `kept` are not stable."""
    rng = families.generator("complex reduction")
    T, B, C, D = (
        rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((5, 5), (5, 2), (3, 5), (3, 2))
    )
    poles = np.array([-0.5 + 2j, -1 - 1j, -2, -3 + 0.5j, -0.25 - 4j])
    poles[:kept] = -poles[:kept].conj()
    A = T @ np.diag(np.exp(poles / 4) if discrete else poles) @ np.linalg.inv(T)
    return A, B, C, D, 0.25 * discrete


def response(model, frequency):
    A, B, C, D, step = model
    point = np.exp(1j * frequency * step) if step else 1j * frequency
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def gramians(A, B, C, D, step):
    solve = scipy.linalg.solve_discrete_lyapunov if step else scipy.linalg.solve_lyapunov
    sides = (A, B), (A.conj().T, C.conj().T)
    return [solve(a, (1 if step else -1) * b @ b.conj().T) for a, b in sides]


def test_a_complex_model_is_balanced(discrete):
    G = spinning(discrete, 0)
    balanced, values = pyricc.balreal(G)
    assert_close(values**2, np.sort(np.linalg.eigvals(np.matmul(*gramians(*G))).real)[::-1], 1e-10)
    for gramian in gramians(*balanced):
        assert_close(gramian, np.diag(values), 1e-10)
    for frequency in (-2, 0.4):
        assert_close(response(balanced, frequency), response(G, frequency), 1e-11)


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.parametrize("method", ["matchdc", "truncate"])
def test_a_complex_model_is_reduced_within_the_bound(method, kept, discrete):
    G = spinning(discrete, kept)
    small, values = pyricc.balred(G, 3, method=method), pyricc.hsvd(G)
    assert small[0].shape == (3, 3) and np.isinf(values).sum() == kept
    errors = [response(G, w) - response(small, w) for w in np.linspace(-12, 12, 97)]
    assert values[3] <= np.linalg.norm(errors, 2, axis=(1, 2)).max() <= 2 * values[3:].sum()
    if method == "matchdc":
        assert_close(response(small, 0), response(G, 0), 1e-11)
    else:
        assert_close(small[3], G[3])


@pytest.mark.parametrize("index", [1000134, 1000142, 1000262])
def test_parts_that_cancel_leave_no_stray_pole(index):
    assert model_trials.reduction(index).kind == "exact"


def test_a_resonance_that_rounding_moves_is_doubted():
    """Its pole is 4e-11 from the unit circle, and the error is large only that near to it."""
    assert model_trials.reduction(31000184).kind in ("exact", "warned")


def test_values_that_follow_a_spoilt_run_are_not_taken_for_zero():
    """A double integrator behind an E, which the runs in less precision split."""
    told = rewriting.rewritten(subjects.reduction, 5007909)
    assert "Hankel values" not in told.fault


@pytest.mark.parametrize("integrators", [[], [1]])
def test_a_reduction_warns_where_rounding_moves_a_pole_next_to_one(integrators):
    """The last bit of such a pole is 1e-5 of the gain at rest."""
    G = scipy.signal.dlti([], [1 - 1e-11, 1 - 3e-11, 1 - 1e-9, *integrators], 1)
    with pytest.warns(pyricc.AccuracyWarning, match="may pass the bound"):
        pyricc.balred(G, 2 + len(integrators))


def test_slowly_growing_modes_of_a_polynomial_are_kept_as_they_were():
    bottom = np.poly([1.0007] * 4)
    G = control.tf(np.poly([1] * 4), bottom, 1)
    given, found = (model_trials.Exact.of(each) for each in (G, pyricc.balred(G, 4)))
    assert found.gain_at(2e-4) == pytest.approx(given.gain_at(2e-4), rel=1e-7)


def test_a_triple_resonance_is_more_sensitive_than_a_lighter_single_one():
    assert model_trials.reduction(3170802).kind == "exact"


@pytest.mark.parametrize("n", range(1, 19))
@pytest.mark.parametrize("ratio", [1, 0.5, 1e-3])
def test_known_values_at_every_small_order(n, ratio):
    """Lags side by side, each with half of its gain as its value, in a whole-number basis."""
    gains, rates = ratio ** np.arange(n), 1.0 + np.arange(n)
    T = np.eye(n) + np.eye(n, k=1)
    back = np.linalg.inv(T).round()
    G = -T @ (rates[:, None] * back), T * rates, gains[:, None] * back, np.zeros((n, n))
    assert np.allclose(pyricc.hsvd(G), gains / 2, rtol=0, atol=1e-12)
    order = n if ratio == 1 else min(n, 2)
    A, B, C, _ = pyricc.balred(G, order, method="truncate")
    expected = np.diag(gains * (np.arange(n) < order))
    assert np.allclose(-C @ np.linalg.solve(A, B), expected, rtol=0, atol=1e-10)
