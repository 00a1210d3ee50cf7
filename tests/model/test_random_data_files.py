"""Known series, written in random combinations of forms and read back."""

import random
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from fipde_cli import InputError
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.series import read_series

BERLIN = ZoneInfo("Europe/Berlin")
TIME_FORMS = {
    "time": ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M",
             "%y/%m/%d %H:%M", "%d%b%Y %H:%M:%S", "%Y%m%d%H%M", "%Y-%m-%d %H:%M %Z", "%a, %d %B %Y %H:%M"],
    "date|clock": ["%Y-%m-%d|%H:%M", "%d.%m.%Y|%H:%M:%S"],
    "date|hour|minute": ["%Y-%m-%d|%H|%M"],
}  # fmt: skip


def random_file(draw):
    """The text of a known series in a random combination of forms, its keys, and its hours and values."""
    step, count = draw.choice([0.25, 1, 1, 24]), draw.randint(30, 60)
    start = draw.choice([datetime(2024, 3, 30, 20), datetime(2024, 10, 26, 20), datetime(2023, draw.randint(1, 12), 9)])
    zone, header = draw.choice([UTC, BERLIN]), draw.choice(["time", *TIME_FORMS])
    moments = [(start.replace(tzinfo=UTC) + timedelta(hours=step * i)).astimezone(zone) for i in range(count + 1)]
    form = draw.choice(TIME_FORMS[header])
    times = [moment.strftime(form) for moment in moments]
    if header == "time" and " " in form and draw.random() < 0.3:
        times = [f"{begin} - {end}" for begin, end in zip(times, [*times[1:], ""])]
    decimals, delimiter, comma = draw.choice([0, 2, 3]), draw.choice(",;\t"), draw.random() < 0.5
    values = [round(draw.uniform(-500, 3000), decimals) for _ in range(count)]
    number = draw.choice(["{:.%df}", "{:,.%df}", "{:,.%df} €", "EUR {:.%df}"]) % decimals
    texts = [number.format(value).translate(str.maketrans(",.", ".,") if comma else {}) for value in values]
    rows = [[*time.split("|"), text] for time, text in zip(times, texts)][:: draw.choice([1, 1, -1])]
    table = [[*header.split("|"), "price"], *rows]
    if draw.random() < 0.3:
        table = [[row[-1], *row[:-1]] for row in table]
    if draw.random() < 0.3:
        table = [[str(i - 1) if i else "", *row] for i, row in enumerate(table)]
    if draw.random() < 0.3:
        table.insert(1, ["EUR/MWh" if label == "price" else "" for label in table[0]])
    table = (
        [["Day-ahead prices 2024"], []] * draw.randint(0, 1) + table + [["Source: an exchange"]] * draw.randint(0, 1)
    )
    text = "".join(delimiter.join(f'"{c}"' if delimiter in c else c for c in row) + "\n" for row in table)
    keys = {"column": draw.choice(["price", None]), "zone": None}
    # With no zone, local times that are a day apart show no change of the clock. They are then not the times meant.
    if zone is BERLIN and (step == 24 or draw.random() < 0.7):
        keys["zone"] = "Europe/Berlin"
    settled = {"decimal": "," if comma else ".", "zone": str(zone)}
    settled["dates"] = {"%d": "day-first", "%m": "month-first", "%y": "year-first"}.get(form[:2])
    return text, keys, settled, step * np.arange(count), values


def test_random_forms_give_the_known_series_or_a_refusal_that_a_key_settles():
    refused = 0
    for seed in range(400):
        text, keys, settled, places, values = random_file(random.Random(seed))
        Path("f.csv").write_text(text)
        try:
            found = read_series(Path("f.csv"), Form(unit="hour", **keys))
        except InputError as error:
            refused += 1
            assert any(f"`{key}: " in str(error) for key in settled), (seed, text[:300], error)
            found = read_series(Path("f.csv"), Form(unit="hour", **keys | settled))
        assert (found.places.tolist(), found.values.tolist()) == (places.tolist(), values), (seed, text[:300])
    assert refused < 160
