"""The present code beside earlier releases, on the same libraries, and on one core beside two."""

import argparse
import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measuring import HERE, Row, against, fastest, fipde, in_turn, measure

RELEASE_1_0, RELEASE_1_1 = "10f760d", "a419c3a"
PROBLEMS = HERE.parent / "tests/problems"
_IN_FOLDERS = {"pendulum": "textbook", "heston": "textbook", "transport": "crowds", "rotated-convex": "many-states"}
_BATTERY = """\
horizon: 24
data: {price: {file: prices.csv, steps: true}}
states: {charge: {drift: buy}}
controls: {buy: {bounds: [-1, 1]}}
initial: {charge: 10}
reward: {running: -price(t)*buy - 5*buy^2, terminal: -10*(charge - 10)^2}
"""


@contextmanager
def installed(commit: str) -> Iterator[Path]:
    """Yield a folder with that release's package. Both it and the present one are byte-compiled, as by an install."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=HERE.parent, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for code in (Path(folder), HERE.parent):
            compileall.compile_dir(code / "fipde_cli", quiet=1)
        yield Path(folder)


def _run(name: str) -> str:
    return f"run {PROBLEMS / _IN_FOLDERS[name] / name}.yaml" if name in _IN_FOLDERS else f"run {name}"


def _both(old: Path, repeats: int, words: str, cache: str | None = None) -> list[float]:
    return list(map(fastest, in_turn(repeats, *(fipde(words, cache=cache, code=code) for code in (old, None)))))


def release(options: argparse.Namespace) -> Iterator[Row]:
    """Against release 1.0, on the same libraries."""
    with installed(RELEASE_1_0) as folder:
        for words, plots, cache, target in (
            ("liquidation --k2 1", True, None, 1.3),
            ("liquidation --k2 1", True, "cold", 1),
            ("cs2d --beta 10", False, None, 2),
            ("cs6d --gamma2 0.3", False, None, 1.5),
            ("cs6d --beta 1", False, None, 1.5),
            ("log-target --d 30", False, None, 3),
        ):
            old, new = in_turn(options.repeats, *(fipde(f"run {words}", plots, cache, code) for code in (folder, None)))
            label = f"1.0 / now, {words}{', with figures' * plots}{', cold' * bool(cache)}"
            yield against(label, fastest(old), fastest(new), f">= {target}")
        model, text, edits = folder / "edited.yaml", (HERE.parent / "experiments/tracking.yaml").read_text(), []
        for weight in range(3, 3 + options.repeats):
            model.write_text(text.replace("x^2 / 2", f"x^2 / {weight}.1"))
            edits.append(in_turn(1, *[fipde(f"run {model}")] * 2))
        yield against(
            "a run after a formula is edited / warm", *(min(fastest(e[i]) for e in edits) for i in (0, 1)), "<= 1.3"
        )


def short_runs(options: argparse.Namespace) -> Iterator[Row]:
    targets = {"liquidation --k2 1": 1, "cs2d --beta 10": 1.5, "cs6d --beta 1": 2, "pendulum": 2.5, "evacuation": 2.5}
    with installed(RELEASE_1_1) as old:
        for name, target in targets.items():
            yield against(f"1.1 / now, {name}", *_both(old, options.repeats, _run(name)), f">= {target}")


def long_runs(options: argparse.Namespace) -> Iterator[Row]:
    """Each runs once, after smaller runs have filled the caches."""
    with installed(RELEASE_1_1) as old:
        for name in ("transport", "heston"):
            _both(old, 1, f"{_run(name)} --nodes 16 --time-steps 16")
            yield against(f"1.1 / now, {name}", *_both(old, 1, _run(name)), ">= 2.5")
        _both(old, 1, f"run {PROBLEMS}/many-states/trap.yaml")
        times = {model.stem: _both(old, 1, f"run {model}") for model in sorted(PROBLEMS.glob("many-states/*.yaml"))}
        yield from (against(f"1.1 / now, {name}", *seconds, "") for name, seconds in times.items())
        yield against(f"1.1 / now, all {len(times)} in many-states", *map(sum, zip(*times.values())), ">= 3")


def cold(options: argparse.Namespace) -> Iterator[Row]:
    with installed(RELEASE_1_1) as old:
        for name in ("liquidation", "vaccination", "aversion"):
            yield against(f"1.1 / now, {name}, cold", *_both(old, options.repeats, _run(name), "cold"), ">= 1")


def sizes(options: argparse.Namespace) -> Iterator[Row]:
    large = fipde("run log-target --d 100")()
    yield "peak MB of run log-target --d 100", f"{large.seconds:.3g} s", large.megabytes, "<= 1000"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "battery.yaml").write_text(_BATTERY)
        prices = (f"{hour},{30 + hour * 7919 % 23}" for hour in range(24))
        Path(folder, "prices.csv").write_text("\n".join(["hour,price", *prices]))
        fipde(f"run {folder}/battery.yaml --out {folder}/run", plots=True)()
        stored = sum(path.stat().st_size for path in Path(folder, "run").iterdir()) / 2**20
    yield "MB in the run folder of a battery under hourly prices", "", stored, "<= 2"


def cores(options: argparse.Namespace) -> Iterator[Row]:
    targets = dict.fromkeys(("cs6d --beta 1", "evacuation", "pendulum", "rotated-convex"), 1.5)
    for name, target in (targets | {"liquidation --k2 1": 1, "cs2d --beta 10": 1.3}).items():
        one, two = map(fastest, in_turn(options.repeats, *(fipde(f"{_run(name)} --threads {n}") for n in (1, 2))))
        yield against(f"one core / two, {name}", one, two, f">= {target}")
        found = measure(sys.executable, HERE / "serial_share.py", *_run(name).split()).printed
        yield f"the serial share of {name}", f"eight cores could give {found['gain']:.2g}", found["serial"], ""
