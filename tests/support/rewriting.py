"""Writes a problem another way, and compares the two answers. No oracle is needed.

A subject is a function of a `Writing`. It draws a problem, has the writing put each argument into
its terms, calls pyricc, and hands the outputs back. It is run twice on the same draws: plainly, and
with other units, another basis and other forms of the arguments.

Each side of a matrix has a letter that says how it changes. x, u and y are states, inputs and
outputs, and e is an equation of a descriptor model. A capital is the dual, which multiplies them.
So A is "xX", a gain "uX", a weight "XX" and a covariance "xx". A dot does not change.
"""

import functools
import itertools
from types import SimpleNamespace

import control
import numpy as np
import scipy.signal
import scipy.sparse
from flint import fmpq, fmpq_mat
from scipy.optimize import linear_sum_assignment

import pyricc

from . import engineered, families, oracle
from .trials import Verdict, attempted, is_excused

KINDS = ("the same", "sensitive", "warned", "gave up", "different")
_UNITS = 1, 1, 2, 3, 10, 1000, 2**20, 10**6
# A refusal is promised only for data within this share of the given, as in trials.py.
_WITHIN_ROUNDING = 1e-13


def _rational(M):
    return fmpq_mat(*M.shape, [fmpq(*float(v).as_integer_ratio()) for v in M.flat])


def _rounded(M):
    return np.array([int(v.p) / int(v.q) for v in M.entries()]).reshape(M.nrows(), M.ncols())


