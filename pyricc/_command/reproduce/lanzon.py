"""Lanzon, Feng, Anderson and Rotkowitz 2008: the examples with given data."""

import itertools
from typing import Any

import numpy as np

from ..._equations.h_infinity import hinf_care
from ..._equations.linear import lyap
from ..._equations.riccati import care
from ..._equations.stabilizability import is_stabilizable
from ..._errors import NoSolutionError
from ..._inputs.arrays import Array, hermitian
from ..plants import integrator_chain
from .game import Game
from .lanzon_trials import tables
from .rows import MISPRINT, NOISE, RECONSTRUCTED, Sheet, arrays, upper_poles

# Data and results are both printed to four decimals.
_DECIMALS = 1e-4


def run(sheet: Sheet, paper: dict[str, Any]) -> None:
    parts = {
        "Example 1": _example_1,
        "Example 2": tables,
        "Example 3": _example_3,
        "Example 4": _example_4,
        "Example 5": _example_5,
        "Appendix 1": _appendix_1,
        "Appendix 2": _appendix_2,
    }
    for sheet.example, part in parts.items():
        part(sheet, paper[sheet.example.lower()])


def _example_1(sheet: Sheet, example: dict[str, Any]) -> None:
    game, printed = Game(**arrays(example["data"])), example["printed"]
    raw = hinf_care(*game, tol=example["corrected"]["tol"], refine=False)
    X = hinf_care(*game).X
    # The printed X is that of a direct solver; the recursion is then measured against it.
    direct = care(**game.equation(), method="qz", refine=False).X
    sheet.values("X", printed["X"], direct, _DECIMALS, refined=X)
    sooner = hinf_care(*game, tol=printed["tol"], refine=False).iterations
    note = (
        f"The stated tolerance {printed['tol']} stops after {sooner} iterations. The printed count "
        f"and error belong to one such as {example['corrected']['tol']}."
    )
    sheet.claim("iterations", printed["iterations"], raw.iterations, status=MISPRINT, note=note)
    error = np.linalg.norm(raw.X - X, 2) / np.linalg.norm(X, 2)
    sheet.values(
        "error", printed["error"], error, 1e-3 * printed["error"], status=MISPRINT, note=note
    )


def _example_3(sheet: Sheet, example: dict[str, Any]) -> None:
    chain, printed = integrator_chain(example["n"]), example["printed"]
    game = Game(chain["A"], example["delta"] * np.roll(chain["B"], -1), chain["B"], chain["Q"])
    raw = hinf_care(*game, tol=1e-6, refine=False)
    note = "The paper states no tolerance; this is at 1e-6."
    sheet.claim("iterations", printed["iterations"], raw.iterations, note=note)
    ours, best = game.rho(raw.X), game.rho(hinf_care(*game).X)
    note = "The printed value is rounding noise, and is taken as an upper bound."
    sheet.claim("rho(F)", printed["rho"], ours, ours <= printed["rho"], refined=best, note=note)

    for method, value in printed["rho_of"].items():
        rho = [game.rho(care(**game.equation(), method=method, refine=r).X) for r in (False, True)]
        sheet.aside(f"rho(F) by {method}", value, rho[0], NOISE, refined=rho[1])
    X = care(**game.equation(), method="schur", refine=False).X
    after = printed["rho_after_kleinman_steps"]
    for step in range(1, max(map(int, after)) + 1):
        X = lyap(game.closed_loop(X).T, hermitian(game.C.T @ game.C - X @ game.quadratic @ X))
        if str(step) in after:
            why = "Kleinman's steps diverge as reported only if X is not kept symmetric."
            sheet.aside(f"rho(F), schur + {step} Kleinman", after[str(step)], game.rho(X), why)


def _example_4(sheet: Sheet, example: dict[str, Any]) -> None:
    game, printed = Game(**arrays(example["data"])), example["printed"]
    corrected = example["corrected"]
    first = game.A, game.B2, game.C.T @ game.C
    P1 = care(*first, refine=False).X
    sheet.values("P1", printed["P1"], P1, _DECIMALS, refined=care(*first).X)
    sheet.values(
        "the stabilizing X",
        printed["X"],
        care(**game.equation(), refine=False).X,
        _DECIMALS,
        refined=care(**game.equation()).X,
        corrected=corrected["X"],
        note="X(1, 1) is -0.5844, not -0.5744.",
    )
    ours = is_stabilizable(game.A + game.B1 @ game.B1.T @ P1, game.B2)
    note = (
        "The pair is controllable, so the paper's test never ends the run; a divergence guard does."
    )
    theirs, right = printed["stabilizable"], corrected["stabilizable"]
    sheet.claim("stabilizable at P1", theirs, ours, corrected=right, note=note)
    try:
        exists = hinf_care(*game, refine=False).ok
    except NoSolutionError as error:
        exists = error.cause != "not_positive"
    sheet.claim("an X >= 0 exists", False, exists)


