"""The forms of the norms and reductions that the peers' manuals document, and wrong calls."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support import families, oracle
from support.checks import assert_close

import pyricc
from pyricc import matlab

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:control.statesp")
inf = np.inf


def modal(*poles):
    blocks = ([[p.real, p.imag], [-p.imag, p.real]] if p.imag else p for p in poles)
    A = scipy.linalg.block_diag(*blocks)
    return A, np.ones((len(A), 1)), np.arange(1.0, len(A) + 1)[None], 0


def drawn(step, parts=(1,)):
    """It is not stable."""
    rng = families.generator("forms")
    shapes = (5, 5), (5, 2), (3, 5), (3, 2)
    return *(rng.normal(size=(*shape, len(parts))) @ parts for shape in shapes), step


def gain(model, w):
    A, B, C, D, step = model
    point = np.exp(1j * w * step) if step else 1j * w
    return np.linalg.norm(C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D, 2)


def test_the_offset_grows_with_the_frequency():
    G = modal(-0.05 + 100j, -0.05 + 10j, -1)
    kept = np.linalg.eigvals(matlab.balred(G, 2, "Offset", 1e-3)[0])
    assert_close(np.sort_complex(kept), [-0.05 - 100j, -0.05 + 100j], 1e-14)
    assert np.isinf(matlab.hsvd(G, "off", 1e-3, "RelTol", 1e-6)).sum() == 2
    assert np.isinf(matlab.balreal(G, "Offset", 1e-2)[1]).sum() == 4


@pytest.mark.parametrize(
    ("G", "kept"),
    [
        (modal(-5e-9, -2e-8, -1), 1),
        (modal(-5e-7 + 100j, -2e-6 + 100j), 2),
        ((*modal(1 - 5e-9, 0.5), 0.1), 1),
    ],
)
def test_the_default_offset(G, kept):
    _, info = matlab.balred(G)
    for values in (matlab.hsvd(G), matlab.balreal(G)[1], info.HSV):
        assert np.isinf(values).sum() == kept
    assert np.isfinite(pyricc.hsvd(G)).all()


def test_the_info_comes_without_an_order_and_goes_back_in():
    # The values of b/(s + a) are b/2a.
    G = np.diag([-1.0, -2]), np.eye(2), np.diag([6.0, 4]), 0
    nothing, info = matlab.balred(G, "Offset", 0, nargout=2)
    assert nothing is None and [*info.HSV, *info.ErrorBound] == pytest.approx([3, 1, 8, 2])
    for earlier in (info, matlab.hsvd(G, nargout=2)[1]):
        assert matlab.balred(G, 1, earlier, "StateProj", "Truncate")[0].item() == pytest.approx(-1)


@pytest.mark.parametrize("parts", [(1,), (1, 1j)])
def test_the_transformations_of_an_unstable_model(discrete, parts):
    A, B, C, *_ = G = drawn(0.5 * discrete, parts)
    balanced, values, TL, TR = matlab.balreal(G, nargout=4)
    assert 0 < np.isinf(values).sum() < 5
    assert_close(TL @ TR, np.eye(5), 1e-12)
    for found, expected in zip(balanced, (TL @ A @ TR, TL @ B, C @ TR), strict=False):
        assert_close(found, expected, 1e-12)


@pytest.mark.parametrize("parts", [(1,), (1, 1j)])
@pytest.mark.parametrize("band", [(0, 0.2), (0.3, 1.1), (1.5, 4), (5, 6)])
def test_the_peak_in_a_band_is_that_of_a_search(band, parts, discrete):
    G = drawn(0.5 * discrete, parts)
    peak, frequency = matlab.getPeakGain(G, 1e-2, band)
    assert band[0] <= abs(frequency) <= band[1] and peak == pytest.approx(gain(G, frequency))
    grid = np.linspace(*band, 60)
    assert max(gain(G, w) for w in (*grid, *-grid)) <= peak * (1 + 1e-6)


def test_a_pole_on_the_boundary_counts_only_in_its_band():
    G = scipy.signal.lti([1], [1, 0, 9, 0])
    assert matlab.getPeakGain(G, [], [1, 2]) == pytest.approx((1 / 8, 1))
    assert matlab.getPeakGain(G, [], [4, inf]) == pytest.approx((1 / 28, 4))
    assert matlab.getPeakGain(G, [], [2, 4]) == pytest.approx((inf, 3))
    assert matlab.getPeakGain(G, [], [0, 1]) == (inf, 0)
    # The gain of 1/(z + 1) is 1/(2 cos(w/2)).
    assert matlab.getPeakGain((-1, 1, 1, 0, 1), [], [0, 2]) == pytest.approx((0.5 / np.cos(1), 2))
    assert matlab.getPeakGain((1, 1, 1, 0, 1), [], [np.pi / 3, inf], nargout=1) == pytest.approx(1)


def test_a_sampled_model_of_scipy_needs_no_sample_time():
    G = scipy.signal.dlti([1], [1, -0.5, 0.06], dt=None)
    small = pyricc.balred(G, 1)
    assert isinstance(small, scipy.signal.dlti)
    assert (small.C * small.B / (1 - small.A) + small.D).item() == pytest.approx(1 / 0.56)


def test_the_dummy_state_of_a_gain_is_no_pole():
    two = scipy.signal.lti([2], [1]).to_ss()
    assert pyricc.hinfnorm(two)[0] == pyricc.linfnorm(two)[0] == 2 and pyricc.hsvd(two).size == 0
    G = two * scipy.signal.lti([2], [1, 2]).to_ss()
    assert [pyricc.hinfnorm(G)[0], pyricc.h2norm(G), *pyricc.hsvd(G)] == pytest.approx([2, 2, 1])
    P, Q = pyricc.covar(G, 1)
    assert P.item() == pytest.approx(4) == (G.C @ Q @ G.C.T).item()
    balanced, _, TL, TR = matlab.balreal(G, nargout=4)
    assert_close(TL @ G.A @ TR, balanced.A)
    assert pyricc.hinfnorm(scipy.signal.lti([2], [1, 0]).to_ss())[0] == inf


@pytest.mark.parametrize("balred", [pyricc.control.balred, matlab.balred])
def test_the_orders_that_the_peers_take(balred):
    with pytest.warns(pyricc.AccuracyWarning, match="too low.* has the order 2"):
        A = balred(modal(1, 2, -1), 1)[0]
    assert_close(np.sort(np.linalg.eigvals(A).real), [1, 2])
    with pytest.warns(pyricc.AccuracyWarning, match="between equal"):
        A = balred((-np.eye(3), np.eye(3), np.eye(3), 0), 2)[0]
    assert_close(A, -np.eye(2))


def test_python_controls_orders_are_any_collection():
    for orders in ({1, 2}, range(1, 3), np.array([1.0, 2])):
        assert [len(G[0]) for G in pyricc.control.balred(modal(-1, -2, -5), orders)] == [1, 2]


@pytest.mark.parametrize("name", matlab.__all__)
def test_a_wrong_call_is_told_what_the_function_takes(name):
    function = getattr(matlab, name)
    for args, named in (((), {}), ((1,) * 12, {}), ((1,) * 5, {"Display": "on"})):
        with pytest.raises(pyricc.InputError, match=rf"{name}\b.* takes|call {name}\(|1dof"):
            function(*args, **named)
    assert pickle.loads(pickle.dumps(function)) is function


@pytest.mark.parametrize(
    ("name", "args", "words"),
    [
        ("lyap", (-1, 1, "noscale"), r"no option 'noscale': it takes \(A, Q, C=None"),
        ("hinfnorm", (modal(-1), "fast"), "no option 'fast'"),
        ("ncfmr", (modal(-1), "MaxError", 0.1), "no option 'MaxError'"),
        ("hsvd", (modal(-1), "FreqIntervals", [1, 2]), "no option 'FreqIntervals'.*'Offset'"),
        ("balred", (modal(-1), 1, "ErrorBound", "relative"), "no relative error"),
        ("balreal", (modal(-1), "Offset"), "pairs"),
        ("getPeakGain", (modal(-1), [1, 2]), "tol must be"),
        ("getPeakGain", (modal(-1), [], [2, 1]), "fmin < fmax"),
        ("getPeakGain", ((0.5, 1, 1, 0, 1), [], [4, 5]), "Nyquist"),
    ],
)
def test_a_form_that_pyricc_lacks_is_named(name, args, words):
    with pytest.raises(pyricc.InputError, match=words):
        getattr(matlab, name)(*args)


def test_a_namespace_or_an_earlier_info_carries_the_offset():
    A = scipy.linalg.block_diag([[-0.05, 100], [-100, -0.05]], -1, -2, -30)
    G = A, np.array([[0, 1e-3, 1, 1, 1]]).T, np.array([[1e-3, 0, 1, 1, 1]]), 0
    infos = matlab.balred(G, "Offset", 1e-3)[1], matlab.hsvd(G, "Offset", 1e-3, nargout=2)[1]
    for options in (*infos, SimpleNamespace(Offset=1e-3)):
        reduced = matlab.balred(G, 3, options, "statep", "trunc")
        assert np.linalg.eigvals(reduced[0]).imag.max() == pytest.approx(100)
    with pytest.raises(pyricc.InputError, match="no option 'Speed'"):
        matlab.balred(G, 3, SimpleNamespace(Speed=1))


def test_lqrd_names_a_sample_time_of_half_a_period():
    call = [[0, 1], [-1, 0]], [0, 1], 1, 1, np.pi
    with pytest.raises(pyricc.NoSolutionError, match="take another Ts"):
        pyricc.lqrd(*call)
    exact = oracle.sampled_regulator(
        np.array(call[0]), np.eye(2, 1, -1), np.eye(2), np.eye(1), np.pi
    )
    assert_close(pyricc.lqrd(*call, marginal=True)[1], exact[0], 1e-10)


def test_a_band_within_rounding_of_a_pole_is_not_silent():
    """Sampling has split the double pole of a free mass, and the band lies between its parts."""
    G = pytest.importorskip("support.model_trials").drawn_model("band", 767)[1]
    with pytest.warns(pyricc.AccuracyWarning, match="the norm"):
        matlab.getPeakGain(G, [], [1.2e-14, 5.5e-14])


@pytest.mark.parametrize("step", [0, 0.1])
def test_the_peak_in_a_band_of_twin_free_masses_with_their_states_in_any_order(step):
    link = np.array([[-1, 1], [1, -1]])
    axis = (
        np.block([[0 * link, np.eye(2)], [4 * link, link / 8]]),
        np.eye(4)[:, [2]],
        np.eye(4)[[1]],
    )
    G = *(scipy.linalg.block_diag(M, M) for M in axis), np.zeros((2, 2))
    A, B, C, D = scipy.signal.cont2discrete(G, step)[:4] if step else G
    edge = np.exp(0.3j * step) if step else 0.3j
    exact = np.linalg.norm(C @ np.linalg.solve(edge * np.eye(8) - A, B), 2)
    for seed in range(30):
        order = np.random.default_rng(seed).permutation(8)
        model = A[order][:, order], B[order], C[:, order], D, step
        assert matlab.getPeakGain(model, [], [0.3, 9]) == pytest.approx((exact, 0.3))
