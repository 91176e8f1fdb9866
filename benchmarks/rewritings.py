"""Seeded problems for every function, each written in two ways, which must give the same answer.

tests/support/rewriting.py has the rules. Exits with 1 if two answers differ without a warning.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import threadpoolctl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import subjects
from support.rewriting import KINDS, rewritten
from support.trials import Verdict

SUBJECTS = {subject.__name__: subject for subject in subjects.SHARES}


def run_one(is_skewed: bool, job: tuple[str, int]) -> tuple[Verdict, float]:
    start = time.perf_counter()
    return rewritten(SUBJECTS[job[0]], job[1], is_skewed), time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--first", type=int, default=0, help="the index of the first problem")
    parser.add_argument("--only", nargs="+", choices=SUBJECTS, default=SUBJECTS)
    parser.add_argument("--skewed", action="store_true", help="always in another basis")
    parser.add_argument("--workers", type=int, help="by default one process for each core")
    options = parser.parse_args()

    turns = [name for name in options.only for _ in range(subjects.SHARES[SUBJECTS[name]])]
    jobs = [(turns[k % len(turns)], k) for k in range(options.first, options.first + options.count)]
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    seconds: dict[str, float] = defaultdict(float)
    with threadpoolctl.threadpool_limits(1), ProcessPoolExecutor(options.workers) as pool:
        found = pool.map(partial(run_one, options.skewed), jobs, chunksize=20)
        for (name, index), (verdict, taken) in zip(jobs, found, strict=True):
            counts[name][verdict.kind] += 1
            seconds[name] += taken
            if verdict.kind in ("gave up", "different"):
                print(f"{name}({index}): {verdict.kind} {verdict.fault}", file=sys.stderr)

    print(f"| | {' | '.join(KINDS)} | seconds |\n|---|{'---:|' * (len(KINDS) + 1)}")
    for name, count in counts.items():
        cells = " | ".join(f"{count[kind]:,}" for kind in KINDS)
        print(f"| {name} | {cells} | {seconds[name]:.0f} |")
    return int(any(count["different"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