def _example_5(sheet: Sheet, example: dict[str, Any]) -> None:
    game, printed = Game(**arrays(example["data"])), example["printed"]
    raw, best = hinf_care(*game, tol=printed["tol"], refine=False), hinf_care(*game).X
    runs = [("", example, raw.iterations, raw.X)]
    for number, rival in enumerate(example["rivals"], 1):
        X, steps = np.array(rival["start"], float), 0
        while game.rho(X) >= printed["tol"] and steps < 50:
            is_newton = rival["method"] == "newton"
            loop = game.closed_loop(X) if is_newton else game.A - game.B2 @ game.B2.T @ X
            X, steps = X + lyap(loop.T, game.residual(X)), steps + 1
        runs.append((f"run {number}, {rival['method'].title()}: ", rival, steps, X))
    for label, entry, steps, X in runs:
        printed, corrected = entry["printed"], entry.get("corrected", {})
        sheet.claim(f"{label}iterations", printed["iterations"], steps)
        # A residual is printed to two or three digits, and comes from rounded data.
        for key, name, ours, refined, tolerance in (
            ("X", "X", X, best, _DECIMALS),
            ("rho", "rho(F)", game.rho(X), game.rho(best), 0.02 * printed["rho"]),
        ):
            right = corrected.get(key)
            note = "" if right is None else f"The data give {name} = {right}."
            sheet.values(
                label + name,
                printed[key],
                ours,
                tolerance,
                refined=refined,
                corrected=right,
                note=note,
            )


def _appendix_1(sheet: Sheet, example: dict[str, Any]) -> None:
    note = "Five entries of C were not legible, and are fitted to the printed spectra of A1 to A4."
    game, printed = Game(**arrays(example["data"])), example["printed"]
    P = [0 * game.A, *(step.X for step in hinf_care(*game, refine=False).history)]

    def compare(quantity: str, theirs: list[Any], ours: Array, tolerance: Any) -> None:
        known = [k for k, value in enumerate(theirs) if value is not None]
        values = np.array([theirs[k] for k in known])
        sheet.values(
            quantity, values, ours[known], tolerance(values), status=RECONSTRUCTED, note=note
        )

    for k, spectrum in enumerate(printed["spectra"], 1):
        spectrum = sorted(spectrum, key=lambda value: -value[0] if value else np.inf)
        ours = upper_poles(np.linalg.eigvals(game.closed_loop(P[k])))
        compare(f"spectrum of A{k}", spectrum, ours, lambda _: 2e-3)
    Z = [later - earlier for earlier, later in itertools.pairwise(P)]
    for k, extremes in enumerate(printed["extremes_of_Z_differences"]):
        if extremes:
            ours = np.linalg.eigvalsh(Z[k + 1] - Z[k])[[0, -1]]
            compare(
                f"extreme eigenvalues of Z{k + 1} - Z{k}", extremes, ours, lambda v: 0.01 * abs(v)
            )


def _appendix_2(sheet: Sheet, example: dict[str, Any]) -> None:
    """One Kleinman step, from a given gain, in place of each inner equation."""
    game, printed = Game(**arrays(example["data"])), example["printed"]["rho"]
    P, rho = 0 * game.A, []
    for G in [0 * game.B2.T, *map(np.array, example["gains"])]:
        P = P + lyap((game.closed_loop(P) + game.B2 @ G).T, game.residual(P) + G.T @ G)
        rho.append(game.rho(P))
    sheet.values("rho(F(P1))", printed[0], rho[0], _DECIMALS)
    why = "The printed gains give other values, and G2 to G4 do not stabilize; why is not known."
    for k in range(1, len(rho)):
        sheet.aside(f"rho(F(P{k + 1}))", printed[k], rho[k], why)
    diverges = rho == sorted(rho) and rho[-1] > 1e6 * rho[0]
    sheet.claim("the shortcut diverges", True, diverges)
