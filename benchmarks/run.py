"""Every speed and memory target, as ratios within one run.

    python benchmarks/run.py [GROUP...] [--RIVAL PYTHON]... [--repeats N]

The rivals are optional: give `torch`, `mfgsolver`, `casadi`, `reachability` or `quantlib` the interpreter of an
environment that has it. Contenders run in turn, and the best of the repeats counts, since other load on the machine
only ever adds time.
"""

import argparse
import csv
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from measuring import HERE, Measured, Row, against, baseline, fastest, fipde, in_turn, measure, per_iteration
from releases import cold, cores, long_runs, release, short_runs, sizes


def iterations(options: argparse.Namespace) -> Iterator[Row]:
    for model, rival, target in (
        ("liquidation", "liquidation 0", 20),
        ("cs2d", "cs2d 0", 20),
        ("cs2d --beta 10", "cs2d 0", 6),
    ):
        theirs, ours = in_turn(
            options.repeats, baseline(f"{rival} 6"), fipde(f"run {model} --preset paper --iterations 60")
        )
        yield against(
            f"baseline / fipde, an iteration of {model}", per_iteration(theirs), per_iteration(ours), f">= {target}"
        )


def processes(options: argparse.Namespace) -> Iterator[Row]:
    command = "run liquidation --k2 1"
    theirs, warm, cold = in_turn(
        options.repeats, baseline("liquidation 1 20"), fipde(command), fipde(command, cache="cold")
    )
    twenty = 20 * per_iteration(theirs)
    yield against(f"20 baseline iterations / {command}", twenty, fastest(warm), ">= 4")
    yield against("the same with a cold cache / 20 baseline iterations", fastest(cold), twenty, "<= 3")
    for words in (command, "run cs2d", "run cs2d --beta 10"):
        fipde(words)()
        compiling = f"{fipde(words, plots=True, cache='cold')().megabytes:.0f} MB with a cold cache"
        yield f"peak MB of {words}, with figures", compiling, fipde(words, plots=True)().megabytes, "<= 400"


def crowds(options: argparse.Namespace) -> Iterator[Row]:
    plaza = HERE.parent / "tests/problems/crowds/plaza.yaml"
    cases = {"plaza --game": (f"run {plaza} --game", 3), "evacuation": ("run evacuation", 8)}
    theirs, *ours = in_turn(
        options.repeats, baseline("liquidation 1 20"), *(fipde(words) for words, _ in cases.values())
    )
    for (label, (_, target)), results in zip(cases.items(), ours):
        yield against(f"{label} / 20 baseline iterations", fastest(results), 20 * per_iteration(theirs), f"<= {target}")
    yield "peak MB of evacuation", "", ours[-1][-1].megabytes, ""
    if options.mfgsolver:
        rival = partial(measure, options.mfgsolver, HERE / "rivals/mfgsolver_aversion.py")
        theirs, own = in_turn(options.repeats, rival, fipde("run aversion --game"))
        errors = ", ".join(f"{abs(results[0].printed['value'] / 0.79257 - 1):.3%}" for results in (theirs, own))
        yield against(f"mfgsolver / fipde on aversion --game (errors {errors})", fastest(theirs), fastest(own), ">= 10")


def _problems(
    options: argparse.Namespace,
    folder: str,
    median: int,
    slowest: int,
    megabytes: int,
    group: str | None = None,
    **own: float,
) -> Iterator[Row]:
    """The problems of one folder of the tests, in units of 20 baseline iterations. Some have targets of their `own`."""
    place, runs = HERE.parent / "tests/problems" / folder, {}
    unit = 20 * per_iteration(in_turn(options.repeats, baseline("liquidation 1 20"))[0])
    for row in csv.DictReader((place / "answers.csv").read_text().splitlines()):
        model, changed = next(place.glob(f"{row['model']}.yaml"), row["model"]), row.get("parameters")
        flags = f"--set {changed}" if changed else row.get("flags", "")
        if row.get("group") == group:
            runs[f"{row['model']} {changed or flags}".strip()] = fipde(f"run {model} {flags}")()
    slow, large = (max(runs, key=lambda name: getattr(runs[name], what)) for what in ("seconds", "megabytes"))
    middle = statistics.median(run.seconds for run in runs.values())
    yield against(
        f"the median of {len(runs)} in {group or folder} / 20 baseline iterations", middle, unit, f"<= {median}"
    )
    yield against(f"the slowest of them, {slow}", runs[slow].seconds, unit, f"<= {slowest}")
    yield "peak MB of any of them", large, runs[large].megabytes, f"<= {megabytes}"
    for name, target in ((name.replace("_", "-"), target) for name, target in own.items()):
        yield against(f"{name} / 20 baseline iterations", runs[name].seconds, unit, f"<= {target}")


