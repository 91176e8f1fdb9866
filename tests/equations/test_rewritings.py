"""A seeded slice of benchmarks/rewritings.py."""

import ctypes
import sys

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support import oracle, subjects
from support.rewriting import _run, rewritten

import pyricc


@pytest.mark.parametrize("subject", subjects.SHARES, ids=lambda subject: subject.__name__)
def test_a_slice_of_the_rewritings(subject):
    verdicts = [rewritten(subject, index) for index in range(6 * subjects.SHARES[subject])]
    faults = [each.fault for each in verdicts if each.kind in ("different", "gave up")]
    assert not faults
    assert np.mean([each.kind == "the same" for each in verdicts]) >= 0.8


@pytest.mark.parametrize(
    ("subject", "index"),
    [
        pytest.param(subjects.loop_shaping, 5012674, id="XZ cancels in a poor basis"),
        pytest.param(subjects.reduction, 7003226, id="sampled integrators behind E"),
        pytest.param(subjects.reduction, 7403951, id="a zero in the inverse of E"),
        pytest.param(subjects.reduction, 7313505, id="a Jordan block twice, in an embedding"),
        pytest.param(subjects.trajectories, 7306728, id="steps in one limb follow the rounding"),
        pytest.param(subjects.sampling, 7411633, id="thirty doublings of a slow mode"),
        pytest.param(subjects.structure, 7500516, id="a hidden rigid body seems stable"),
        pytest.param(subjects.mixed_sensitivity, 7444562, id="a sampled rigid body behind E"),
        pytest.param(subjects.periods, 7559078, id="a nearly singular R"),
        pytest.param(subjects.norms, 8062511, id="a rigid body looks like a needless copy"),
        pytest.param(subjects.norms, 8084408, id="a damping of 7e-11"),
        pytest.param(subjects.reduction, 8099929, id="an integrator in a cascade of gain 1e38"),
        pytest.param(subjects.coprime, 8202786, id="a stray pole of 1e-17 behind an integrator"),
        pytest.param(subjects.coprime, 10049598, id="what E leaves in the place of zeros"),
        pytest.param(subjects.sampling, 7003397, id="M depends on digits beyond those of P"),
        pytest.param(subjects.sampling, 7010959, id="rounded samples show an unseen mode"),
        pytest.param(subjects.coprime, 7200340, id="A - LC cancels in a poor basis"),
        pytest.param(subjects.reduction, 21024709, id="rounded numerators part two residues"),
        pytest.param(subjects.reduction, 22023066, id="quickly sampled masses in powers of z"),
        pytest.param(subjects.norms, 22024708, id="a fourfold pole at one, twice"),
        pytest.param(subjects.loop_shaping, 22081164, id="eight poles near one, twice"),
        pytest.param(subjects.derivative, 22020848, id="a derivative that is zero"),
        pytest.param(subjects.reduction, 24094471, id="a staircase of eight steps"),
        pytest.param(subjects.coprime, 24032137, id="a complex descriptor in a poor basis"),
        pytest.param(subjects.structure, 24005354, id="an unseen rigid body behind E"),
        pytest.param(subjects.reduction, 25028921, id="a later step would shear a Jordan block"),
        pytest.param(subjects.sampling, 26010212, id="twofold samples faintly show an unseen mode"),
        pytest.param(subjects.structure, 29045334, id="an unseen rigid body in microseconds"),
        pytest.param(subjects.reduction, 34074447, id="the terms of an embedding's j cancel"),
        pytest.param(subjects.mixed_sensitivity, 34012862, id="a trial needs four limbs"),
        pytest.param(subjects.mixed_sensitivity, 34076222, id="so does one in other units"),
        pytest.param(subjects.h2_design, 24050383, id="and one at an infinite level"),
        pytest.param(subjects.structure, 40024890, id="the inverse of E hides a mode"),
        pytest.param(subjects.structure, 66048237, id="a conserved sum seems to decay"),
        pytest.param(subjects.regulator, 65041903, id="a faintly seen lag is no integrator"),
    ],
)
def test_rare_rewritings(subject, index):
    assert rewritten(subject, index).kind == "the same"