class Writing:
    """Without `forms`, the plain one. With `noise`, the last bits of what was rounded are drawn.
    One that `is_skewed` always takes another basis, and complex numbers more often."""

    def __init__(self, rng, forms=None, noise=None, is_skewed=False):
        self.rng, self.forms, self.noise = rng, forms, noise
        self.skipped = 2 * (is_skewed and forms is not None)
        self.maps, self.inverses, self.phases = {}, {}, None
        self.time = self.cost = 1
        self.outputs, self.story, self.is_rounded = {}, [], False

    def choose(self, *choices):
        """The first for the plain writing."""
        if self.forms is None:
            return choices[0]
        self.story.append(chosen := choices[self.forms.integers(len(choices))])
        return chosen

    def plant(self, discrete=None, stable=False, **allowed):
        plant = engineered.KINDS[self.rng.integers(len(engineered.KINDS))](self.rng)
        self.continuous = plant = engineered.leaking(plant) if stable else plant
        if self.rng.random() < 0.5 if discrete is None else discrete:
            plant = engineered.sampled(self.rng, plant, stable)
        return self.take(plant, **allowed)

    def take(self, plant, signals="each", complex=False, basis=True):
        """Draws the changes. The `signals` get units "each", "alike" or "none"."""
        n, m, p = plant.sizes
        self.is_rounded, self.step = plant.is_rounded, plant.step
        T = self._units(n, "each")
        if self.choose(False, "permuted", "permuted"):
            T = T * _rational(np.eye(n)[self.forms.permutation(n)])
        if basis and self.choose(*(False, False, "another basis")[self.skipped :]):
            T = T * _rational(self._unimodular(n))
        self.maps = {"x": T, "e": T, "u": self._units(m, signals), "y": self._units(p, signals)}
        if complex and self.choose(*(False, False, False, False, "complex")[self.skipped :]):
            self.phases = 1j ** self.forms.integers(4, size=n)
        self.time, self.cost = self._unit(), self._unit()
        return plant

    def as_descriptor(self):
        """E, for equations that are mixed and get units of their own. They are mixed first, since
        rounding leaves nothing of a sum of terms in units that are far apart."""
        n = self.maps["x"].nrows()
        self.maps["e"] = self._units(n, "each") * _rational(self._unimodular(n))
        return self.into(np.eye(n), "eX")

    def _unit(self):
        if self.forms is None or self.forms.random() < 0.5:
            return fmpq(1)
        return fmpq(int(self.forms.choice(_UNITS))) ** int(self.forms.choice([-1, 1]))

    def _units(self, n, how):
        units = fmpq_mat(n, n)
        how = how if how != "each" or (self.forms and self.forms.random() < 0.7) else "none"
        common = self._unit() if how == "alike" else 1
        for i in range(n):
            units[i, i] = self._unit() if how == "each" else common
        return units

    def _unimodular(self, n):
        lower, upper = (self.forms.choice([0, 0, 0, 1, -1, 2], (n, n)) for _ in range(2))
        return (np.eye(n) + np.tril(lower, -1)) @ (np.eye(n) + np.triu(upper, 1))

    def _map(self, letter, size):
        if letter == ".":
            return _rational(np.eye(size))
        own = self.maps[letter.lower()]
        return own if letter.islower() else own.inv().transpose()

    def _factor(self, time, cost):
        """`time` is the power of the rate in which a matrix is measured, in continuous time."""
        return fmpq(self.time) ** (0 if self.step else time) * fmpq(self.cost) ** cost

    def _phases(self, sides, shape):
        rows, columns = (
            self.phases if self.phases is not None and letter in "xXeE" else np.ones(size)
            for letter, size in zip(sides, shape, strict=True)
        )
        return rows[:, None] * columns.conj()

    def number(self, value, time):
        """A time, a frequency or a sample time."""
        return self._as_double(_rational(np.array([[value]])) * fmpq(self.time) ** time).item()

    def into(self, M, sides, time=0, cost=0):
        """An argument in these terms, or a stack of them."""
        if (M := np.asarray(M, float)).ndim > 2:
            return np.array([self.into(each, sides, time, cost) for each in M])
        found = self._as_double(self._exactly(M, sides, time, cost))
        if sides[0] == sides[1] != "." and np.array_equal(M, M.T):
            found = np.triu(found) + np.triu(found, 1).T
        return found * self._phases(sides, M.shape)

    def _exactly(self, M, sides, time=0, cost=0):
        left, right = map(self._map, sides, M.shape)
        return left * _rational(M) * right.transpose() * self._factor(time, cost)

    def _as_double(self, exact):
        found = _rounded(exact)
        if _rational(found) != exact:
            self.is_rounded = True
        return self.disturbed(found)

    def disturbed(self, M):
        if self.noise is None or not self.is_rounded:
            return M
        return M * (1 + self.last_bit * self.noise.integers(-2, 3, np.shape(M)))

    def matrices(self, plant):
        """A, B, C and D."""
        A, B = self.into(plant.A, "eX", 1), self.into(plant.B, "eU", 1)
        return A, B, self.into(plant.C, "yX"), self.into(plant.D, "yU")

    def state_space(self, plant, descriptor=False):
        """As a tuple, an object of a peer, or a descriptor model."""
        forms = ["tuple", "scipy"] + ["control"] * (self.phases is None) + ["E"] * descriptor
        form, dt = self.choose(*forms), self.number(plant.step, -1)
        if form == "E":
            E = self.as_descriptor()
            return SimpleNamespace(
                **dict(zip("ABCD", self.matrices(plant), strict=True)), E=E, dt=dt
            )
        if form == "scipy":
            return scipy.signal.StateSpace(*self.matrices(plant), **({"dt": dt} if dt else {}))
        return (
            (*self.matrices(plant), dt)
            if form == "tuple"
            else control.ss(*self.matrices(plant), dt)
        )

    def model(self, plant):
        self.system = self._in_any_form(plant)
        return self.system

    def _in_any_form(self, plant):
        """Only a minimal plant is the same model as its transfer function."""
        forms = ["states"] * 3
        is_same = _is_minimal(self.continuous) and _survives_rounding(self.continuous, plant.step)
        if self.phases is None and is_same:
            forms += (
                ["fractions"] * 2 + ["roots"] * (plant.D.size == 1) + ["parts"] * bool(plant.parts)
            )
        form = self.choose(*forms)
        if form == "states":
            return self.state_space(plant, descriptor=True)
        if form != "parts":
            return self.transfer_function(plant, form == "roots")
        as_states = self.choose(False, "in state space")
        gain = self.into([[1]], "yU").item()
        maps, self.maps = self.maps, {}
        parts = [self.transfer_function(part) for part in plant.parts]
        parts, self.maps = [*map(control.ss, parts)] if as_states else parts, maps
        self.is_rounded = True
        return gain * (sum(parts) if plant.joined_by == "sum" else np.prod(parts))

    def transfer_function(self, plant, by_roots=False):
        """The coefficients are those of the exact determinants, rounded. With no `maps`, only the
        unit of time is changed."""
        A, B = (_rational(M) * self._factor(1, 0) for M in plant[:2])
        C, D = map(_rational, plant[2:4])
        if self.maps:
            B, C = B * self._map("U", 0).transpose(), self._map("y", 0) * C
            D = self._exactly(plant.D, "yU")
        (p, m), bottom, dt = plant.D.shape, A.charpoly(), self.number(plant.step, -1)
        tops = [[None] * m for _ in range(p)]
        for i, j in np.ndindex(p, m):
            channel = B * _rational(np.eye(m)[:, [j]] @ np.eye(p)[[i]]) * C
            tops[i][j] = (A - channel).charpoly() + (D[i, j] - 1) * bottom
        if by_roots:
            self.is_rounded = True
            gain = float(tops[0][0].leading_coefficient())
            roots = (self._roots(each) for each in (tops[0][0], bottom))
            return scipy.signal.ZerosPolesGain(*roots, gain, **({"dt": dt} if dt else {}))
        lead, bottoms = self.choose(1, 1, 3), [[bottom] * m for _ in range(p)]
        # Rounding parts a common factor, and then the model has other modes.
        if p * m > 1 and (self.choose(False, "in lowest terms") or plant.is_rounded):
            for i, j in np.ndindex(p, m):
                common = tops[i][j].gcd(bottom)
                tops[i][j], bottoms[i][j] = tops[i][j] // common, bottom // common

        def coefficients(polynomial):
            return self._as_double(fmpq_mat([(lead * polynomial).coeffs()[::-1] or [0]]))[0]

        return control.tf(
            *([[*map(coefficients, row)] for row in each] for each in (tops, bottoms)), dt
        )

    def _roots(self, polynomial):
        found = [complex(z.mid()) for z, count in polynomial.complex_roots() for _ in range(count)]
        upper = [complex(*self.disturbed(np.array([z.real, z.imag]))) for z in found if z.imag >= 0]
        return upper + [z.conjugate() for z in upper if z.imag]

    def any_array(self, M):
        form = self.choose("dense", "dense", "by columns", "lists", "sparse")
        if form == "sparse":
            return scipy.sparse.csr_array(M)
        return M if form == "dense" else M.tolist() if form == "lists" else np.asfortranarray(M)

    def out(self, name, M, sides="..", time=0, cost=0, within=1e-10, least=0.0):
        """An output, which is promised to that share of its norm, or of `least`."""
        M = np.array(M, ndmin=2)
        left, right = (
            _rounded(self._map(*side).inv()) for side in zip(sides, M.shape[-2:], strict=True)
        )
        factor = float(self._factor(time, cost))
        is_finite = np.isfinite(M)
        own = np.where(is_finite, M, 0) / self._phases(sides, M.shape[-2:]) / factor
        value = left @ own @ right.T
        norms = np.linalg.norm(own, axis=(-2, -1), keepdims=True)
        allowed = within * (
            norms * np.outer(*(np.linalg.norm(F, axis=1) for F in (left, right))) + least
        )
        allowed = allowed + 2.0**-50 * abs(left) @ abs(own) @ abs(right.T)
        self.outputs[name] = np.where(is_finite, value, M), allowed

    def out_poles(self, poles, name="poles"):
        """Those that nearly coincide may be off by a root of the precision."""
        poles = np.ravel(poles) / float(self._factor(1, 0))
        size = max(abs(poles).max(initial=0), bool(self.step))
        alike = (abs(poles - poles[:, None]) <= 1e-2 * (abs(poles) + 1e-3 * size)).sum(axis=0)
        self.outputs[name] = poles, np.maximum(1e-8, 1e-13 ** (1 / alike)) * size

    def out_response(self, name, system, sides, within=1e-8, least=0.0):
        """That of a model at three frequencies, off the boundary."""
        A, B, C, D = system[:4] if type(system) is tuple else (getattr(system, k) for k in "ABCD")
        A, B, C = map(self.disturbed, (A, B, C))
        s = np.array([0.13, 0.9, 7]) * (0.3 + 1j)
        points = np.exp(s * self.step) if self.step else s * float(self.time)
        A, shifts = scipy.linalg.matrix_balance(A, permute=False) if len(A) else (A, A)
        states = np.linalg.solve(
            points[:, None, None] * np.eye(len(A)) - A, (B.T / shifts.diagonal()).T
        )
        self.out(name, C @ shifts @ states + D, sides, within=within, least=least)


