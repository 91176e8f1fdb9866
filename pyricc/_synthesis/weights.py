"""Weights, and the generalized plant of a mixed-sensitivity design."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._docstrings import documented
from .._errors import InputError
from .._inputs.arrays import Array, is_default
from .._models.conditioning import explicit_model, model_or_gain, well_conditioned
from .._models.connections import closed, diagonal, series, static, with_derivatives
from .._models.measures import is_stable
from .._models.reading import explicit
from .._models.realizations import realized
from .._models.systems import (
    Model,
    System,
    as_system,
    common_dt,
    is_model,
    is_sampled,
    is_transfer_function,
    model_like,
)
from .._results.poles import not_stable

# The nmeas and ncon of the plants that augw has built, by the identity of their D, since a tuple
# can hold no attribute.
_COUNTS: dict[int, tuple[int, int]] = {}


class Generalized(NamedTuple):
    """A generalized plant with its numbers of measurements and controls. Results take the class of
    the caller's `system`, and the sample time `dt` if the weights have settled that."""

    system: System
    model: Model
    counts: tuple[Any, Any]
    dt: float | None = None


class Weight(NamedTuple):
    """Its proper part, and the twofold coefficients of s, s^2 and so on."""

    proper: Model
    derivatives: Sequence[Array] = ()

    def on_channels(self, name: str, channels: int, axis: int = 1) -> Weight:
        """A 1x1 weight acts on each. Any other must have so many inputs, or outputs if `axis` is
        0."""
        W = self.proper
        if W.D.shape == (1, 1) and channels > 1:
            derivatives = [coefficient * np.eye(channels) for coefficient in self.derivatives]
            return Weight(diagonal(*[W] * channels), derivatives)
        if W.D.shape[axis] != channels or not W.D.size:
            kind = ("outputs", "inputs")[axis]
            raise InputError(
                f"{name} must be 1x1 or have {channels} {kind}, but it has {W.D.shape[axis]}"
            )
        return self

    def summed(self) -> Model:
        """Its output, from its input and what the derivatives make of that."""
        identity = np.eye(len(self.proper.D))
        return series(diagonal(self.proper, static(identity)), static(np.hstack([identity] * 2)))

    def after(self, model: Model) -> Model | None:
        """Their product, unless that is improper."""
        if not self.derivatives:
            return series(model, self.proper)
        extended = with_derivatives(model, [*self.derivatives])
        return extended and series(extended, self.summed())

    def before(self, model: Model) -> Model | None:
        if not self.derivatives:
            return series(self.proper, model)
        dual = Weight(_transposed(self.proper), [M.swapaxes(1, 2) for M in self.derivatives])
        product = dual.after(_transposed(model))
        return product and _transposed(product)


@documented
def augw(G: System, W1: Any = None, W2: Any = None, W3: Any = None) -> System:
    r"""Build the generalized plant of `mixsyn`, for `hinfsyn` or `h2syn`.

    From the reference r and the control u to the errors and to the measurement e = r - Gu, it is

    .. math:: P = [W_1, -W_1 G; \; 0, W_2; \; 0, W_3 G; \; I, -G].

    Parameters
    ----------
    $weighted

    Returns
    -------
    state-space model
        P, from the same package as G. Its states are those of G, W1, W2 and W3, in this order.
        `hinfsyn` and `h2syn` need no `nmeas` and `ncon` for it, though they do for a copy.

    Raises
    ------
    $input_error

    Examples
    --------
    >>> pyricc.augw((-1, 1, 1, 0), 2, 3)[3].tolist()
    [[2.0, 0.0], [0.0, 3.0], [1.0, 0.0]]
    """
    return augmented(G, {"W1": W1, "W2": W2, "W3": W3})


def augmented(G: System, weights: dict[str, Any]) -> System:
    _, model, counts, dt = weighted_plant(G, weights, must_be_stable=False)
    P = model_like(G, model, dt)
    D = as_system(P).D
    _COUNTS[id(D)] = counts
    weakref.finalize(D, _COUNTS.pop, id(D), None)
    return P


