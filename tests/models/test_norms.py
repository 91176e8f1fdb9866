"""The norms, against closed forms, SLICOT and the oracle."""

import itertools

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from support import families, model_trials, oracle, typed
from support.checks import PLANTS, assert_close, needs_plants

import pyricc
from pyricc._models import measures, reading
from pyricc._vocabulary import Measure

control = pytest.importorskip("control")

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::DeprecationWarning:control.statesp", "ignore:The default value for `spmatrix`"
)
s = control.tf("s")


def everything(model):
    return np.array([pyricc.hinfnorm(model)[0], pyricc.h2norm(model), *pyricc.hsvd(model)])


def test_a_delay_passes_all():
    assert_close(pyricc.hsvd(control.tf(*control.pade(0.01, 16))), np.ones(16), 1e-9)
    assert pyricc.hinfnorm(control.tf(*control.pade(1, 24)))[0] == pytest.approx(1, rel=1e-9)
    lagged = control.tf(*control.pade(0.1, 24)) / (0.1 * s + 1)
    assert pyricc.h2norm(lagged) == pytest.approx(5**0.5, rel=1e-9)


def test_a_fast_entry_costs_a_slow_one_no_state():
    G = control.tf([[[1], [1]]], [[[1, 0.2, 1], [1e-11, 1, 1]]])
    assert pyricc.hinfnorm(G)[0] == pytest.approx(5.0751947, rel=1e-7)
    assert pyricc.h2norm(G) == pytest.approx(3**0.5, rel=1e-9) and len(pyricc.hsvd(G)) == 4


@pytest.mark.parametrize("count", [7, 8, 40])
def test_roots_are_never_multiplied_out(count):
    peak = pyricc.hinfnorm(scipy.signal.dlti([], [0.99] * count, 1))
    assert peak == pytest.approx(((1 - 0.99) ** -count, 0), rel=1e-9)


@pytest.mark.parametrize("order", [3, 20, 41])
def test_a_butterworth_filter(order):
    lowpass = scipy.signal.lti(*scipy.signal.butter(order, 3, analog=True, output="zpk"))
    assert pyricc.hinfnorm(lowpass)[0] == pytest.approx(1, rel=1e-9)
    assert pyricc.h2norm(lowpass) ** 2 == pytest.approx(1.5 / order / np.sin(np.pi / 2 / order))


def test_a_short_sample_time_in_odd_units():
    A, h = np.array([[-3, 1, -1], [1, -2, 0], [-1, 0, -1]]), 1e-6
    d = np.array([1, 1e6, 1e-6])
    model = (np.eye(3) + h * A) * d / d[:, None], h / d[:, None], [[0, 0, d[2]]], 0, h
    assert pyricc.hsvd(model) == pytest.approx([0.3055, 0.0258, 0.00203], rel=2e-3)
    assert_close(pyricc.hsvd(model), oracle.models.Exact.of(model).hankel_values(), 1e-8)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_no_result_changes_with_units(seed):
    rng = families.generator("units", seed)
    n = rng.integers(1, 7)
    A = typed.small_matrix(rng, n)
    A -= np.ceil(np.linalg.eigvals(A).real.max() + 0.01) * np.eye(n)
    B, C = typed.whole(rng, n, 2), typed.whole(rng, 3, n)
    d, (into, out, rate) = 10.0 ** rng.integers(-9, 10, n), 10.0 ** rng.integers(-12, 13, 3)
    other = rate * A * d / d[:, None], rate * into * B / d[:, None], out * C * d, 0
    expected = into * out * everything((A, B, C, 0)) * np.r_[1, rate**0.5, np.ones(n)]
    found = everything(other)
    assert found[:2] == pytest.approx(expected[:2], rel=1e-8, abs=1e-13 * into * out * rate**0.5)
    assert found[2:] == pytest.approx(expected[2:], abs=1e-8 * expected[2] + 1e-13 * into * out)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_no_result_changes_with_the_form(seed, discrete):
    """Roots in eighths, whose polynomials are exact."""
    rng = families.generator("forms", seed)
    pairs = (-rng.integers(1, 6, 3) + 1j * rng.integers(1, 6, 3)) / 8
    poles = np.r_[pairs[:2], pairs[:2].conj(), -rng.integers(1, 8, rng.integers(3)) / 8]
    zeros = np.r_[pairs[2], pairs[2].conj(), rng.integers(-9, 9) / 8]
    top, bottom, timing = 3 * np.poly(zeros), np.poly(poles), {"dt": 0.5} if discrete else {}
    forms = [
        scipy.signal.ZerosPolesGain(zeros, poles, 3, **timing),
        scipy.signal.TransferFunction(top, bottom, **timing),
        control.tf(top, bottom, 0.5 * discrete),
        (*scipy.signal.tf2ss(top, bottom), 0.5 * discrete),
    ]
    for one, other in itertools.pairwise(map(everything, forms)):
        assert_close(one, other, 1e-8)


