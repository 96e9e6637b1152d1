"""Where the tests find the repository's files."""

import json
from pathlib import Path

ROOT = Path(__file__).parent.parent


def reference(name):
    """R's answers, as written by the script of that name in `reference/`."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
