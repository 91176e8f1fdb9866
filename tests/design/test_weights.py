"""Mixed-sensitivity designs as people pose them, each measured by the oracle."""

import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support import flexible, loops, oracle
from support.checks import PLANTS, assert_close

import pyricc

control = pytest.importorskip("control")
model_trials = pytest.importorskip("support.model_trials")

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:control.statesp")
s, Exact = control.tf("s"), oracle.models.Exact
SLOW = PLANTS.parent / "slow_weights.json"
SLOW_CASES = json.loads(SLOW.read_text()) if SLOW.exists() else {}
COLUMN = control.tf([[[87.8], [-86.4]], [[108.2], [-109.6]]], [[[75, 1]] * 2] * 2)
FOUR_LAGS = 1 / ((s + 1) * (s + 2) * (s + 3) * (s + 4))
SIMPLE = [[-1]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]


def designed(G, *weights, **options):
    design, discrete = pyricc.mixsyn(G, *weights, **options), bool(G.dt)
    exact = [W if W is None else Exact.of(W, discrete) for W in (*weights, None, None)[:3]]
    P = oracle.models.weighted_plant(Exact.of(G), *exact)
    loop = oracle.models.closed_loop(P, Exact.of(design.K))
    assert loop.h_infinity_norm() == pytest.approx(design.gamma, rel=1e-5)
    assert design.lower_bound <= design.gamma
    return design


@pytest.mark.parametrize("name", SLOW_CASES)
def test_the_shared_slow_weights(name):
    def model(top, bottom):
        gains = np.ndim(top) == 2
        return (
            control.tf(np.array(top)[..., None], [[bottom] * 2] * 2)
            if gains
            else control.tf(top, bottom)
        )

    case = SLOW_CASES[name]
    arguments = [case[key] and model(*case[key]) for key in ("G", "W1", "W2", "W3")]
    design = (pyricc.mixsyn if "column" in name else designed)(*arguments)
    assert design.lower_bound <= 1.00001 * case["least"]
    assert 0.99999 * case["least"] <= design.gamma <= 1.01 * case["least"]


def test_slow_weights():
    W1 = (s / 2 + 1) / (s + 1e-7)
    assert designed(1 / s, W1, 1).gamma == pytest.approx(1.06432, rel=5e-3)
    assert pyricc.matlab.mixsyn(1 / s, W1, 1, [], 2)[2] <= 2
    G = scipy.signal.lti([200], np.polymul([10, 1], np.polymul([0.05, 1], [0.05, 1])))
    W1, W3 = scipy.signal.lti([0.5, 5], [1, 1e-6]), scipy.signal.lti([1, 15], [0.01, 30])
    assert designed(G, W1, 0.1, W3).gamma == pytest.approx(0.746, rel=2e-3)
    weights = 0.5 * (10 * s + 1) / (10 * s + 1e-5), 1e-3, (s + 0.2) / (0.5 * s + 1)
    assert pyricc.mixsyn(COLUMN, *weights).gamma == pytest.approx(0.5004, rel=2e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e9])
def test_gamma_has_the_unit_of_the_errors(unit):
    design = designed(control.ss(-1, 1, 1, 0), control.ss(-0.01, 1, unit, 0), 0.1 * unit)
    assert design.gamma / unit == pytest.approx(0.3239, rel=1e-3)
    assert design.gamma <= 1.001 * design.lower_bound


def test_a_short_sample_time():
    W1 = control.ss(-0.01, 1, 1, 0.5).sample(1e-3)
    assert designed(control.ss(FOUR_LAGS).sample(1e-3), W1, None, 0.5).gamma <= 0.584


def test_an_optimum_of_zero():
    P = -1, [[1, 1]], [[1], [1]], [[0, 1], [1, 0]]
    K, _, gamma = design = pyricc.hinfsyn(P, 1, 1)
    assert gamma == design.lower_bound == 0 and (K[0], K[1] * K[2], K[3]) == (-3, -1, 0)
    assert pyricc.hinfsyn(P, 1, 1, 1e6).gamma < 1


