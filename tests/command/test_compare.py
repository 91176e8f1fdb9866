import json
import shutil
import sys

import numpy as np
import pytest
from support.checks import COLLECTIONS, ROOT, needs_collections, run_python

import pyricc
from pyricc._command.compare import questions


def test_the_recorded_results_need_no_slycot(tmp_path):
    code = "sys.modules['slycot'] = None\nfrom pyricc._command import main\n"
    out = run_python(code + "sys.exit(main(['compare']))", tmp_path)
    assert "recorded with slycot" in out and "less accurate than SLICOT on none" in out


def test_the_built_in_set_beside_slycot(run):
    pytest.importorskip("slycot")
    code, out, _ = run("compare", "--json")
    rows = json.loads(out)
    assert code == 0
    assert {row["solver"] for row in rows} == {"pyricc", "SB02MD", "SB02OD", "SG02AD"}
    assert all(row["error"] <= 1e-15 for row in rows if row["solver"] == "pyricc")


def test_being_less_accurate_fails_the_command(run, monkeypatch):
    monkeypatch.setattr(
        questions, "care", lambda **data: pyricc.care(**data, refine=False, tol=0.1)
    )
    code, out, _ = run("compare", "--recorded")
    assert code == 1 and "MORE ACCURATE THAN PYRICC" in out


def test_failures_in_a_folder_are_rows(tmp_path):
    pytest.importorskip("slycot")
    shutil.copy(ROOT / "reference_data" / "octave" / "workspace_v7.mat", tmp_path)
    np.savez(tmp_path / "singular.npz", A=np.eye(2, k=1), B=[0, 1], Q=1, Ts=1)
    np.savez(tmp_path / "hopeless.npz", A=2, B=0, Q=1, Ts=0)
    (tmp_path / "damaged.mat").write_bytes(b"MATLAB 5.0")
    rows = {(row.problem, row.solver): row for row in pyricc.compare(tmp_path)}
    assert rows["damaged.mat", ""].note.startswith("unreadable")
    assert rows["singular.npz", "SB02MD"].note.startswith("failed")
    assert rows["singular.npz", "SB02OD"].difference < 1e-14
    assert rows["hopeless.npz", "pyricc"].note.startswith("failed")
    assert rows["workspace_v7.mat", "SG02AD"].difference < 1e-12
    assert all(row.ok for row in rows.values())


@needs_collections
def test_part_of_carex_and_darex(run, tmp_path):
    pytest.importorskip("slycot")
    for path in COLLECTIONS.glob("*-2.*.npz"):
        (tmp_path / path.name).symlink_to(path)
    code, out, _ = run("compare", tmp_path)
    assert code == 0 and "solved 14 of 14" in out


def test_a_folder_has_whatever_solve_takes(tmp_path):
    pytest.importorskip("slycot")
    (tmp_path / "rig").mkdir()
    for name, text in {"A": "0,1\n0,0", "B": "0\n1", "C": "1,0"}.items():
        for path in (f"rig/{name}.csv", f"cart_{name}.txt"):
            (tmp_path / path).write_text(text)
    (tmp_path / "plant.json").write_text('{"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]}')
    (tmp_path / "README.md").write_text("Plants")
    np.savez(tmp_path / "stack.npz", A=[[[1]], [[2]]], B=1, Q=1)
    rows = [row for row in pyricc.compare(tmp_path, discrete=False) if row.solver == "SB02OD"]
    names = ["cart_*", "plant.json", "rig/*", "stack.npz[0]", "stack.npz[1]"]
    assert [row.problem for row in rows if row.difference < 1e-14] == names


def test_a_variable_to_ignore_need_not_be_in_every_file(run, tmp_path):
    pytest.importorskip("slycot")
    np.savez(tmp_path / "beam.npz", A=np.eye(2, k=1), B=[0, 1], Q=1, E=2.1e11)
    np.savez(tmp_path / "cart.npz", A=np.eye(2, k=1), B=[0, 1], Q=1)
    code, out, _ = run("compare", tmp_path, "--continuous", "--ignore", "E")
    assert code == 0 and "solved 2 of 2" in out and "taken for E" not in out