def partitioned(P: System, nmeas: Any, ncon: Any) -> Generalized:
    """With the two counts as they are given, or else as `augw` has made them."""
    model = explicit_model(P, "P")
    if nmeas is not None or ncon is not None:
        return Generalized(P, model, (nmeas, ncon))
    if counts := _COUNTS.get(id(getattr(as_system(P), "D", None))):
        return Generalized(P, model, counts)
    raise InputError(
        "give nmeas and ncon, the numbers of measurements and of controls. They may be left out "
        "only for the very model that augw has returned"
    )


def weighted_plant(
    system: System, weights: dict[str, Any], must_be_stable: bool = True
) -> Generalized:
    """`weights` has the three by the caller's names."""
    last = [*weights][-1]
    given = {name: W for name, W in weights.items() if is_given(name, W)}
    G, found, dt = read_loop(system, given, may_be_improper=[last])
    if not given:
        raise InputError(f"give at least one of the weights {', '.join(weights)}")
    p, m = G.D.shape
    # Each signal as a function of r, u, y and what the derivatives in W3 make of y.
    r, u, y = np.split(np.eye(2 * p + m), [p, p + m])
    signals = dict(zip(weights, (r - y, u, y), strict=True))
    for name, (W, _) in found.items():
        if must_be_stable and not is_stable(W):
            raise InputError(
                f"{name} must be stable, but it has a pole at "
                f"{not_stable(W.A, None, W.discrete)[0]}. No controller can move the poles of a "
                "weight; for integral action, put it just inside the stable region"
            )
        found[name] = found[name].on_channels(name, len(signals[name]))
    models = {name: W.proper for name, W in found.items()}
    wiring = np.vstack([*(signals[name] for name in models), r - y, u])
    if (W3 := found.get(last)) and W3.derivatives:
        if (extended := with_derivatives(G, [*W3.derivatives])) is None:
            raise InputError(
                f"{last} is improper, and so is {last} G. Add poles to {last} beyond the "
                "frequencies that matter"
            )
        G, models[last], q = extended, W3.summed(), len(W3.proper.D)
        wiring = np.insert(
            np.pad(wiring, ((0, 0), (0, q))), [-p - m], np.eye(q, 2 * p + m + q, 2 * p + m), 0
        )
    P = series(closed(static(wiring), G), diagonal(*models.values(), static(np.eye(p))))
    return Generalized(system, P, (p, m), dt)


def read_loop(
    system: System, given: dict[str, Any], may_be_improper: Sequence[str] = ()
) -> tuple[Model, dict[str, Weight], float | None]:
    """The plant, the other models of its loop, and their `common_dt`. One that leaves its time base
    open takes that of the loop."""

    def read(timed: Callable[[Any], Any]) -> tuple[Model, dict[str, Weight]]:
        G = explicit_model(timed(system), "G")
        if not G.D.size:
            raise InputError("G must have inputs and outputs")
        return G, {
            name: _read_weight(timed(W), name, name in may_be_improper) for name, W in given.items()
        }

    G, found = read(lambda each: each)
    dynamic = [name for name, W in found.items() if len(W.proper.A) or W.derivatives]
    dt = common_dt(system, {name: given[name] for name in dynamic})
    steps = [G.step, *(found[name].proper.step for name in dynamic)]
    if any(steps) and not all(steps):
        # A good realization depends on which poles are stable.
        G, found = read(_in_discrete_time)
    return G._replace(step=abs(float(dt))) if dt else G, found, dt


def _in_discrete_time(given: Any) -> Any:
    if hasattr(given, "isdtime") and is_sampled(given) is None:
        given = copy.copy(given)
        given.dt = True
    return given


def _read_weight(given: Any, name: str, may_be_improper: bool) -> Weight:
    if may_be_improper and is_model(given) and is_transfer_function(given):
        proper, derivatives = realized(given, name)
        if derivatives:
            return Weight(well_conditioned(explicit(proper, name)), derivatives)
    return Weight(model_or_gain(given, name))


def _transposed(model: Model) -> Model:
    return Model.of(model.twofold().swapaxes(1, 2), len(model.A), model.step)


def is_given(name: str, weight: Any) -> bool:
    return is_model(as_system(weight)) or not is_default(name, weight)
