"""Each release's own examples and stored folders, against the present code.

    python .ci/released.py SCRATCH [RELEASE...]

The examples in a release's manual are its commands and Python calls. They are run by that release, whose folders the
present code must then open, and they are run again by the present code.
"""

import json
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

RELEASES = ("10f760d", "a419c3a")
PAGES = ("tutorial", "python", "models", "commands", "clusters")
ROOT = Path(__file__).resolve().parent.parent


def run(code: Path, folder: Path, *words: object) -> None:
    """With the package in `code`, which goes before the installed one."""
    command = ["env", f"PYTHONPATH={code}", sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{shlex.join(command)} in {folder} ended with {done.returncode}:\n{done.stderr}")


def follow(page: Path, code: Path, folder: Path) -> None:
    folder.mkdir(parents=True)
    for language, name, text in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if name:
            (folder / name).write_text(text)
        elif language == "python":
            run(code, folder, "-c", text)
        else:
            for line in text.splitlines():
                run(code, folder, "-m", "fipde_cli", *shlex.split(line)[1:])


def open_all(folder: Path) -> int:
    runs = [path.parent for path in folder.rglob("summary.json")]
    check = "import sys, fipde_cli; [fipde_cli.load_run(run).simulate(2) for run in sys.argv[1:]]"
    run(ROOT, folder, "-c", check, *runs)
    for path in runs[:1]:
        run(ROOT, folder, "-m", "fipde_cli", "evaluate", path)
        run(ROOT, folder, "-m", "fipde_cli", "report", path)
    for path in folder.rglob("study.json"):
        if json.loads(path.read_text())["kind"] != "sweep":
            run(ROOT, folder, "-m", "fipde_cli", "report", path.parent)
        elif (path.parent / "points").exists():
            run(ROOT, folder, "-m", "fipde_cli", "collect", path.parent)
    return len(runs)


def replay(commit: str) -> None:
    scratch = Path(sys.argv[1]).resolve() / commit
    (old := scratch / "code").mkdir(parents=True)
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
    for page in PAGES:
        follow(old / "docs" / f"{page}.md", old, scratch / "stored" / page)
        count = open_all(scratch / "stored" / page)
        follow(old / "docs" / f"{page}.md", ROOT, scratch / "present" / page)
        print(f"{commit}, {page}: the examples run, and {count} stored runs open", flush=True)


def main() -> None:
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(replay, sys.argv[2:] or RELEASES))


if __name__ == "__main__":
    main()