def test_a_gain_is_a_model():
    for gain in (control.ss([], [], [], 0.1), control.tf(0.1, 1), ([], [], [], -0.1)):
        assert pyricc.hinfnorm(gain) == (0.1, 0) and pyricc.hsvd(gain).size == 0
    assert pyricc.h2norm(control.ss([], [], [], [[3, 4]], 0.1)) == 5


def test_what_has_no_states_is_refused_by_name():
    with pytest.raises(pyricc.InputError, match="not a FrequencyResponseData; fit a linear model"):
        pyricc.hinfnorm(control.frd(1 / (s + 1), [1, 2]))
    with pytest.raises(pyricc.InputError, match="sys is improper"):
        pyricc.h2norm(s + 1)


def test_a_descriptor_and_a_complex_model():
    class Descriptor:
        A, B, C, D, E, dt = [[-2, 1], [0, -3]], [[1], [1]], [[1, 0]], 0, [[3, 1], [0, 1e-7]], 0

    same = (1e-7 * s + 3 + 1 - s) / (3 * s + 2) / (1e-7 * s + 3)
    assert_close(everything(Descriptor), everything(same), 1e-8)
    spinning = ([[-0.5 - 3j]], [[1]], [[2]], 0)
    assert pyricc.hinfnorm(spinning) == pytest.approx((4, -3))
    assert everything(spinning)[1:] == pytest.approx([2, 2])


def test_the_peak_of_an_unstable_model():
    pytest.importorskip("slycot")
    G = control.tf([[[1], [2, 1]]], [[[1, -0.2, 4], [1, 3]]])
    for model in (G, control.ss(G).sample(0.1)):
        expected = control.linfnorm(model)
        for face in (pyricc, pyricc.matlab, pyricc.control):
            assert face.linfnorm(model) == pytest.approx(expected, rel=1e-5)
    assert pyricc.linfnorm(1 / (s**2 + 4)) == pytest.approx((np.inf, 2))
    assert pyricc.linfnorm((-1, 1, 1, 0, 0.5)) == (np.inf, 2 * np.pi)


def test_modes_that_are_not_stable_have_infinite_values():
    assert pyricc.hsvd(3 / s**2 + 1 / (s - 1) + 4 / (s + 2)) == pytest.approx([np.inf] * 3 + [1])
    A = np.diag([1, -1, 0.5])
    assert pyricc.hsvd((A, [1, 1, 1], [1, 1, 3], 0, 1)) == pytest.approx([np.inf, np.inf, 4])


def test_a_shared_pole_is_realized_as_often_as_it_is_needed():
    lags = [[[1, 1, 0], [1, 0]], [[1, 2, 0], [1, 0]]]
    for corner, needed in ((0.6, 1), (0.7, 2)):
        G = control.tf([[[0.1], [0.2e9]], [[0.6], [corner * 1e9]]], lags)
        assert np.isinf(pyricc.hsvd(G)).sum() == needed
        assert_close(pyricc.balreal(G)[0](0.3j), G(0.3j), 1e-12)


@pytest.mark.parametrize("trial", model_trials.SHARES, ids=lambda trial: trial.__name__)
@pytest.mark.filterwarnings("ignore")
def test_a_slice_of_the_campaign(trial):
    verdicts = {index: trial(index) for index in range(10**6, 10**6 + 12)}
    assert {k: v.fault for k, v in verdicts.items() if v.kind == "silently wrong"} == {}
    assert sum(verdict.kind in ("exact", "rightly refused") for verdict in verdicts.values()) >= 11


def test_the_campaign_sees_a_wrong_reduction():
    G = control.ss(1 / s + 1 / (s + 1) + 0.01 / (s + 3))
    small, exact = pyricc.balred(G, 2, method="truncate"), model_trials.Exact.of(G)
    for gains, warned, method, kind in [
        ([1, 1], "", "truncate", "exact"),
        ([1, 1], "", "matchdc", "silently wrong"),
        ([1.00001, 1], "", "truncate", "silently wrong"),
        ([1, 0.99], "the norm may have an error", "truncate", "silently wrong"),
        ([1, 0.99], "the reduced model may pass the bound", "truncate", "warned"),
    ]:
        found = small.A, small.B, small.C * gains, small.D
        assert model_trials.judge_reduction(found, warned, exact, 1, 2, method).kind == kind


def test_the_campaign_sees_a_wrong_design():
    arguments = 1 / (s + 1), 1 / (s + 0.01), 0.1
    P = oracle.models.weighted_plant(*(model_trials.Exact.of(M, False) for M in arguments), None)
    (K, CL, gamma), poor = pyricc.mixsyn(*arguments), pyricc.mixsyn(*arguments, gamma=0.5)
    for design, fault in [
        (pyricc.Design((K, CL, gamma * 1.0001)), "gamma"),
        (pyricc.Design((K, CL, gamma), gamma), "lower_bound"),
        (pyricc.Design((K, poor.CL, gamma)), "CL"),
        (poor, "the gap"),
    ]:
        assert model_trials.judge_design(design, "", P, 1, 1).fault.startswith(fault)


