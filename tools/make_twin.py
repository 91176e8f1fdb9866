"""Write a Fortran module again in another precision: make_twin.py SUFFIX SOURCE TARGET."""

import re
import sys
from pathlib import Path

suffix, source, target = sys.argv[1:]
# Names only: a literal such as 1.0_dp starts with a digit and keeps its kind.
Path(target).write_text(re.sub(r"\b([a-z]\w*)_dp\b", rf"\1_{suffix}", Path(source).read_text()))
