"""State-space forms of transfer functions. They are worked out in rational arithmetic, and kept in
twice the working precision, so that they are the model as it was typed."""

from __future__ import annotations

import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from .._errors import InputError, out_of_range
from .._inputs.arrays import Array, as_array, in_double, require_finite
from .connections import balanced, series
from .systems import Model, System, step_of

# The coefficients, that of the highest power first. They are fractions, unless they are complex.
Polynomial = list[Any]
# Roots that are conjugate but for this much rounding are meant to be a pair.
_PAIRED = 1e-15
# The widest margin that `find_kept_modes` of pole_sides.f90 puts down to rounding.
_BARELY_STABLE = 1e-4


def realized(system: System, name: str) -> tuple[Model, list[Array]]:
    """The proper part, and the coefficients of s, s^2 and so on that an improper model has too."""
    step = step_of(system)
    try:
        with np.errstate(all="ignore"):
            if hasattr(system, "isdtime"):
                return _of_fractions(system.num, system.den, step, name)
            if hasattr(system, "den"):
                rows = np.atleast_2d(system.num)
                return _of_fractions(rows[:, None], [[system.den]] * len(rows), step, name)
            zeros, poles, gain = (
                _finite(name, part) for part in (system.zeros, system.poles, system.gain)
            )
            if zeros.ndim > 1 or gain.size > 1:
                raise InputError(f"{name} has several outputs; its method to_tf() gives them all")
            return _of_roots(_factors(zeros), _factors(poles), _exact(gain[0]), step, name)
    except OverflowError:
        raise out_of_range(f"a ratio of the coefficients of {name}") from None


def _of_fractions(
    numerators: Any, denominators: Any, step: float, name: str
) -> tuple[Model, list[Array]]:
    """Entries with the same denominator share their states, by columns or by rows. Its leading
    coefficient goes into E, since dividing by it would move the poles."""
    p, m = len(numerators), len(numerators[0])
    powers: dict[int, Array] = {0: np.zeros((p, m), object)}
    groups: dict[tuple[Any, ...], dict[tuple[int, int], Polynomial]] = {}
    leading: dict[tuple[Any, ...], Any] = {}
    for i, j in np.ndindex(p, m):
        top, bottom = (_polynomial(name, each[i][j]) for each in (numerators, denominators))
        if not bottom:
            raise InputError(f"{name} has a denominator that is zero")
        first = bottom[0]
        top, bottom = ([c / first for c in each] for each in (top, bottom))
        quotient, remainder = _divided(top, bottom)
        for power, coefficient in enumerate(reversed(quotient)):
            powers.setdefault(power, np.zeros((p, m), object))[i, j] = coefficient
        if top and remainder:
            groups.setdefault(tuple(bottom), {})[i, j] = remainder
            leading.setdefault(tuple(bottom), Fraction(2 * math.frexp(abs(first))[0]))
    blocks = [
        (key, form)
        for key, tops in groups.items()
        for form in _companions([*key], tops, p, m, step != 0)
    ]
    n = sum(len(key) - 1 for key, _ in blocks)
    whole, E, start = np.zeros((n + p, n + m), object), np.ones(n), 0
    whole[n:, n:] = powers[0]
    for key, (A, B, C, is_dual) in blocks:
        own = slice(start, start + len(A))
        whole[own, own], whole[own, n:], whole[n:, own] = A, B, C
        (whole.T if is_dual else whole)[start] *= leading[key]
        E[start], start = leading[key], own.stop
    model = balanced(Model.of(_twofold(whole), n, step))
    model = model._replace(E=np.diag(E)) if (E != 1).any() else model
    return model, [_twofold(powers[k]) for k in range(1, len(powers))]


def _companions(
    bottom: Polynomial, tops: dict[tuple[int, int], Polynomial], p: int, m: int, discrete: bool
) -> list[tuple[Array, Array, Array, bool]]:
    """A, B and C for each column that has such entries, with the denominator in the first row of A.
    If the rows are fewer, the duals for each of those, which the last member tells."""
    rows, columns = ({place[axis] for place in tops} for axis in (0, 1))
    if len(rows) < len(columns):
        flipped = {(j, i): top for (i, j), top in tops.items()}
        duals = _companions(bottom, flipped, m, p, discrete)
        return [(A.T, C.T, B.T, True) for A, B, C, _ in duals]
    n = len(bottom) - 1
    nodes = _nodes(bottom) if discrete else [0] * n
    A, blocks = _companion(bottom, nodes), []
    for column in sorted(columns):
        B, C = np.zeros((n, m), object), np.zeros((p, n), object)
        B[0, column] = 1
        for i in (i for i, j in tops if j == column):
            C[i] = _in_newton_basis(tops[i, column], nodes)
        blocks.append((A, B, C, False))
    return blocks


def _companion(bottom: Polynomial, nodes: list[int]) -> Array:
    A = (np.eye(len(nodes), k=-1, dtype=int) + np.diag(nodes[::-1])).astype(object)
    A[0] -= _in_newton_basis(bottom, nodes)
    return A