def constraints(options: argparse.Namespace) -> Iterator[Row]:
    yield from _problems(options, "extended", 2, 12, 2000, "constraints")


def stationary(options: argparse.Namespace) -> Iterator[Row]:
    yield from _problems(options, "extended", 1, 6, 1000, "long-run", ramsey=0.4, shallow_lake=0.4, circle_game=0.4)


_AIYAGARI_AGAIN = """
import json, time, fipde_cli
model = fipde_cli.load_model("aiyagari")
fipde_cli.solve(model)
start = time.perf_counter()
solution = fipde_cli.solve(model)
print(json.dumps({"seconds": time.perf_counter() - start, "error": float(solution.observe("r", 0)) - 0.0465971}))
"""


def jumps(options: argparse.Namespace) -> Iterator[Row]:
    yield from _problems(options, "extended", 1, 6, 1000, "jumps", aiyagari_transition=3)
    rival = partial(measure, sys.executable, HERE / "rivals/aiyagari_upwind.py", 16000)
    again = partial(measure, sys.executable, "-c", _AIYAGARI_AGAIN)
    theirs, ours, repeated = in_turn(options.repeats, rival, fipde("run aiyagari"), again)
    errors = ", ".join(f"{abs(results[0].printed['error']):.0e}" for results in (theirs, repeated))
    yield against(
        f"upwind on 16,000 nodes / run aiyagari (errors in r {errors})", fastest(theirs), fastest(ours), ">= 1"
    )
    first, second = (min(result.printed["seconds"] for result in results) for results in (theirs, repeated))
    yield against("the same for a repeated solve from Python", first, second, ">= 10")
    with tempfile.TemporaryDirectory() as folder:
        text = (HERE.parent / "tests/problems/extended/queue.yaml").read_text()
        for count in (9_999, 99_999):
            Path(folder, f"{count}.yaml").write_text(text.replace("[0, 40]", f"[0, {count}]"))
        few, many = (fipde(f"run {folder}/{count}.yaml")() for count in (9_999, 99_999))
    yield against("a queue with ten times the values: time", many.seconds, few.seconds, "<= 12")
    yield (
        "the same: memory",
        f"{many.megabytes:.0f} MB / {few.megabytes:.0f} MB",
        many.megabytes / few.megabytes,
        "<= 12",
    )


def textbook(options: argparse.Namespace) -> Iterator[Row]:
    yield from _problems(options, "textbook", 1, 5, 1000)


def networks(options: argparse.Namespace) -> Iterator[Row]:
    yield from _problems(options, "many-states", 5, 30, 2000)
    theirs, ours = in_turn(1, baseline("liquidation 1 20"), fipde("run log-target --d 100", cache="cold"))
    yield against(
        "log-target --d 100, cold / 20 baseline iterations", fastest(ours), 20 * per_iteration(theirs), "<= 15"
    )