@pytest.mark.parametrize(
    ("subject", "index"),
    [
        pytest.param(subjects.reduction, 50022681, id="twin rigid bodies behind a complex E"),
        pytest.param(subjects.reduction, 50039183, id="twin free masses behind a complex E"),
        pytest.param(subjects.mixed_sensitivity, 51001332, id="a weight's pole is near one"),
        pytest.param(subjects.mixed_sensitivity, 50002132, id="so is another's"),
        pytest.param(subjects.structure, 51007954, id="an undriven tank behind E"),
        pytest.param(subjects.structure, 50041036, id="an undriven integrator behind E"),
        pytest.param(subjects.mixed_sensitivity, 53007805, id="a faint unstable mode is no copy"),
        pytest.param(subjects.coprime, 52006203, id="a factor's slow pole is stable"),
        pytest.param(subjects.coprime, 52015051, id="a filter's gain is rounded in a poor basis"),
        pytest.param(subjects.coprime, 61070017, id="a good basis is not given up"),
    ],
)
def test_rare_rewritings_in_a_skewed_basis(subject, index):
    assert rewritten(subject, index, is_skewed=True).kind == "the same"


@pytest.mark.parametrize("index", [50029476, 61074579])
def test_a_controller_that_is_rounded_away_in_a_skewed_basis_is_warned_of(index):
    assert not _run(subjects.compensator, index, False).warned
    assert rewritten(subjects.compensator, index, is_skewed=True).kind == "warned"


def test_factors_that_a_gain_of_1e12_leaves_unnormalized_are_warned_of():
    assert not _run(subjects.coprime, 62000134, False).warned
    assert rewritten(subjects.coprime, 62000134, is_skewed=True).kind == "warned"


def test_a_periodic_gain_that_cancels_beyond_the_digits_of_x_is_warned_of():
    assert rewritten(subjects.periods, 65041337).kind == "warned"


def test_the_rewritings_see_an_answer_that_depends_on_the_units(monkeypatch):
    right = pyricc.riccati_flow

    def with_a_floor(A, B, Q, *others, **named):
        return right(A, B, Q + 1e-9 * np.eye(len(Q)), *others, **named)

    monkeypatch.setattr(pyricc, "riccati_flow", with_a_floor)
    assert "different" in {rewritten(subjects.flows, index).kind for index in range(10)}


@pytest.mark.filterwarnings("ignore:the answer True is in doubt")
def test_a_mode_in_reach_is_not_called_unreached_in_a_basis_far_from_normal():
    """Two integrators and two lags before a short delay, in a whole-number basis."""
    A = np.diag([0.0, 1, 0, -1, 0, -768]) + np.diag([1, 3, 0.25, 0, 0], -1)
    A[4, 5], A[5, 2:5] = 1, [0.25, -8, -196608]
    C = np.array([[0, 0, 0.25, -8, 0, -1536]])
    rng = np.random.default_rng(0)
    for _ in range(20):
        lower, upper = rng.choice([0, 0, 1, -1, 2], (2, 6, 6))
        T = (np.eye(6) + np.tril(lower, -1)) @ (np.eye(6) + np.triu(upper, 1))
        back = np.linalg.inv(T).round()
        assert pyricc.is_detectable(T @ A @ back, C @ back)


@pytest.mark.parametrize("rate", [1e-6, 1, 1e6])
def test_hankel_values_do_not_depend_on_the_unit_of_time(rate):
    poles = -np.array([0.06, 0.1, 0.3, 1, 2.6, 40])
    found = pyricc.hsvd(control.tf(np.prod(-poles * rate), np.poly(poles * rate)))
    exact = oracle.models.Exact.of(scipy.signal.lti([], poles, np.prod(-poles))).hankel_values()
    assert np.allclose(found, exact, rtol=0, atol=1e-8 * exact[0])


@pytest.mark.parametrize("stray", [1e-17, 1e-40, 1e-200])
def test_a_stray_tiny_entry_does_not_spoil_the_balance_of_a_model(stray):
    A = scipy.linalg.block_diag([[0, 1], [-4, -0.25]], [[0, 1], [-25, -0.5]])
    B, C, units = np.array([[0], [1], [0], [1.0]]), np.array([[1, 0, -1, 0.0]]), 1e3 ** np.arange(4)
    exact = oracle.models.Exact.of((A, B, C, 0)).hankel_values()
    A[1, 2] = stray
    found = pyricc.hsvd((A * units / units[:, None], B / units[:, None], C * units, 0))
    assert np.allclose(found, exact, rtol=1e-8)


