"""pyricc reproduce and pyricc compare: their rows as tables or as JSON."""

import argparse
import itertools
import json
import sys
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .._errors import InputError
from .._inputs.options import positive_tol
from .compare import Run
from .compare.rows import AHEAD, Gate
from .exits import Exit, printable
from .files.results import replacing, require_writable
from .reproduce import citation, sheets_of, tables_as
from .reproduce.tables import WRITERS, aligned, as_text
from .solve import wishes_in
from .summary import for_json


def run_reproduce(options: argparse.Namespace) -> Exit:
    if options.tables and options.json and not options.output:
        raise InputError("--tables and --json would both print; write the tables to a file with -o")
    if options.output:
        require_writable(options.output, [*WRITERS], [])
    sheets = sheets_of(options.paper, options.plot, progress=True)
    rows = [row for sheet in sheets for row in sheet.rows]
    if options.output:
        with replacing(options.output) as file:
            file.write(tables_as(WRITERS[options.output.suffix.lower()], sheets).encode())
    if options.json:
        _print_json(rows)
    elif options.output:
        print(printable(f"wrote {options.output}"))
    elif options.tables:
        print(tables_as(as_text, sheets).rstrip())
    else:
        for paper, group in itertools.groupby(rows, lambda row: row.paper):
            print(textwrap.fill(citation(paper), 100), end="\n\n")
            notes: dict[str, int] = {}
            table = [["example", "quantity", "paper", "ours", "digits", "refined", "status"]]
            for row in group:
                mark = f" [{notes.setdefault(row.note, len(notes) + 1)}]" if row.note else ""
                values = (row.printed, row.ours, row.digits, row.refined)
                table.append([row.example, row.quantity, *map(_exactly, values), row.status + mark])
            _print_table(table)
            for note, number in notes.items():
                print(textwrap.fill(f"[{number}] {note}", 100, subsequent_indent="    "))
            print()
        counts = Counter(row.status for row in rows)
        print("; ".join(f"{count} {status}" for status, count in counts.items()))
    return Exit.SUCCESS if all(row.ok for row in rows) else Exit.CHECK_FAILED


def run_compare(options: argparse.Namespace) -> Exit:
    gate = Gate(options.strict, positive_tol(options.tol))
    wishes = wishes_in(options)._replace(for_many=True)
    run = Run(gate, options.discrete, wishes, options.all, progress=True)
    rows = run.compared(options.folder, options.recorded, options.save, options.against)
    behind = list(dict.fromkeys(row.problem for row in rows if row.note == AHEAD))
    if options.json:
        _print_json(rows)
    else:
        table = [["problem", "solver", "difference", "residual", "error", "ms", ""]]
        for row in rows:
            sizes = [
                "" if v is None else f"{v:.1e}" for v in (row.difference, row.residual, row.error)
            ]
            time = "" if row.seconds is None else f"{1e3 * row.seconds:.3f}"
            table.append([row.problem, row.solver, *sizes, time, row.note])
        _print_table(table)
        solved = sum(row.solver == "pyricc" and row.residual is not None for row in rows)
        count = sum(row.solver == "pyricc" or row.note.startswith("unreadable") for row in rows)
        worse = f"is less accurate than SLICOT on {', '.join(behind) or 'none'}"
        print(printable(f"pyricc solved {solved} of {count} problems, and {worse}"))
    counts = Counter(row.status for row in rows if row.problem)
    last = ", ".join(f"{counts[status]} {status}" for status in ("passed", "differed", "skipped"))
    print(last, file=sys.stderr if options.json else sys.stdout)
    return Exit.SUCCESS if all(row.ok for row in rows) else Exit.CHECK_FAILED


def _exactly(value: Any) -> str:
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)


def _print_table(table: list[list[str]]) -> None:
    for line in aligned(table):
        print(printable(line))
    print()


def _print_json(rows: Sequence[Any]) -> None:
    listed = [{name: for_json(value) for name, value in row._asdict().items()} for row in rows]
    print(json.dumps(listed, indent=1))
