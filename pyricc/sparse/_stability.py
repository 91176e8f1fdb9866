"""Finds the modes that the closed loop leaves unstable because C does not see them, and moves them.

A step of ADI shrinks every stable mode and no other. A random vector has a part of about one along
each, so once it has been filtered down to GONE, the chance that one is unstable is at most that.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._errors import Witness, listing, no_solution, show
from .._inputs.arrays import Array, adjoint
from .._results.poles import stability_margin
from ._adi import GONE, Iteration
from ._equation import Equation
from ._loop import Loop

# A mode dominates the probe if its part is this share of the largest.
_DOMINANT = 0.5
# The steps after which it is asked whether the filter still gains, and the share that it must.
_ROUND, _GAIN = 400, 0.9
# A Ritz value that is this close to an eigenvalue, relative to its size, is looked into.
_SUSPECT = 1e-2
# Eigenvalues that are found together, and the false alarms after which the search ends.
_NEIGHBOURS, _MOST_ALARMS = 4, 24
# Relative to the speed of a mode's own states, a damping that rounding could make; relative to B, a
# reach.
_UNDAMPED, _UNREACHED = 16 * np.finfo(float).eps, 1e-9
# Up to this order, the eigenvalues of a block of the open loop are found outright.
_LARGEST_BLOCK = 64


def stabilize(main: Iteration, most_steps: int) -> bool:
    """Whether the loop is now known to be stable. Raises NoSolutionError if it cannot be."""
    loop, alarms, before = main.loop, 0, np.inf
    for step in range(1, most_steps):
        size = main.probe_size
        if size <= GONE or not np.isfinite(size) or alarms > _MOST_ALARMS:
            return size <= GONE
        if step % _ROUND == 0:
            if size > _GAIN * before:
                return False
            before = size
        modes = main.probe_shifts.modes()
        margin = _UNDAMPED * modes.speed
        # The speed is that of the modes that make up most of the probe, and only theirs.
        margins = np.where(modes.parts >= _DOMINANT * modes.parts.max(initial=0), margin, 0)
        is_near = modes.errors <= _SUSPECT * abs(modes.values.real) + margins
        suspects = modes.values[is_near & (modes.values.real >= -margins)]
        if suspects.size:
            values, vectors = _unstable_modes(
                loop, suspects[suspects.real.argmax()], margin, loop.probe
            )
            if values.size:
                _mirror(main, values, vectors)
                main.new_probe(step)
                before = np.inf
                continue
            alarms += 1
        main.filter_probe()
    return False


def _unstable_modes(loop: Loop, guess: complex, margin: float, start: Array) -> tuple[Array, Array]:
    """The eigenvalues near the guess that are not stable, and their left eigenvectors."""
    # Not at the eigenvalue itself, which A may share with the closed loop.
    shift = complex(guess + 10 * _SUSPECT * abs(guess.real) + 1e4 * margin)
    dtype = float if loop.is_real and not shift.imag else complex
    inverse = LinearOperator(
        loop.At.shape, lambda v: loop.solve(shift, loop.mass_times(v)), dtype=dtype
    )
    try:
        values, vectors = eigs(
            inverse, _NEIGHBOURS, v0=loop.solve(shift, start[:, 0]).astype(dtype), maxiter=10
        )
    except ArpackError as error:
        values = getattr(error, "eigenvalues", np.zeros(0))
        vectors = getattr(error, "eigenvectors", start[:, :0])
    del loop.kept[shift]
    values = shift + 1 / values
    margins = _margins(loop, vectors)
    # A mode far slower than the shift has been found only to the rounding errors of that.
    is_kept = (values.real >= -margins) & (
        np.maximum(abs(values), margins) > _UNDAMPED * abs(shift)
    )
    return values[is_kept], vectors[:, is_kept]


def _margins(loop: Loop, vectors: Array) -> Array:
    """For each eigenvector, the damping that rounding the entries along it could make."""
    weights = abs(loop.mass_times(vectors)) ** 2
    return _UNDAMPED * (loop.speeds @ weights) / weights.sum(axis=0)


def _mirror(main: Iteration, values: Array, vectors: Array) -> None:
    """The X of least cost that moves these modes adds nothing to the residual."""
    loop = main.loop
    reach = np.linalg.norm(adjoint(loop.B) @ vectors, axis=0)
    unreached = reach <= _UNREACHED * np.linalg.norm(loop.B)
    undamped = values.real <= _margins(loop, vectors)
    if (unreached | undamped).any():
        blamed = unreached if unreached.any() else undamped
        raise refusal(loop.equation.is_lyapunov, unreached.any(), loop.as_given(values[blamed]))
    if loop.is_real:
        vectors = np.hstack([vectors.real, vectors.imag])
    V = scipy.linalg.orth(vectors, 1e-7)
    H = np.linalg.lstsq(loop.mass_times(V), loop.times(V), rcond=None)[0]
    if len(H) > loop.B.shape[1]:
        # Equal modes may each be in reach, and a combination of them not.
        for value in values:
            tested = np.vstack([(H - value * np.eye(len(H))) / abs(value), adjoint(loop.B) @ V])
            tested[len(H) :] /= np.linalg.norm(loop.B)
            if scipy.linalg.svdvals(tested)[-1] <= _UNREACHED:
                raise refusal(False, True, loop.as_given(np.array([value])))
    main.mirror(V, H)


def has_stable_blocks(equation: Equation) -> bool:
    """Whether the open loop falls apart into small blocks that feed one another without a cycle, as
    a delay line does, and each is stable. If every input has a cost, so is the closed loop."""
    if equation.D.any() and np.linalg.matrix_rank(equation.root) < len(equation.root):
        return False
    labels = connected_components(abs(equation.At) + abs(equation.Et), connection="strong")[1]
    sizes = np.bincount(labels)[labels]
    if sizes.max() > _LARGEST_BLOCK or equation.parts.algebraic.size:
        return False
    for size in np.unique(sizes):
        states = np.flatnonzero(sizes == size)
        states = states[np.argsort(labels[states], kind="stable")]
        A, E = np.zeros((2, len(states) // size, size, size), equation.B.dtype)
        for blocks, matrix in ((A, equation.At), (E, equation.Et)):
            part = matrix[states][:, states].tocoo()
            own = part.row // size == part.col // size
            rows, columns = part.row[own], part.col[own]
            blocks[rows // size, rows % size, columns % size] = part.data[own]
        A = np.linalg.solve(E, A)
        margins = stability_margin(np.linalg.eigvals(A), equation.discrete)
        if not (margins > np.sqrt(_UNDAMPED) * abs(A).max(axis=(1, 2))[:, None]).all():
            return False
    return True


def refusal(is_lyapunov: bool, is_unreached: bool, modes: Array) -> Exception:
    where = listing(list(dict.fromkeys(map(show, modes))))
    if is_lyapunov:
        message = f"A must be stable for X to have a factor Z, but it has a mode at {where}"
        return no_solution(message, "not_positive", Witness(modes))
    if is_unreached:
        return no_solution(
            f"the mode at {where} is not stable and cannot be reached from any input, so no "
            "stabilizing solution exists. Add an actuator that acts there",
            "unstabilizable",
            Witness(modes),
        )
    return no_solution(
        f"the undamped mode at {where} cannot be seen by the cost, so no stabilizing solution "
        "exists. Add a row to C that shows it",
        "boundary",
        Witness(modes),
    )