def rivals(options: argparse.Namespace) -> Iterator[Row]:
    if options.mfgsolver:
        rival = partial(measure, options.mfgsolver, HERE / "rivals/mfgsolver_tracking.py")
        theirs, ours = in_turn(options.repeats, rival, fipde("run tracking --accuracy 1e-3"))
        errors = ", ".join(f"{results[0].printed['control_error']:.2%}" for results in (theirs, ours))
        yield against(f"mfgsolver / fipde on tracking (errors {errors})", fastest(theirs), fastest(ours), ">= 15")
    if options.torch:
        cases = {"--base none": 5, "--gamma2 0.3": 1, "--beta 1": 1}
        rival = partial(measure, options.torch, HERE / "rivals/torch_flock.py")
        theirs, *ours = in_turn(options.repeats, rival, *(fipde(f"run cs6d {flags}") for flags in cases))
        for (flags, target), results in zip(cases.items(), ours):
            yield against(f"PyTorch on cs6d / run cs6d {flags}", fastest(theirs), fastest(results), f">= {target}")
    if options.casadi:
        rival, pole = HERE / "rivals/casadi_cart_pole.py", HERE.parent / "tests/problems/many-states/cart-pole.yaml"
        theirs, ours = in_turn(options.repeats, partial(measure, options.casadi, rival), fipde(f"run {pole}"))
        best = min(theirs, key=lambda result: result.seconds)
        each, once = best.printed["solving"] / best.printed["starts"], best.seconds - best.printed["solving"]
        values = f"values {best.printed['value']:.4f}, {ours[0].printed['value']:.4f}"
        times = f"({fastest(ours):.3g} s - {once:.2g} s) / {1000 * each:.2g} ms"
        label = f"starts of cart-pole from which one feedback is cheaper than IPOPT ({values})"
        yield label, times, (fastest(ours) - once) / each, ""
    fipde("run cs6d --d 10 --gamma2 0.1 --iterations 0")()
    large = fipde("run cs6d --d 10 --gamma2 0.1")()
    yield "peak MB of run cs6d --d 10 --gamma2 0.1", f"{large.seconds:.3g} s", large.megabytes, "<= 2000"


def specialists(options: argparse.Namespace) -> Iterator[Row]:
    """Tools that are made for one kind of problem. Both sides count the solve alone, and not their imports."""
    dubins = HERE / "rivals/dubins.yaml"
    for python, script, name, words, exact, target in (
        (options.reachability, "reachability_dubins", "hj-reachability", f"run {dubins}", 3.56914, ">= 2"),
        (options.quantlib, "quantlib_put", "QuantLib", "run american-put", 4.486674, ""),
    ):
        if python:
            ours = in_turn(1 + options.repeats, fipde(words))[0]
            error = abs(ours[0].printed["value"] / exact - 1)
            theirs = in_turn(options.repeats, partial(measure, python, HERE / f"rivals/{script}.py", exact, error))[0]
            errors = f"errors {abs(theirs[0].printed['value'] / exact - 1):.1e}, {error:.1e}"
            seconds = min(result.printed["seconds"] for result in theirs)
            yield against(f"{name} / fipde on {Path(words[4:]).stem} ({errors})", seconds, _solving(ours), target)


def _tenfold(
    repeats: int, what: str, usual: str, sizes: dict[str, str], seconds: Callable[[list[Measured]], float]
) -> Iterator[Row]:
    small, *large = in_turn(repeats, fipde(usual), *(fipde(f"{usual} {flags}") for flags in sizes.values()))
    for name, results in zip(sizes, large):
        label, memory = f"{what}, ten times the {name}", (results[-1].megabytes, small[-1].megabytes)
        yield against(f"{label}: time", seconds(results), seconds(small), "<= 12")
        yield f"{label}: memory", "{:.0f} MB / {:.0f} MB".format(*memory), memory[0] / memory[1], "<= 12"


def _solving(results: list[Measured]) -> float:
    return min(result.printed["seconds"]["solve"] for result in results)


def scaling(options: argparse.Namespace) -> Iterator[Row]:
    usual, problems = "run cs2d --beta 10 --preset paper --iterations 8", HERE.parent / "tests/problems"
    sizes = {"particles": "--particles 100000", "nodes": "--nodes 161", "time steps": "--time-steps 500"}
    yield from _tenfold(options.repeats, "an iteration of FIPDE", usual, sizes, per_iteration)
    sizes = {"nodes": "--nodes 202", "time steps": "--time-steps 480"}
    for what, model in (("the best response", "textbook/van-der-pol.yaml"), ("the density", "crowds/plaza.yaml")):
        usual = f"run {problems / model} --nodes 64 --time-steps 48"
        yield from _tenfold(options.repeats, what, usual, sizes, _solving)


def threads(options: argparse.Namespace) -> Iterator[Row]:
    words = "run cs2d --beta 10 --nodes 801 --particles 400000 --time-steps 24 --iterations 5 --threads"
    one, two = in_turn(options.repeats, fipde(f"{words} 1"), fipde(f"{words} 2"))
    yield against("one thread / two, an iteration on 801 x 801 nodes", per_iteration(one), per_iteration(two), ">= 1.7")
    words = "run liquidation --nodes 401 --particles 200000 --time-steps 32 --iterations 5 --threads"
    one, two = in_turn(options.repeats, fipde(f"{words} 1"), fipde(f"{words} 2"))
    yield against("the same for liquidation on 401 x 401 nodes", per_iteration(one), per_iteration(two), "")


