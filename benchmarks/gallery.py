"""Regenerates docs/gallery.md and its pictures, by running each bundled experiment.

python benchmarks/gallery.py
"""

import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from fipde_cli.model.reading.catalog import bundled
from fipde_cli.report.tables import with_error

HERE = Path(__file__).parent.resolve()
DOCS = HERE.parent / "docs"
HEAD = """\
# Gallery

Each bundled experiment on its default settings, beside a value from another method. `python benchmarks/gallery.py`
regenerates this page.
"""


def section(row: dict[str, str]) -> str:
    name, words = row["model"], ["run", row["model"], *row["flags"].split()]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fipde_cli", *words, "--json", "--quiet", "--out", folder]
        summary = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        picture = Image.open(Path(folder) / f"{row['figure']}.png").convert("RGB")
    picture.save(DOCS / "gallery" / f"{name}.png", optimize=True)
    independent = f"{row['reference']}, by {row['source']}" if row["reference"] else row["source"]
    return f"""
## {name}

{summary["description"]}. The model is [`{name}.yaml`](../experiments/{name}.yaml).

| Command | Value | Independent value |
|---|---|---|
| `fipde {" ".join(words)}` | {with_error(summary["value"], summary["value_error"])} | {independent} |

![The {row["figure"]} of {name}](gallery/{name}.png)
"""


def main() -> None:
    rows = list(csv.DictReader((HERE / "gallery.csv").read_text().splitlines()))
    if missing := bundled().keys() - {row["model"] for row in rows}:
        sys.exit(f"gallery.csv has no row for {', '.join(sorted(missing))}")
    (DOCS / "gallery").mkdir(exist_ok=True)
    (DOCS / "gallery.md").write_text(HEAD + "".join(map(section, rows)))


if __name__ == "__main__":
    main()