@pytest.mark.parametrize("speed", [1e-5, 3e-3, 0.01, 0.1, 1e4])
@pytest.mark.parametrize("form", ["ba", "zpk"])
def test_a_long_filter_has_its_norms_at_any_speed(speed, form):
    parts = scipy.signal.butter(16, speed, analog=True, output=form)
    G = control.tf(*parts) if form == "ba" else scipy.signal.ZerosPolesGain(*parts)
    assert pyricc.hinfnorm(G)[0] == pytest.approx(1, rel=1e-6)
    assert pyricc.h2norm(G) ** 2 == pytest.approx(speed / 32 / np.sin(np.pi / 32), rel=1e-8)
    assert np.isfinite(pyricc.hsvd(G)).all()


@pytest.mark.parametrize("step", [0.1, 0.01])
@pytest.mark.parametrize("is_row", [False, True])
def test_entries_that_were_sampled_one_by_one_share_their_integrator(step, is_row):
    s = control.tf("s")
    entries = [control.c2d(g, step) for g in (1 / (s * (2 * s + 1)), 2 / (s * (20 * s + 1)))]
    G = control.combine_tf([entries] if is_row else [[g] for g in entries])
    A, B = np.diag([0, -0.5, -0.05]), np.ones((3, 1))
    C = np.array([[1, -1, 0], [2, 0, -2]])
    whole = control.ss(A, C.T, B.T, 0) if is_row else control.ss(A, B, C, 0)
    exact = oracle.models.Exact.of(whole.sample(step)).hankel_values()
    assert np.allclose(pyricc.hsvd(G), exact, rtol=1e-6)


def test_the_rounded_transfer_matrix_of_quickly_sampled_tanks_has_one_integrator():
    """The rounding of its coefficients moves that pole by 3e-10."""
    assert _run(subjects.norms, 8206853, True).outputs["kept Hankel values"][0] == 1


def test_a_rigid_body_that_the_rounded_coefficients_split_is_kept_whole():
    assert _run(subjects.norms, 24034735, True).outputs["kept Hankel values"][0] == 2


def two_masses(step, mismatch=0.0):
    """On a spring, with a force on each. The entries are sampled one by one."""
    tops = [1, 0.1, 10], [0.1, 10 * (1 + mismatch)]
    own, other = (control.c2d(control.tf(top, [1, 0.2, 20, 0, 0]), step) for top in tops)
    return control.combine_tf([[own, other], [other, own]])


@pytest.mark.parametrize("step", [0.05, 0.01, 0.001])
def test_masses_that_were_sampled_one_by_one_have_one_rigid_body(step):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-10, 10, -0.1, 0.1], [10, -10, 0.1, -0.1]]
    whole = control.ss(A, np.eye(4)[:, 2:], np.eye(4)[:2], 0).sample(step)
    G = two_masses(step)
    exact = oracle.models.Exact.of(whole).hankel_values(2)
    # Sampling leaves as few as four digits in the numerators.
    assert np.allclose(pyricc.hsvd(G)[:4], exact, rtol=1e-3)
    assert pyricc.ncfsyn(G).gamma == pytest.approx(pyricc.ncfsyn(whole).gamma, rel=2e-3)


def test_a_pole_that_is_nearly_shared_is_pointed_out():
    with pytest.warns(pyricc.AccuracyWarning, match="share a pole .* in state space"):
        assert np.isinf(pyricc.hsvd(two_masses(0.01, mismatch=1e-5))).sum() == 4
    assert np.isinf(pyricc.hsvd(two_masses(0.01, mismatch=0.5))).sum() == 4


def test_half_of_a_complex_state_is_not_left_out(capfd):
    """LAPACK would print that a matrix of order zero is illegal."""
    assert rewritten(subjects.jumps, 28087172).kind == "the same"
    ctypes.CDLL("msvcrt" if sys.platform == "win32" else None).fflush(None)
    assert not any(capfd.readouterr())


@pytest.mark.parametrize(("k", "c", "mass"), [(5, 1 / 8, 1), (20, 1 / 128, 4), (50, 1 / 128, 1)])
def test_free_masses_have_no_gramian(k, c, mass):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, -c, c], np.array([k, -k, c, -c]) / mass]
    with pytest.raises(pyricc.NoSolutionError) as refusal:
        pyricc.lyap(A, np.diag([0, 0, 0, 1]))
    assert refusal.value.cause == "singular_operator"