def _is_minimal(plant):
    A, B, C = map(_rational, plant[:3])
    for a, b in (A.transpose(), B.transpose()), (A, C):
        rows = []
        for _ in plant.A:
            rows, b = rows + b.tolist(), b * a
        if fmpq_mat(rows).rank() < len(plant.A):
            return False
    return True


def _survives_rounding(plant, step):
    """Rounded coefficients make quite another model of many poles near z = 1. Those at rest count
    as the slowest of the others."""
    speeds = abs(np.linalg.eigvals(plant.A))
    distances = step * np.maximum(speeds, speeds[speeds > 1e-5].min(initial=1))
    return not step or np.prod(2 / distances) < 1e11


def _run(subject, index, is_rewritten, noise=None, last_bit=2.0**-52, is_skewed=False):
    seeds = [(index,), (index, "forms") if is_rewritten else None, noise and (index, noise)]
    generators = (seed and families.generator(subject.__name__, *seed) for seed in seeds)
    writing = Writing(*generators, is_skewed)
    writing.last_bit = last_bit
    with np.errstate(all="ignore"):
        writing.refusal, writing.warned = attempted(subject, writing)
    return writing


def _verdict(writing):
    """SciPy's face returns a marginal X, as SciPy does, and says so."""
    if "X is marginal" in writing.warned:
        return "NoSolutionError", "boundary"
    return type(writing.refusal).__name__, getattr(writing.refusal, "cause", None)


