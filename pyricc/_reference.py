"""The files of reference_data/, which is installed inside the package."""

import json
from importlib import resources
from typing import Any


def load_reference(folder: str, name: str) -> Any:
    path = resources.files("pyricc") / "reference_data" / folder / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8"))
