"""A stored control among finitely many agents, against their number."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fipde_cli.files import digest, file_name, write_csv, write_json
from fipde_cli.kernels import threads
from fipde_cli.model.language.source import Source
from fipde_cli.report.publish import draw_study
from fipde_cli.report.tables import Table
from fipde_cli.solving.evaluation import among_agents
from fipde_cli.store.layout import STUDY, claim_study, study_folder
from fipde_cli.store.run import Run
from fipde_cli.studies.single import Listener, Manner
from fipde_cli.studies.study import study_record


def agents_study(
    run: Run,
    source: Source,
    settings: Mapping[str, Any],
    counts: Sequence[int],
    limit: Mapping[str, Any],
    out: Path | None,
    manner: Manner,
    listener: Listener,
) -> dict[str, Any]:
    """Write the table and its figure, and return what `evaluate` adds to its result. `limit` is that result."""
    model, rows, warnings = source.definition, [], []
    sizes = {name: settings[name] for name in ("seed", "time_steps")}
    configuration = digest(repr(["agents", model.identity(), run.summary["policy_digest"], list(counts), sizes]))
    folder = study_folder(out or Path("results") / file_name(model.name) / f"agents-{configuration[:8]}")
    with folder.locked():
        claim_study(folder, [configuration], manner.force)
        with threads.using(manner.threads):
            for count in counts:
                listener.stage(f"Simulating populations of {count}")
                found = among_agents(model, run.control(), settings, count)
                rows.append([count, found.value, found.value_error, found.deviation_gain])
                warnings += found.warnings
        width = 4 if model.game else 3
        table = Table(("n", "value", "value_error", "deviation_gain")[:width], [row[:width] for row in rows])
        note = "The mean over N agents who all use the control, and whose law is their own."
        if model.game and rows[0][3] is None:
            note += " What one gains by deviating is known only for a linear-quadratic game with constant noise."
        record = study_record("agents", source, configuration) | {
            "note": note,
            "limit": limit["value"],
            "limit_error": limit["value_error"],
            "warnings": list(dict.fromkeys(warnings)),
        }
        with folder.replacement() as staging:
            write_csv(staging / "agents.csv", table.header, table.rows)
            if manner.plots:
                draw_study(record, folder.path, staging)
            write_json(staging / STUDY, record)
    return {"agents": table.records(), "folder": str(folder.path), "note": note, "warnings": record["warnings"]}
