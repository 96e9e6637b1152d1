"""Feed damaged files to the loader: python tests/fuzz_files.py SECONDS [SEED].

Only glmkit's own errors may come out, from loading or from using what loads. test_saved_files.py
has a short run.
"""

import contextlib
import json
import random
import sys
import tempfile
import time
import warnings
from pathlib import Path

from contract_calls import new_rows
from saving_cases import EXAMPLES

import glmkit as gk

FILES = [path.read_text() for path in sorted(EXAMPLES.glob("*.json"))]
ROWS = new_rows(None)
SCRAPS = [
    None,
    True,
    0,
    1,
    2,
    -1,
    7,
    10**9,
    10**400,
    0.5,
    1e308,
    "",
    "NaN",
    "Infinity",
    [],
    {},
    [[]],
]
USES = [
    repr,
    lambda fit: str(fit.summary()),
    lambda fit: fit.glance(),
    lambda fit: fit.predict(ROWS),
    lambda fit: fit.predict(ROWS, interval="confidence"),
    lambda fit: fit.predict(ROWS, interval="prediction"),
]


def places(item):
    """Each container and key in a document. A long list gives only its ends."""
    keys = list(item) if isinstance(item, dict) else range(len(item))
    for key in keys if isinstance(item, dict) or len(keys) < 9 else (0, -1):
        yield item, key
        if isinstance(item[key], dict | list):
            yield from places(item[key])


def damaged(rng):
    text = rng.choice(FILES)
    if rng.random() < 0.1:
        at = rng.randrange(len(text))
        return (
            text[:at]
            + rng.choice([*'[]{}",:-9e\0', ""])
            + text[at + rng.choice([0, 1, 9, 10**6]) :]
        )
    document = json.loads(text)
    for _ in range(rng.choice([1, 1, 2])):
        every = list(places(document))
        (holder, key), move = rng.choice(every), rng.random()
        alike = [it[at] for it, at in every if type(it[at]) is type(holder[key])]
        if move < 0.2:
            del holder[key]
        else:
            holder[key] = json.loads(json.dumps(rng.choice(SCRAPS if move < 0.6 else alike)))
    return json.dumps(document)


def attempt(seed, path):
    """Whether the file of this seed loads."""
    path.write_text(damaged(random.Random(seed)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = gk.load(path)
        except gk.GlmkitError:
            return False
        for use in USES:
            with contextlib.suppress(gk.GlmkitError):
                use(fit)
    return True


if __name__ == "__main__":
    first = seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    end, loaded, failures = time.process_time() + float(sys.argv[1]), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        while (start := time.process_time()) < end:
            try:
                loaded += attempt(seed, Path(folder, "fit.json"))
            except Exception as error:
                failures += 1
                print(f"seed {seed}: {error!r:.150}")
            if time.process_time() > start + 3:
                print(f"seed {seed} is slow")
            seed += 1
    print(f"{seed - first:,} files, {loaded:,} loaded, {failures} failures")
    sys.exit(bool(failures))