def studies(options: argparse.Namespace) -> Iterator[Row]:
    commands = ("run liquidation", "compare --method emreg", "robustness --q0-range")
    run, compare, robustness = map(fastest, in_turn(options.repeats, *(fipde(words, plots=True) for words in commands)))
    yield against("compare / run liquidation", compare, run, "<= 3")
    yield against("robustness / run liquidation", robustness, run, "<= 10")


def sweeps(options: argparse.Namespace) -> Iterator[Row]:
    words = "sweep liquidation --grid k2=0:1:80"
    one, two = in_turn(options.repeats, fipde(f"{words} --jobs 1 --threads 1"), fipde(f"{words} --jobs 2"))
    yield against("one single-threaded job / two jobs, 80 points", fastest(one), fastest(two), ">= 1.7")
    quick = "sweep tracking --iterations 1 --nodes 9 --time-steps 4 --particles 64 --grid seed=1:{0}:{0}"
    few, many = (fipde(quick.format(count))().megabytes for count in (100, 1000))
    yield "memory of 1000 points / 100 points", f"{many:.0f} MB / {few:.0f} MB", many / few, "<= 1.1"


_READING = """
import datetime, json, pathlib, sys, time, zoneinfo
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.series import read_series
start, zone = datetime.datetime(2023, 12, 31, 23, tzinfo=datetime.UTC), zoneinfo.ZoneInfo("Europe/Berlin")
steps = (start + datetime.timedelta(minutes=15 * i) for i in range(int(sys.argv[1]) + 1))
times = [f"{moment.astimezone(zone):%d.%m.%Y %H:%M}" for moment in steps]
rows = (f'"{a} - {b}";"{i * 7919 % 20011},{i % 97:02d}";"EUR"' for i, (a, b) in enumerate(zip(times, times[1:])))
pathlib.Path("year.csv").write_text("\\n".join(["MTU;price;currency", *rows]))
began = time.perf_counter()
read_series(pathlib.Path("year.csv"), Form(unit="hour", zone="Europe/Berlin"))
print(json.dumps({"seconds": time.perf_counter() - began}))
"""


def files(options: argparse.Namespace) -> Iterator[Row]:
    """An exchange's export, with ranges of local times and decimal commas."""
    readers = (partial(measure, sys.executable, "-c", _READING, rows) for rows in (35_136, 351_360))
    year, decade = (min(r.printed["seconds"] for r in results) for results in in_turn(options.repeats, *readers))
    yield "seconds to read a year of quarter-hours", "", year, "<= 1"
    yield against("ten times the rows", decade, year, "<= 12")


def kernels(options: argparse.Namespace) -> Iterator[Row]:
    yield from measure(sys.executable, HERE / "kernels.py").printed


_SPEED = (
    iterations,
    processes,
    release,
    short_runs,
    long_runs,
    cold,
    sizes,
    cores,
    crowds,
    textbook,
    networks,
    rivals,
    specialists,
    studies,
)
GROUPS = {
    group.__name__: group
    for group in (*_SPEED, constraints, stationary, jumps, files, scaling, threads, sweeps, kernels)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; by default all")
    for rival in ("torch", "mfgsolver", "casadi", "reachability", "quantlib"):
        parser.add_argument(
            f"--{rival}", metavar="PYTHON", type=lambda name: Path(shutil.which(name) or name).absolute()
        )
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.groups) - GROUPS.keys():
        parser.error(f"there is no group {unknown.pop()}")
    print("| Measure | Figures | Result | Target |\n|---|---|---|---|")
    for name in options.groups or GROUPS:
        for label, figures, ratio, target in GROUPS[name](options):
            missed = target and (ratio < float(target[3:]) if target[0] == ">" else ratio > float(target[3:]))
            print(f"| {label} | {figures} | {ratio:.3g} | {target}{', MISSED' if missed else ''} |", flush=True)


if __name__ == "__main__":
    main()
