"""Check that a change leaves every result as it was.

    python benchmarks/digests.py [REVISION]

The runs in digests.txt are made by the revision, HEAD by default, and by the working tree. Their digests, values,
statuses and warnings must be equal. Both are computed here, since the last bits of a result depend on the processor.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KEYS = ("status", "policy_digest", "value", "value_error", "optimality_gap", "control_error", "iterations", "warnings")


def result(code: Path, words: str) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", "fipde_cli", "run", *words.split(), "--json", "--no-plots"]
        command += ["--threads", "1", "--out", f"{folder}/run"]
        done = subprocess.run(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(code)}, capture_output=True)
    if not done.stdout:
        sys.exit(f"`fipde run {words}` failed in {code}:\n{done.stderr.decode()}")
    summary = json.loads(done.stdout)
    return {key: summary[key] for key in KEYS} | {"warnings": sorted(summary["warnings"])}


def main() -> None:
    runs = (ROOT / "benchmarks/digests.txt").read_text().splitlines()
    revision = sys.argv[1] if len(sys.argv) > 1 else "HEAD"
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, capture_output=True, check=True).stdout
    changed = 0
    with tempfile.TemporaryDirectory() as earlier, ThreadPoolExecutor(2) as pool:
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for words in runs:
            before, after = pool.map(result, (Path(earlier), ROOT), (words, words))
            print("same   " if before == after else "CHANGED", words, flush=True)
            for key in KEYS:
                if before[key] != after[key]:
                    print(f"    {key}: {before[key]} became {after[key]}")
            changed += before != after
    print(f"{changed} of {len(runs)} runs changed")
    sys.exit(changed > 0)


if __name__ == "__main__":
    main()
