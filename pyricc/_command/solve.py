"""pyricc solve."""

import argparse
import importlib.util
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from .. import sparse
from .._equations import riccati
from .._errors import ConvergenceError, InputError, NoSolutionError
from .._inputs.options import checked_options
from .._inputs.request import NAMES
from .._progress import ticking
from .._results.callers import Caller
from .exits import Exit, complain
from .files.choice import Wishes
from .files.problems import Problem, read_problem
from .files.results import require_writable, write_results
from .summary import print_summary

_PICTURES = ".png", ".svg", ".pdf"


def run_solve(options: argparse.Namespace) -> Exit:
    sources = " ".join(map(str, options.files))
    try:
        _solve_and_report(options, sources)
    except InputError as error:
        return complain(Exit.BAD_INPUT, _with_flags(error), getattr(error, "path", sources))
    except (NoSolutionError, ConvergenceError) as error:
        code = Exit.NO_SOLUTION if isinstance(error, NoSolutionError) else Exit.GAVE_UP
        return complain(code, _with_flags(error), sources)
    return Exit.SUCCESS


def wishes_in(options: argparse.Namespace) -> Wishes:
    return Wishes(dict(options.use), tuple(options.ignore), options.separator)


def _solve_and_report(options: argparse.Namespace, sources: str) -> None:
    options.plot = _picture(options.plot, options.files) if options.plot else None
    if options.output:
        require_writable(options.output, (".mat", ".npz"), options.files)
    with ticking("reading"):
        problem = read_problem(
            options.files,
            options.discrete,
            wishes_in(options),
            must_be_dense=options.marginal or options.method != "auto",
        )
    for message in problem.warnings:
        complain(Exit.SUCCESS, f"warning: {message}", sources)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = _solved(problem, options)
    late = [_with_flags(warning.message) for warning in caught]
    for message in late:
        complain(Exit.SUCCESS, f"warning: {message}", sources)
    with ticking("finding the poles"):
        results = (
            {"Z": solution.Z, "K": solution.gain}
            if problem.is_sparse
            else {"X": solution.X, "K": solution.gain, "L": solution.poles}
        )
    if options.output:
        write_results(options.output, results)
    if options.plot:
        from .plot import draw

        with ticking("drawing"):
            draw(options.plot, problem, results)
    problem = problem._replace(warnings=(*problem.warnings, *late))
    print_summary(problem, solution, results, options)


def _solved(problem: Problem, options: argparse.Namespace) -> Any:
    if problem.is_sparse:
        solver = sparse.dare if problem.discrete else sparse.care
        return solver(**problem.matrices, tol=options.tol, progress=sys.stderr.isatty())
    values, marginal = tuple(map(problem.matrices.get, NAMES)), options.marginal or problem.marginal
    checked = checked_options(options.method, marginal=marginal, tol=options.tol)
    caller = Caller(problem.labels, marginal="--marginal")
    with ticking("solving"):
        return riccati.solve(problem.discrete, values, checked, caller=caller)


def _picture(path: Path, files: list[Path]) -> Path:
    """Where --plot draws. In a folder, the file is named after the input."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs the package matplotlib; install that")
    if path.is_dir():
        path /= f"{files[0].stem}_response.png"
    require_writable(path, _PICTURES, files)
    return path


def _with_flags(message: object) -> str:
    """The library's advice in the command's terms."""
    text = re.sub(r'method="(\w+)"', r"--method \1", str(message))
    return re.sub(r"Raise tol\b(, or max_iter)?", "Raise --tol", text)