def test_a_design_is_a_tuple_with_a_bound_and_a_report():
    least = 3**0.5 - 1
    for design in (pyricc.hinfsyn(SIMPLE, 1, 1), pyricc.hinfsyn(SIMPLE, 1, 1, 0.9)):
        assert isinstance(design, tuple) and design[2] == design.gamma and design[0] is design.K
        assert 0.999 * least < design.lower_bound <= least < design.gamma
        again = pickle.loads(pickle.dumps(design))
        assert str(again) == str(design) and again.lower_bound == design.lower_bound
        assert b"_synthesis" not in pickle.dumps(design)
    assert str(design).splitlines()[1] == "  K            1 state, 1 control, 1 measurement"
    design = pyricc.h2syn(SIMPLE, 1, 1)
    assert design.lower_bound == pytest.approx(design.gamma, rel=1e-9)


def test_a_larger_tol_gives_a_gentler_controller():
    arguments = 1 / (s - 1), (s / 2 + 1) / (s + 0.01), 0.1
    tight, loose = designed(*arguments, tol=1e-5), designed(*arguments, tol=0.1)
    assert tight.gamma <= 1.00001 * tight.lower_bound and loose.gamma <= 1.1 * tight.gamma
    assert abs(loose.K.poles()).max() < abs(tight.K.poles()).max() / 10
    assert designed(*arguments, gamma=2).gamma <= 2


def test_only_a_refuted_level_cannot_be_met():
    """With a zero on the axis on both sides, no side proves that |S(0)| = 1."""
    G, W1 = s / (s**2 + 1), 1 / (s + 1)
    with pytest.raises(pyricc.ConvergenceError, match="nothing shows that there is none"):
        pyricc.mixsyn(G, W1, gamma=0.9)
    with pytest.raises(pyricc.NoSolutionError, match="cannot be met: the"):
        pyricc.mixsyn(G, W1, 0.1, gamma=0.9)


def test_a_loop_that_falls_short_of_theory_is_warned_of(monkeypatch):
    from pyricc._synthesis import search

    def spoilt(P, trial, *others):
        return measured(P, trial, *others) if trial.level > 0.8 else None

    measured = search.measured_loop
    monkeypatch.setattr(search, "measured_loop", spoilt)
    with pytest.warns(pyricc.AccuracyWarning, match=r"gamma is 0\.7[4-9].* hold at 0\.732"):
        pyricc.hinfsyn(SIMPLE, 1, 1)


def test_matlabs_range_and_info():
    assert pyricc.matlab.hinfsyn(SIMPLE, 1, 1, [0.5, 0.7321])[2] <= 0.7321
    rng = np.random.default_rng(0)
    P = loops.split(rng.normal(size=(7, 7)), 3)
    K, _, gamma, info = pyricc.matlab.hinfsyn(P, 1, 2, nargout=4)
    (A, B, C, D), x = info.Preg[:4], np.eye(3)
    # The observer form, with the innovation e, for the plant without D22.
    seen = C[-1:] + D[-1:, :2] @ info.Kw
    c = info.Ku - info.Lu @ seen
    a = A + B[:, :2] @ info.Kw + B[:, 2:] @ c - info.Lx @ seen
    inner = c @ np.linalg.solve(1j * x - a, info.Lx + B[:, 2:] @ info.Lu) + info.Lu
    assert_close(inner / (1 + D[-1:, 2:] @ inner), control.ss(*K)(1j), 1e-8)
    assert gamma <= info.gamma and abs(np.linalg.eigvals(info.X @ info.Y)).max() < info.gamma**2


def test_an_improper_w3():
    W1, W3 = (s / 2 + 1) / (s + 0.01), (s + 1) ** 2 / 100
    for G in (FOUR_LAGS, control.ss(FOUR_LAGS)):
        K, _, gamma = pyricc.mixsyn(G, W1, 0.1, W3)
        points = 1j * np.geomspace(1e-4, 1e3, 3000)
        S = 1 / (1 + G(points) * K(points))
        rows = [W1(points) * S, 0.1 * K(points) * S, W3(points) * (1 - S)]
        assert np.linalg.norm(rows, axis=0).max() == pytest.approx(gamma, rel=1e-4)
    P = pyricc.augw(COLUMN, None, None, 3 * s + 1)
    assert_close(P(2j)[:2, 2:], (6j + 1) * COLUMN(2j), 1e-14)


