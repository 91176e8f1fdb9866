"""Accounts for every file under a folder: as part of a problem, as a result, or as skipped."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from ..._errors import InputError
from ..files.choice import Wishes
from ..files.common import STRUCT, Readings, Unreadable, Variables
from ..files.formats import read_files
from ..files.names import Name, names_of
from ..files.tables import NO_NUMBERS
from .saved import is_saved
from .stored import Stored, stored_in

_TABLES = ".csv", ".tsv", ".txt", ".dat"
# Those from .xls on cannot be read, but may well hold results.
_DATA = (
    *_TABLES,
    *(".mat", ".npz", ".npy", ".json", ".xlsx", ".xlsm", ".mtx", ".oct"),
    *(".xls", ".ods", ".h5", ".hdf5", ".jld2", ".pkl", ".pickle", ".gz", ".zip"),
)
# A variable such as Ad or K_lqr shows that a file was meant to be compared.
_OF_A_DESIGN = re.compile(r"[ab]|[ABKX](?:[a-z]?\d*|_.*)")


@dataclasses.dataclass
class Plant:
    """The files of a problem, and the results that are stored in them or beside them."""

    label: str
    paths: list[Path] = dataclasses.field(default_factory=list)
    stored: list[Stored] = dataclasses.field(default_factory=list)


class Skip(NamedTuple):
    """`shapes` are those of matrices whose names do not tell whether they are results."""

    why: str
    hides_results: bool = False
    shapes: tuple[tuple[int, ...], ...] = ()


def _shapes(values: list[Any]) -> tuple[tuple[int, ...], ...]:
    readings = [M for value in values for M in (value if isinstance(value, Readings) else [value])]
    return tuple(M.shape for M in readings if hasattr(M, "shape"))


def _is_prose(path: Path, error: InputError) -> bool:
    """Whether a file that cannot be read is rather notes, a licence or a script in R."""
    if path.suffix.lower() not in ("", ".txt", ".r"):
        return path.suffix.lower() in _TABLES and str(error) == NO_NUMBERS
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return not re.search(
            rb"^(?:MATLAB \d|PK\x03|\x93NUMPY|Octave-)|[#%] name:", file.read(1024)
        )


class Survey:
    """`plants` and `skips` are by their names in the report. `saved` has the files of --save, and
    `inputs` all others."""

    def __init__(self, root: Path, wishes: Wishes) -> None:
        if not root.is_dir():
            raise InputError(f"{root}: it is not a folder")
        self.root, self.wishes = root, wishes
        self.plants: dict[str, Plant] = {}
        self.skips: dict[str, Skip] = {}
        self.saved: list[str] = []
        self.inputs: list[Path] = []
        self._seen: set[Path] = set()
        self._walk(root)
        if not self.plants and not any(skip.hides_results for skip in self.skips.values()):
            raise InputError(f"{root}: it has no .mat or .npz files, nor others that hold a plant")

    def _name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def _skip(self, path: Path, *reason: Any) -> None:
        self.skips[self._name(path)] = Skip(*reason)

    def _walk(self, folder: Path) -> None:
        if folder.resolve() in self._seen:
            return self._skip(folder, "skipped: it is a folder that has been read by another name")
        self._seen.add(folder.resolve())
        try:
            # Links come last, so that a folder goes by its own name.
            is_folder = {p: p.is_dir() for p in sorted(folder.iterdir())}
        except OSError as error:
            return self._skip(folder, f"unreadable: {error.strerror}", True)
        files = []
        for path in sorted(is_folder, key=Path.is_symlink):
            if path.name.startswith((".", "~$")):
                self._skip(path, "skipped: it is hidden")
            elif is_folder[path]:
                self._walk(path)
            elif is_saved(path):
                self.saved.append(self._name(path))
            elif path.suffix.lower() in ("", *_DATA) or re.fullmatch(r"\.([A-Z]|Ts)", path.suffix):
                files.append(path)
            else:
                self._skip(path, "skipped: it is not a data file")
        self.inputs += files
        return self._gather(sorted(files))

    def _gather(self, files: list[Path]) -> None:
        """The files of one folder."""
        plants: dict[str, Plant] = {}
        parts: list[tuple[Path, Name]] = []
        results: list[tuple[Path, Name, list[Stored]]] = []
        for path, name in names_of(files).items():
            variables = self._variables(path, name)
            if variables is None:
                continue
            stored = stored_in(variables, self._name(path), self.wishes)
            is_alone = [*variables] == [name.matrix]
            if not is_alone and self._holds_a_plant(variables, stored):
                whole = Name(path.stem, "")
                plants[self._name(path)] = Plant(whole.label, [path], stored)
            elif stored:
                results.append((path, name, stored))
            elif is_alone and self.wishes.ignores(name.matrix):
                self._skip(path, "skipped: it is ignored")
            elif is_alone and "*" in name.pattern:
                parts.append((path, name))
            else:
                shapes = _shapes([*variables.values()] if is_alone else [])
                self._skip(path, "skipped: it names no plant and no result", False, shapes)

        def home_of(path: Path, name: Name) -> Plant | None:
            alike = [plant for plant in plants.values() if plant.label == name.label]
            own = plants.get(self._name(path.parent / name.pattern))
            return own or (alike[0] if len(alike) == 1 else None)

        for path, name in parts:
            if name.matrix in "Aa":
                plants.setdefault(self._name(path.parent / name.pattern), Plant(name.label))
        for path, name in parts:
            if plant := home_of(path, name):
                plant.paths.append(path)
            else:
                self._skip(path, "skipped: there is no A beside it", name.matrix in "Bb")
        for path, name, stored in results:
            # As plant_design.mat, which solve has written for plant.mat.
            words = {Name(word, "").label for word in re.split(r"[\W_]", path.stem)}
            named = [plant for plant in plants.values() if plant.label in words]
            likely = named or [*plants.values()]
            if plant := home_of(path, name) or (likely[0] if len(likely) == 1 else None):
                plant.stored += stored
            else:
                why = "name it after its plant" if plants else "there is no plant beside it"
                why = f"skipped: its {stored[0].name} is not compared; {why}{stored[0].way_out}"
                shapes = _shapes([each.value for each in stored])
                self._skip(path, why, any(each.is_sure for each in stored), shapes)
        self.plants |= plants

    def _variables(self, path: Path, name: Name) -> Variables | None:
        """None if the file is skipped."""
        try:
            return read_files([path], self.wishes, name.matrix)
        except InputError as error:
            suffix, is_named = path.suffix.lower(), "*" in name.pattern
            is_prose = _is_prose(path, error)
            # The other tables of its problem may tell what its commas mean.
            if is_named and suffix in _TABLES and not (is_prose and name.matrix.islower()):
                return {name.matrix: error}
            if is_prose and name.pattern != "*":
                self._skip(path, "skipped: it holds no matrix")
            else:
                self._skip(path, f"unreadable: {error}", True)
            return None

    def _holds_a_plant(self, variables: Variables, stored: list[Stored]) -> bool:
        """Or may do so, in a variable that cannot be opened."""
        results = [each.name for each in stored]
        return any(
            _OF_A_DESIGN.fullmatch(name.rpartition(".")[2])
            or name == self.wishes.use.get("A")
            or (isinstance(value, Unreadable) and value != STRUCT)
            for name, value in variables.items()
            if name not in results and not self.wishes.ignores(name)
        )