def _gaps(name, one, other):
    """Between the values of two writings, and what their promises allow."""
    (a, of_a), (b, of_b) = one.outputs[name], other.outputs[name]
    if a.shape != b.shape:
        return np.inf, 0
    if name.endswith("poles"):
        order = linear_sum_assignment(abs(a[:, None] - b))[1]
        b, of_b = b[order], of_b[order]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(
            np.where(a == b, 0, abs(a - b)), nan=np.inf, posinf=np.inf
        ), of_a + of_b


def _may_keep_so_many(writing):
    """Whether the oracle finds that many modes not stable, or within rounding of that."""
    system, times = writing.system, 1
    if hasattr(system, "A") or type(system) is tuple:
        A, dt = (system[0], system[4]) if type(system) is tuple else (system.A, system.dt)
        A = np.linalg.solve(system.E, A) if hasattr(system, "E") else A
        if np.iscomplexobj(A):
            A, times = np.block([[A.real, -A.imag], [A.imag, A.real]]), 2
        system = A, A[:, :1], A[:1], np.zeros((1, 1)), dt
    least, most = oracle.models.Exact.of(system).modes_to_keep()
    return least <= times * writing.outputs["kept Hankel values"][0].item() <= most


def rewritten(subject, index, is_skewed=False):
    """Where rounding has made the two problems differ, their answers may differ as much as other
    roundings make them. Those are called "sensitive"."""
    run = functools.partial(_run, subject, index, is_skewed=is_skewed)
    both = plain, other = [run(is_rewritten) for is_rewritten in (False, True)]
    story = f"[{', '.join(str(getattr(each, '__name__', each)) for each in other.story if each)}]"

    def roundings(*size):
        for is_rewritten in (False, True) if other.is_rounded else ():
            for noise in range(1, 7):
                yield both[is_rewritten], run(is_rewritten, noise, *size)

    is_odd = not isinstance(plain.refusal, pyricc.NoSolutionError | None)
    if is_odd or _verdict(plain) != _verdict(other):
        told = f"{story} {plain.refusal!r} against {other.refusal!r}"
        # Any rounding may give a solution to a problem that exactly has none.
        is_ended = other.is_rounded and isinstance(plain.refusal, pyricc.NoSolutionError)
        if (is_ended and not other.refusal) or any(
            _verdict(first) != _verdict(again)
            for first, again in itertools.chain(roundings(), roundings(_WITHIN_ROUNDING))
        ):
            return Verdict("sensitive", told)
        gave_up = any(type(each.refusal) is pyricc.ConvergenceError for each in both)
        return Verdict("gave up" if gave_up else "different", told)
    counts = {each.outputs.get("kept Hankel values", [np.zeros(1)])[0].item() for each in both}
    if len(counts) > 1 and all(map(_may_keep_so_many, both)):
        return Verdict("sensitive", story)
    kind, faults, others = "the same", [], None
    for name in plain.outputs.keys() & other.outputs.keys():
        gaps, allowed = _gaps(name, plain, other)
        if np.all(gaps <= allowed):
            continue
        if (
            name in ("stabilizable", "detectable")
            and other.is_rounded
            and not plain.outputs[name][0]
        ):
            # As above: any rounding may put a mode in reach.
            kind = "sensitive"
            continue
        if is_excused(name, f"{plain.warned}\n{other.warned}"):
            kind = "warned"
            continue
        others = [*roundings()] if others is None else others
        moved = [
            np.max(_gaps(name, *pair)[0]) if name in pair[1].outputs else np.inf for pair in others
        ]
        if np.all(gaps <= allowed + 10 * max(moved, default=0)):
            kind = "sensitive" if kind == "the same" else kind
        else:
            with np.errstate(all="ignore"):
                faults.append(f"{name} by {np.nanmax(gaps / allowed):.1e} times the promise")
    return Verdict("different", f"{story} {', '.join(faults)}") if faults else Verdict(kind)
