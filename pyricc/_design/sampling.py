"""Solves the Riccati equation of a sampled plant, whose matrices are themselves rounded."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._equations.riccati import care
from .._errors import (
    WARNING_LEVEL,
    ConvergenceError,
    InputError,
    NoSolutionError,
    entry,
    name_slice,
    out_of_range,
    traced,
    warn_if_inaccurate,
)
from .._inputs.arrays import Array, as_array, dense
from .._inputs.options import Options, checked_options
from .._inputs.request import RICCATI, Request, fields_for, request_for
from .._results import records
from .._results.callers import Caller
from .._results.diagnosis import explain
from .._results.evidence import is_semidefinite
from .._results.verdicts import judge
from .._vocabulary import RiccatiHeader
from .holds import Hold

# Gives [A B] and [Q N; N' R] of the discrete equation, with the limbs of the hold.
Sampler = Callable[[Hold], tuple[Array, Array]]
# One other rounding may hardly move a gain by luck. More follow, unless that is negligible.
_ROUNDINGS, _NEGLIGIBLE = 4, 1e-13
_ALIASED = "two modes of the plant look alike at this sample time, so take another Ts."


def sample_time(value: Any) -> float:
    given = dense(as_array("Ts", value))
    step = given.item() if given.size == 1 else None
    if not (isinstance(step, numbers.Real) and 0 < float(step) < math.inf):
        raise InputError("Ts must be the sample time, a positive number, and comes last")
    return float(step)


def solved_on_samples(
    sample: Sampler,
    unsampled: Sequence[Array],
    step: float,
    marginal: bool,
    caller: Caller,
    index: tuple[int, ...] = (),
) -> tuple[Request, Array]:
    """The problem and its record. It may have further states, after those of the plant.

    The solver is exact only for the samples. So the equation is solved again with other rounding
    errors in them, and if that moves X or the gain, all is repeated with twofold samples. A
    marginal design is spared that, since its poles would leave the boundary, unless the sampling
    has put them there.

    `unsampled` has the arguments of `care` for the design in continuous time, and `index` is the
    place of the problem in a stack.
    """
    options, refusals = checked_options(marginal=marginal), []
    solved: list[tuple[float, Request, Array]] = []
    for hold in Hold(step), Hold(step, limbs=2):
        plant, weights = sample(hold)
        if not (np.isfinite(plant).all() and np.isfinite(weights).all()):
            raise name_slice(out_of_range("the sampled plant or its cost"), index)
        request, found = _solved(plant, weights, options)
        if found[0, RiccatiHeader.STATUS]:
            refusals.append(explain(request, found[0], caller))
            if solved or not (failure := _lost(refusals[0], unsampled, step)) or marginal:
                break
            continue
        is_spared = marginal and not _aliases_modes(unsampled[0], step)
        error = 0.0 if is_spared else _sensitivity(_results(request, found), sample, hold, options)
        solved.append((error, request, found))
        if error <= WARNING_LEVEL:
            break
    if not solved:
        if not failure and getattr(refusals[0], "cause", None) != "unstabilizable":
            failure = _continuous_time_refusal(unsampled, caller, may_be_unobservable=False)
        if not failure and _aliases_modes(unsampled[0], step) and refusals[0].args:
            refusals[0].args = (f"{_ALIASED} For the sampled plant, {refusals[0].args[0]}",)
        raise name_slice(failure or refusals[0], index)
    error, request, found = min(solved, key=lambda each: each[0])
    # Rounded samples can show a mode that the cost does not see, so faintly that X hardly moves.
    is_doubted = error > WARNING_LEVEL or (hold.limbs > 1 and not marginal)
    if is_doubted and (failure := _continuous_time_refusal(unsampled, caller)):
        raise name_slice(failure, index)
    judge(request._replace(stack=(1,) * len(index)), found, caller, offsets=index)
    warn_if_inaccurate(error, "X or the gain" + f" of slice {entry(index)}" * bool(index))
    return request, found


def _solved(plant: Array, weights: Array, options: Options) -> tuple[Request, Array]:
    """The solver takes twofold weights, but no twofold plant. So each limb of the plant gets states
    of its own, whose sum is x. X and the gain then repeat for each, and the new poles are zero."""
    limbs, n, order = plant.shape
    columns, size = np.r_[np.tile(np.arange(n), limbs), n:order], limbs * n
    A, B = np.hsplit(np.vstack([*plant])[:, columns], [size])
    rows: list[Array] = []
    for limb in weights[:, columns[:, None], columns]:
        cost = limb[:size, :size], limb[size:, size:], limb[:size, size:]
        plan, packed = RICCATI.pack((A, B, *cost, None, None, None))
        rows.append(packed[:, plan.doubling**2 * (A.size + B.size) :] if rows else packed)
    request = Request(fields_for(plan, True, options), np.hstack(rows))
    request = request.changed(has_rest=True) if limbs > 1 else request
    return request, records.solve(request)[0]


def _results(request: Request, found: Array) -> list[Array]:
    """X and the gain, which are zero after a failure."""
    both = records.solutions(request, found), records.gains(request, found)
    return [np.zeros_like(M) if found[0, RiccatiHeader.STATUS] else M for M in both]


def _sensitivity(results: list[Array], sample: Sampler, hold: Hold, options: Options) -> float:
    """How far, relatively, other rounding errors in the samples move the results."""
    change = 0.0
    for seed in range(1, _ROUNDINGS + 1):
        others = _results(*_solved(*sample(hold._replace(seed=seed)), options))
        for own, other in zip(results, others, strict=True):
            if own.any():
                change = max(change, abs(other - own).max() / abs(own).max())
        if not _NEGLIGIBLE < change <= WARNING_LEVEL:
            break
    return change


def _lost(refusal: Exception, unsampled: Sequence[Array], step: float) -> Exception | None:
    """What to say instead, if the refusal is due to rounding alone."""
    is_overflow = isinstance(refusal, NoSolutionError) and refusal.cause == "not_finite"
    if is_overflow or _aliases_modes(unsampled[0], step) or not care(*unsampled, errors="mask").ok:
        return None
    lost = ConvergenceError(
        "the design exists in continuous time, but is lost when the sampled matrices are "
        "rounded: the slowest pole hardly moves in one sample, or R is too small beside Q. "
        "Take a longer Ts or a larger R, or use the continuous design"
    )
    return traced(lost, getattr(refusal, "_retrace", tuple))


def _continuous_time_refusal(
    unsampled: Sequence[Array], caller: Caller, may_be_unobservable: bool = True
) -> Exception | None:
    """That of the design in continuous time, if it holds for the samples too, though their rounding
    may hide it. A mode stays uncontrollable, and unobservable in a cost with no cross term."""
    request = request_for(False, (*unsampled, None, None, None, None)[:8])
    found = records.solve(request)[0][0]
    refusal = explain(request, found, caller) if found[RiccatiHeader.STATUS] else None
    cause, (Q, R, *N) = getattr(refusal, "cause", None), unsampled[2:]
    if cause == "boundary" and may_be_unobservable and not np.any(N):
        return refusal if is_semidefinite(Q) and is_semidefinite(R) else None
    return refusal if cause == "unstabilizable" else None


def _aliases_modes(A: Array, step: float) -> bool:
    """Sampling keeps a solution unless two modes, the held input among them, differ by a multiple
    of the sampling frequency (Kalman, Ho and Narendra)."""
    modes = np.append(np.linalg.eigvals(A), 0)
    turns = (modes - modes[:, None]) * step / (2j * math.pi)
    whole = np.rint(turns.real)
    return bool((abs(turns - whole) < 1e-3)[whole != 0].any())