@pytest.mark.parametrize("damping", [0.3, 1e-4, 1e-8])
@pytest.mark.parametrize("speed", [1e-3, 7, 1e5])
def test_the_peak_of_a_resonance(damping, speed):
    peak, frequency = pyricc.hinfnorm(
        scipy.signal.lti(speed**2, [1, 2 * damping * speed, speed**2])
    )
    assert peak == pytest.approx(0.5 / damping / np.sqrt(1 - damping**2), rel=1e-7)
    assert frequency == pytest.approx(
        speed * np.sqrt(1 - 2 * damping**2), rel=1e-3 * damping + 1e-12
    )


def test_peaks_at_the_ends_and_infinite_norms():
    assert pyricc.hinfnorm(scipy.signal.lti([2, 1], [1, 1])) == (2, np.inf)
    assert pyricc.hinfnorm((-0.5, 1, 1, 0, 0.1)) == pytest.approx((2, np.pi / 0.1))
    assert pyricc.hinfnorm((0.5, 1, 1, 0, 0.1)) == (2, 0)
    for model in ((1, 1, 1, 0), (0, 1, 1, 0), (-1, 1, 1, 0, 1)):
        assert pyricc.hinfnorm(model)[0] == pyricc.h2norm(model) == np.inf
    assert pyricc.h2norm((-1, 1, 1, 1)) == np.inf
    assert pyricc.h2norm((0.6, 1, 0.8, 1, 1)) == pytest.approx(2**0.5, rel=1e-15)


@pytest.mark.parametrize("n", [3, 10, 50])
def test_the_norms_against_slicot(n, discrete):
    pytest.importorskip("slycot")
    for seed in range(5):
        rng = families.generator("norms", n, seed)
        A = rng.normal(size=(n, n))
        poles = np.linalg.eigvals(A)
        A = A / (1.01 * abs(poles).max()) if discrete else A - (poles.real.max() + 0.3) * np.eye(n)
        model = control.ss(
            A,
            rng.normal(size=(n, 2)),
            rng.normal(size=(3, n)),
            rng.normal(size=(3, 2)),
            0.2 * discrete,
        )
        assert pyricc.hinfnorm(model)[0] == pytest.approx(control.linfnorm(model)[0], rel=1e-7)
        model.D *= discrete
        assert pyricc.h2norm(model) == pytest.approx(control.norm(model, 2), rel=1e-9)


@pytest.mark.parametrize("kind", ["lags", "resonances"])
def test_a_stiff_model_is_corrected_by_its_residual(kind, discrete):
    """Rates over seven decades, or slow and lightly damped modes, in a basis that mixes them."""
    rng, rates = families.generator("stiff", kind), np.logspace(0, -7, 6)
    A = np.diag(-rates) + np.diag(rates[1:], -1)
    if kind == "resonances":
        A = scipy.linalg.block_diag(*([[0, w], [-w, -1e-4 * w]] for w in (1, 1e-2, 1e-4)))
    V = rng.normal(size=(6, 6)) + 3 * np.eye(6)
    A = np.linalg.solve(V, (scipy.linalg.expm(2 * A) if discrete else A) @ V)
    model = A, rng.normal(size=(6, 2)), rng.normal(size=(3, 6)), np.zeros((3, 2)), int(discrete)
    exact = model_trials.Exact.of(model)
    values = exact.hankel_values()
    assert pyricc.h2norm(model) == pytest.approx(exact.h2_norm(), rel=1e-9)
    assert abs(pyricc.hsvd(model) - values).max() <= 1e-9 * values[0]
    assert len(measures.attempts(reading.unchecked_model(model), Measure.HANKEL)) == 1


@needs_plants
@pytest.mark.parametrize("name", ["build", "CDplayer", "iss"])
def test_hankel_singular_values(name):
    found = scipy.io.loadmat(PLANTS / f"{name}.mat")
    expected = found["hsv"].ravel()
    kept = expected > 1e-8 * expected[0]
    np.testing.assert_allclose(
        pyricc.hsvd((found["A"], found["B"], found["C"], 0))[kept], expected[kept], rtol=1e-5
    )


def test_a_run_in_more_precision_is_not_taken_on_trust():
    """The cascade is triangular, so its Schur form is exact, and a change of basis is not."""
    poles = np.array([0.9993 + 0.0007j, 0.9993 - 0.0007j, 1 - 4.5e-9, *[1 + 2.0**-51] * 4])
    peak = pyricc.linfnorm(scipy.signal.dlti([], poles, 1))[0]
    assert peak == pytest.approx(1 / abs(np.prod(1 - poles)), rel=1e-6)


def test_a_flat_peak_next_to_zero_of_parts_that_cancel():
    assert model_trials.norms(40334926).kind == "exact"


def test_the_oracle_finds_the_plateau_of_a_tiny_gain():
    poles = [-0.007, -50, -300 + 3e5j, -300 - 3e5j]
    G = scipy.signal.lti([1e-9, 0], np.poly(poles))
    assert oracle.models.Exact.of(G).h_infinity_norm() == pytest.approx(
        1e-9 / 50.007 / 9e10, 1e-5, 0
    )


def test_rounding_a_pole_next_to_one_is_counted_in_full():
    assert model_trials.reduction(3463472).kind == "warned"