def _nodes(bottom: Polynomial) -> list[int]:
    """A rough place for each root of a sampled model's denominator: 0 for its delays, 1 for its
    slow poles, and 0 for the others. In powers of z alone, the terms cancel near z = 1."""
    n = len(bottom) - 1
    others = max(k for k, c in enumerate(bottom) if c)
    slow = round(min(max(-bottom[1].real, 0), others))
    nodes = [0] * (n - others) + [1] * slow + [0] * (others - slow)
    if not slow:
        return nodes
    # A reduction asks whether rounding A could bring a barely stable pole to the circle. For that,
    # A must hold the coefficients that the caller has rounded.
    shifted = (_companion(bottom, nodes) - np.eye(n, dtype=int)).astype(complex)
    margins = 1 - abs(1 + np.linalg.eigvals(shifted))
    return [0] * n if ((margins > 0) & (margins < _BARELY_STABLE)).any() else nodes


def _in_newton_basis(polynomial: Polynomial, nodes: list[int]) -> Polynomial:
    """The coefficients of 1, z - a, (z - a)(z - b) and so on, the last first."""
    found: Polynomial = []
    for node in nodes:
        # The partial sums are the quotient by z - 1, and the last is the remainder.
        *polynomial, remainder = itertools.accumulate(polynomial) if node else polynomial
        found.insert(0, remainder)
    return found


def _of_roots(
    zeros: list[Any], poles: list[Any], gain: Any, step: float, name: str
) -> tuple[Model, list[Array]]:
    """A cascade of sections with one or two poles. Each zero goes to the nearest that has room."""
    if sum(len(each) for each in zeros) > sum(len(each) for each in poles):
        top, bottom = (_expanded([*map(_with_roots, each)]) for each in (zeros, poles))
        return _of_fractions([[[gain * c for c in top]]], [[bottom]], step, name)
    sections: list[tuple[Any, list[Any]]] = [(factor, []) for factor in poles]
    for zero in sorted(zeros, key=len, reverse=True):
        sections.sort(key=lambda section: abs(section[0][0] - zero[0]))
        free = [section for section in sections if len(section[1]) < len(section[0])]
        fitting = [section for section in free if len(section[0]) >= len(zero)] or free
        if len(fitting[0][0]) < len(zero):
            fitting[0][0].extend(free[1][0])
            sections = [section for section in sections if section is not free[1]]
        fitting[0][1].extend(zero)
    sections.sort(key=lambda section: abs(section[0][0]))
    first = Model.of(_twofold(np.array([[gain]], object)), 0, step)
    return balanced(series(first, *(_section(*each, step) for each in sections))), []


def _section(poles: list[complex], zeros: list[complex], step: float) -> Model:
    """Its A is the pole, or [[a, b], [1, d]] with the poles, or their real part, as a and d."""
    bottom = _with_roots(poles)
    quotient, top = _divided(_with_roots(zeros), bottom)
    D = quotient[0] if quotient else 0
    if len(poles) == 1:
        return Model.of(_twofold(np.array([[-bottom[1], 1], [top[0], D]], object)), 1, step)
    d = _exact(poles[1].real)
    a = -bottom[1] - d
    whole = [[a, a * d - bottom[2], 1], [1, d, 0], [top[0], top[1] + top[0] * d, D]]
    return Model.of(_twofold(np.array(whole, object)), 2, step)


def _factors(roots: Array) -> list[list[complex]]:
    """Conjugate pairs, and the other roots one by one."""
    left, factors = [complex(root) for root in roots], []
    while left:
        root = left.pop()
        twin = min(left, key=lambda other: abs(other - root.conjugate()), default=np.inf)
        if abs(twin - root.conjugate()) < min(_PAIRED * abs(root), abs(root.imag)):
            left.remove(twin)
            factors.append([root, root.conjugate()])
        else:
            factors.append([root if abs(root.imag) > _PAIRED * abs(root) else complex(root.real)])
    return factors


def _with_roots(roots: list[complex]) -> Polynomial:
    if len(roots) == 2 and roots[0] == roots[1].conjugate():
        real, imaginary = Fraction(roots[0].real), Fraction(roots[0].imag)
        return [1, -2 * real, real**2 + imaginary**2]
    return _expanded([[1, -_exact(root)] for root in roots])


def _expanded(factors: list[Polynomial]) -> Polynomial:
    product = np.array([1], object)
    for factor in factors:
        product = np.convolve(product, np.array(factor, object))
    return list(product)


def _divided(top: Polynomial, bottom: Polynomial) -> tuple[Polynomial, Polynomial]:
    """The quotient by a monic polynomial, and a remainder with one coefficient fewer than that."""
    n = len(bottom) - 1
    left = [0] * (n - len(top)) + top
    for k in range(len(left) - n):
        for i in range(1, n + 1):
            left[k + i] -= left[k] * bottom[i]
    return left[: len(left) - n], left[len(left) - n :]


def _polynomial(name: str, given: Any) -> Polynomial:
    found = given if type(given) is list else [_exact(c) for c in _finite(name, given).tolist()]
    return found[next((k for k, c in enumerate(found) if c), len(found)) :]


def _finite(name: str, given: Any) -> Array:
    array = np.atleast_1d(in_double(as_array(name, given)))
    require_finite(name, array)
    return array


def _exact(number: complex) -> Any:
    return complex(number) if number.imag else Fraction(number.real)


def _twofold(exact: Array) -> Array:
    """The rounded matrix and its rest. Complex entries have been rounded on the way."""
    is_complex = any(type(entry) is complex for entry in exact.flat)
    found = np.zeros((2, *exact.shape), complex if is_complex else float)
    for i, j in zip(*exact.nonzero(), strict=True):
        entry = exact[i, j]
        found[0, i, j] = rounded = entry if type(entry) is complex else float(entry)
        found[1, i, j] = 0 if type(entry) is complex else float(entry - Fraction(rounded.real))
    return found