PLANT = {"A": [[-1, 2], [0, -3]], "B": [[1], [2]], "C": [[1, 0.5]], "Ts": 0}
SCALAR = {"A": -1, "B": 1, "Q": 1, "Ts": 0}


@pytest.mark.parametrize(
    ("variables", "word"),
    [
        (SCALAR | {"X": 1.05 * (2**0.5 - 1)}, "from pyricc's X"),
        (SCALAR | {"K": 1.05 * (2**0.5 - 1)}, "from pyricc's K"),
        ({"A": -1, "B": 1, "Q": 1}, "unreadable"),
        ({"A": 2, "B": 0, "Q": 1, "Ts": 0}, "nothing was compared"),
    ],
)
def test_what_fails_the_gate(variables, word, run, tmp_path):
    pytest.importorskip("slycot")
    np.savez(tmp_path / "plant.npz", **variables)
    code, out, _ = run("compare", tmp_path, "--strict")
    assert code == 1 and word in out and out.splitlines()[-1].endswith("skipped")
    assert run("compare", tmp_path)[0] == 0
    if "from" in word:
        assert run("compare", tmp_path, "--strict", "--tol", "0.1")[0] == 0


def test_the_error_is_measured_or_blank(tmp_path, monkeypatch):
    pytest.importorskip("slycot")
    np.savez(tmp_path / "plant.npz", **PLANT)
    assert pyricc.compare(tmp_path)[0].error <= 1e-15
    monkeypatch.setattr(questions, "care", lambda **data: pyricc.care(**data | {"R": 1.01}))
    assert pyricc.compare(tmp_path)[0].error > 1e-4
    monkeypatch.setitem(sys.modules, "flint", None)
    ours, peer, *_ = pyricc.compare(tmp_path, strict=True)
    assert ours.error is None and "needs the package python-flint" in ours.note and not peer.ok


@pytest.mark.parametrize("step", [0, 0.1])
def test_saved_answers_need_no_slycot(step, run, tmp_path, monkeypatch):
    pytest.importorskip("slycot")
    plant, file = PLANT | {"A": np.array(PLANT["A"]) / 4, "Ts": step}, tmp_path / "answers.json"
    np.savez(tmp_path / "plant.npz", **plant)
    code, out, _ = run("compare", tmp_path, "--all", "--strict", "--save", file)
    assert code == 0 and out.splitlines()[-1] == "14 passed, 0 differed, 0 skipped"
    monkeypatch.setitem(sys.modules, "slycot", None)
    code, out, _ = run("compare", tmp_path, "--all", "--strict", "--against", file)
    assert code == 0 and out.splitlines()[-1] == "14 passed, 0 differed, 0 skipped"
    np.savez(tmp_path / "plant.npz", **plant | {"B": [[1], [2.5]]})
    code, out, _ = run("compare", tmp_path, "--strict", "--against", file)
    assert code == 1 and "has changed" in out
    file.write_bytes(file.read_bytes()[:300])
    code, _, error = run("compare", tmp_path, "--against", file)
    assert code == 2 and f"{file.name}: it is damaged" in error


@pytest.mark.parametrize("D", [0, 5])
@pytest.mark.parametrize("B", [[[1], [2]], [[1, 0], [2, 1]]])
def test_a_scalar_d_fills_its_matrix(B, D, tmp_path):
    pytest.importorskip("slycot")
    A, C = [[-1, 2], [0, -3]], [[1, 0], [1, 4], [0, 1]]
    answers = []
    for name, given in ("scalar", D), ("whole", np.full((3, len(B[0])), D)):
        (folder := tmp_path / name).mkdir()
        np.savez(folder / "plant.npz", A=A, B=B, C=C, D=given, Ts=0)
        answers.append([(row.solver, row.ok, row.note) for row in pyricc.compare(folder, all=True)])
    assert answers[0] == answers[1] and ("AB13DD", True) in [row[:2] for row in answers[0]]