def test_augw_is_python_controls():
    pytest.importorskip("slycot")
    G = control.ss(control.tf([[[1], [2, 1], [3]]] * 2, [[[1, 1], [1, 2], [1, 3]], [[1, 4]] * 3]))
    W1, W2 = control.ss(-1, [[1, 2]], [[3], [1]], [[0.5, 0], [1, 2]]), control.ss(1 / s)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = control.augw(G, W1, W2, control.ss([], [], [], 0.3))(0.7j)
    for face in (pyricc, pyricc.matlab, pyricc.control):
        assert_close(face.augw(G, W1, W2, control.ss([], [], [], 0.3))(0.7j), expected, 1e-14)
    assert pyricc.hinfsyn(pyricc.augw(G, W1, 1), 2, 3).gamma == pyricc.mixsyn(G, W1, 1).gamma


@pytest.mark.parametrize(
    ("plant", "weight", "both"), [(0.3, 0.1 * 3, 0.3), (True, 0.1, 0.1), (0.1, True, 0.1)]
)
def test_sample_times_that_agree(plant, weight, both):
    G, W1 = control.tf(1, [1, -0.5], plant), control.tf(1, [1, -0.9], weight)
    assert pyricc.mixsyn(G, W1, control.ss([], [], [], 0.1)).K.dt == both


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        levels = {*pool.map(lambda _: pyricc.hinfsyn(SIMPLE, 1, 1).gamma, range(40))}
    assert warnings.filters == before and len(levels) == 1


def test_a_complex_plant_is_a_shifted_real_one():
    shifted = ([[-1 + 2j]], *SIMPLE[1:])
    assert pyricc.hinfsyn(shifted, 1, 1).gamma == pytest.approx(3**0.5 - 1, rel=1e-3)
    assert pyricc.h2syn(shifted, 1, 1).gamma == pytest.approx(pyricc.h2syn(SIMPLE, 1, 1).gamma)


def test_a_plant_with_feedthrough_does_as_well_as_a_high_gain():
    """As the gain grows, S vanishes and KS tends to 1/G, whose peak is 0.05."""
    G, W1 = 200 * (s + 2) / (s + 20), (s / 2 + 0.1) / (s + 1e-7)
    assert designed(G, W1, 0.1).gamma == pytest.approx(0.005, rel=2e-3)
    assert designed(G, W1, 0.1, gamma=1).gamma <= 1


def test_a_long_transfer_function_does_as_well_as_its_modes():
    hertz = 2 * np.pi
    frequencies = hertz * np.array([0, 3950, 5400, 6100, 7100, 7900, 9000, 10500])
    gains = 3.7e7 * np.array([1, -1, 0.4, -1.2, 0.9, 0.1, -0.1, 0.3])
    parts = gains, [0, 0.035, 0.015, 0.015, 0.06, 0.01, 0.01, 0.01], frequencies
    delay = control.tf(*control.pade(1e-5, 2))
    W1 = ((s / 2**0.5 + 700 * hertz) / (s + 7 * hertz)) ** 2
    W3 = (s + 1500 * hertz) / (0.05 * s + 3000 * hertz)
    long, modal = (
        pyricc.mixsyn(flexible.modes(*parts, form) * form(delay), W1, 0.01, W3)
        for form in (control.tf, control.ss)
    )
    assert long.gamma == pytest.approx(modal.gamma, rel=2e-3) and long.gamma < 1.21


def test_a_sampled_integrator_with_stray_entries_beside_a_slow_weight():
    assert model_trials.mixed_sensitivity(1000292).kind == "exact"


