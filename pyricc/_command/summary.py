"""What pyricc solve prints."""

import argparse
import json
from typing import Any

import numpy as np

from .._errors import listing
from .._inputs.arrays import Array
from .exits import printable
from .files.problems import Problem

_LARGEST_SHOWN, _MOST_SHOWN = 12, 1000


def print_summary(
    problem: Problem, solution: Any, results: dict[str, Array], options: argparse.Namespace
) -> None:
    if options.json:
        print(json.dumps(_as_data(problem, solution, results)))
        return
    used = [name if name == role else f"{name} as {role}" for role, name in problem.names.items()]
    unused = [f"{name} ({reason})" if reason else name for name, reason in problem.unused]
    assumed = [] if "Q" in problem.names else ["Q = C'C"]
    assumed += [] if "R" in problem.names else ["R = I"]
    lines = {
        "solver": problem.is_sparse and "pyricc.sparse, since A is large and sparse: X = ZZ'",
        "used": ", ".join(used),
        "assumed": ", ".join(assumed),
        "not used": f"{', '.join(unused)}; --use ROLE=NAME takes one" if unused else "none",
        "skipped": "; ".join(problem.skipped),
        "wrote": options.output and f"{listing([*results])} to {options.output}",
        "drew": options.plot,
    }
    print(solution)
    if results["K"].ndim > 2:
        print(f"  error estimate  {solution.error_estimate.max():.1e} at most")
    for label, text in lines.items():
        if text:
            print(printable(f"  {label:15} {text}"))
    if options.output:
        return
    if results["K"].shape[-1] > _LARGEST_SHOWN or results["K"].size > _MOST_SHOWN:
        print(f"Pass -o OUT to keep {listing([*results])}.")
        return
    for name in "XK":
        print(f"{name} =\n{np.array2string(results[name], max_line_width=160)}")


def _as_data(problem: Problem, solution: Any, results: dict[str, Array]) -> dict[str, Any]:
    m, n = results["K"].shape[-2:]
    measures = "method", "iterations", "residual", "error_estimate"
    return {
        "equation": "dare" if problem.discrete else "care",
        "solver": "sparse" if problem.is_sparse else "dense",
        "n": n,
        "m": m,
        **{name: for_json(getattr(solution, name)) for name in measures if hasattr(solution, name)},
        "used": {"Q": "C'C"} | problem.names,
        "unused": [name for name, _ in problem.unused],
        "skipped": problem.skipped,
        "warnings": problem.warnings,
        **{name: for_json(matrix) for name, matrix in results.items() if name != "Z"},
    }


def for_json(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"re": for_json(array.real), "im": for_json(array.imag)}
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()
    return array.tolist()