@pytest.mark.parametrize("kind", [None, control.ss, control.ss2tf, scipy.signal.StateSpace])
def test_the_plant_of_augw_needs_no_counts(kind):
    matrices = [[-1.0]], [[1.0]], [[1.0], [2]], [[0.0], [0]]
    G = kind(*matrices) if kind else matrices
    for face in pyricc, pyricc.matlab:
        P = face.augw(G, (-0.1, 1, 1, 0), 0.5)
        for design in face.hinfsyn, face.h2syn:
            assert design(P).gamma == design(P, 2, 1).gamma
            with pytest.raises(pyricc.InputError, match="give nmeas and ncon"):
                design(SIMPLE)
            with pytest.raises(pyricc.InputError, match="ncon must be"):
                design(P, 2)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_info_of_h2syn(dt):
    rng = np.random.default_rng(3)
    A, B, C, D = (rng.normal(size=shape) for shape in [(3, 3), (3, 5), (4, 3), (4, 5)])
    D[:3, :3] *= bool(dt)
    K, _, gamma, info = pyricc.matlab.h2syn((A, B, C, D, dt), 1, 2, nargout=4)
    B1, B2, C1, C2, D12, D21 = B[:, :3], B[:, 3:], C[:3], C[3:], D[:3, 3:], D[3:, :3]
    are = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    assert_close(info.X, are(A, B2, C1.T @ C1, D12.T @ D12, s=C1.T @ D12), 1e-9)
    assert_close(info.Y, are(A.T, C2.T, B1 @ B1.T, D21 @ D21.T, s=B1 @ D21.T), 1e-9)
    # The control and the innovation, as functions of the estimate and of y.
    loop = np.eye(2) + info.Lu @ D[3:, 3:]
    u = np.linalg.solve(loop, np.hstack([info.Ku - info.Lu @ C2, info.Lu]))
    e = np.hstack([-C2, [[1]]]) - D[3:, 3:] @ u
    assert_close(np.hstack(K[2:4]), u, 1e-9)
    assert_close(np.hstack(K[:2]), A @ np.eye(3, 4) + B2 @ u + info.Lx @ e, 1e-9)
    assert np.hypot(*info.NORMS.reshape(2, 2).T) == pytest.approx([gamma, gamma])
    assert pyricc.h2norm(info.GFI) == pytest.approx(info.NORMS[0])
    assert_close(np.hstack(info.GFI[:2]), np.hstack([A, B1]) + B2 @ info.KFI, 1e-12)
    if not dt:
        assert info.NORMS[3] ** 2 == pytest.approx(np.trace(C1 @ info.Y @ C1.T))


@pytest.mark.parametrize("open_one", ["G", "W"])
def test_a_model_without_a_time_base_takes_that_of_its_loop(open_one):
    def designs(**times):
        G = control.tf([0.1], [1, -1.1], times["G"])
        W = control.tf([0.5, -0.4], [1, -0.99], times["W"])
        found = pyricc.mixsyn(G, W, 0.1), pyricc.ncfsyn(G, W), pyricc.hinfsyn(pyricc.augw(G, W, 1))
        assert all(each.K.dt == 0.1 for each in found)
        return [*(each.gamma for each in found), *pyricc.ncfmargin(G, 8 * W)]

    timed = {"G": 0.1, "W": 0.1}
    assert designs(**timed | {open_one: None}) == designs(**timed)
    with pytest.raises(pyricc.InputError, match="W1 must be stable"):
        pyricc.mixsyn(control.tf(1, [1, -0.5], 0.1), control.tf(1, [1, 2], None), 1)


@pytest.mark.parametrize("step", [0, 0.05])
@pytest.mark.parametrize("T", [[[1, 2], [0, 1]], [[2, 3], [-1, -1]], [[3, 1], [2, 1]]])
def test_a_free_mass_gets_one_gamma_in_any_basis(T, step):
    """Rounding parts its two poles, and the design is singular."""
    s = control.tf("s")
    G, W1 = control.ss([[0, 0], [0.3, 0]], [[1], [0]], [[0, 1]], 0), (s / 2 + 0.5) / (s + 0.005)
    G, W1 = (each.sample(step) if step else each for each in (G, W1))
    T, back = np.array(T), np.linalg.inv(T).round()
    Exact = model_trials.Exact
    P = oracle.models.weighted_plant(Exact.of(G), Exact.of(W1), Exact.of(0.1, bool(step)), None)
    for other in (
        (T @ G.A @ back, T @ G.B, G.C @ back, 0, step),
        SimpleNamespace(A=T @ G.A, B=T @ G.B, C=G.C, D=0, E=T, dt=step),
    ):
        assert model_trials.judge_design(pyricc.mixsyn(other, W1, 0.1), "", P, 1, 1).kind == "exact"


@pytest.mark.parametrize("step", [1e-3, 1e-5, 1e-6])
def test_a_quickly_sampled_triple_integrator_comes_near_its_bound(step):
    G, W1 = control.tf(1, [1, 0, 0, 0]), control.tf([0.5, 1], [1, 0.01])
    design = pyricc.mixsyn(control.ss(G).sample(step), control.ss(W1).sample(step), 0.1)
    assert 1.1 < design.lower_bound <= design.gamma < 1.01 * design.lower_bound
