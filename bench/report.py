"""Turns pytest-benchmark's JSON into a scaling report: ``python -m bench.report RESULTS.json``."""

import json
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bench.tables import markdown_table

Row = dict[str, Any]


def main(results: Path) -> None:
    data, studies = json.loads(results.read_text(encoding="utf-8")), defaultdict(list)
    for entry in data["benchmarks"]:
        studies[entry["group"]].append({"seconds": entry["stats"]["median"]} | entry["extra_info"])
    memory, start_up = studies.pop("memory", []), studies.pop("start-up", [])
    volumes, pictures = studies.pop("volume", []), studies.pop("pictures", [])
    tables = {name: studies.pop(name) for name in list(studies) if "cells" in studies[name][0]}
    scaling = {name: rows for name, rows in studies.items() if "size" in rows[0]}
    comparisons = [_comparison(name, rows) for name, rows in studies.items() if name not in scaling]
    sections = ["# Scaling report", _hardware(data["machine_info"])]
    # A run of only some of the benchmarks has only some of the sections.
    if comparisons:
        sections += ["## Beside the peers", *comparisons]
    if pictures:
        sections += ["## The automatic λ", _pictures(pictures)]
    if tables:
        sections += ["## Measured scans", *(_cells(name, rows) for name, rows in tables.items())]
    if scaling:
        sections += ["## Scaling", *_scaling(scaling, results.with_name("scaling.png"))]
    if volumes:
        sections += ["## Volumes", _volumes(volumes)]
    if memory:
        lines = [[row["who"], row["peak"]] for row in memory]
        sections += ["## Memory", markdown_table(["Whole process", "Peak GiB"], lines)]
    if start_up:
        lines = [[row["who"], row["seconds"]] for row in start_up]
        sections += ["## Start-up", markdown_table(["Start-up", "Seconds"], lines)]
    report = results.with_name("report.md")
    report.write_text("\n\n".join(section.strip() for section in sections) + "\n", encoding="utf-8")
    print(f"Wrote {report}")


def _hardware(machine: dict[str, Any]) -> str:
    cpu = machine["cpu"]
    vectors = next(
        (name for name in ("avx512f", "avx2") if name in cpu.get("flags", [])), "no AVX2"
    )
    return (
        f"{cpu.get('brand_raw', machine['machine'])}, {cpu['count']} cores, {vectors}; "
        f"{machine['system']}, Python {machine['python_version']}; {machine['gpu']}. "
        "Times are warm medians."
    )


def _comparison(name: str, rows: list[Row]) -> str:
    rows = sorted(rows, key=lambda row: not row["who"].startswith("sr3gpu"))
    lines = [
        [
            row["who"],
            _where(row),
            row["seconds"],
            row["seconds"] / rows[0]["seconds"],
            row.get("note", ""),
        ]
        for row in rows
    ]
    return f"**{name}**\n\n" + markdown_table(["", "On", "Seconds", "Ratio", ""], lines)


def _pictures(rows: list[Row]) -> str:
    """The image error of each object in each scan, and how far that is above a sweep's best."""
    cells: dict[str, dict[str, str]] = defaultdict(dict)
    for row in rows:
        excess = max(row["error"] / row["best"] - 1, 0)
        cells[row["scan"]][row["who"]] = f"{row['error']:.3f} (+{excess:.0%})"
    objects = list(dict.fromkeys(row["who"] for row in rows))
    lines = [[scan, *(found.get(name, "") for name in objects)] for scan, found in cells.items()]
    return markdown_table(["Scan", *objects], lines)


def _cells(name: str, rows: list[Row]) -> str:
    """A table whose benchmarks name their own columns, and whose times are of no interest."""
    lines = [[row["who"], *row["cells"].values()] for row in rows]
    return markdown_table([name, *rows[0]["cells"]], lines)


def _volumes(rows: list[Row]) -> str:
    return markdown_table(
        ["Run", "Slices", "Seconds", "Slices a second", "Peak GiB of the main process"],
        [
            [r["who"], r["slices"], r["seconds"], r["slices"] / r["seconds"], r["peak"]]
            for r in rows
        ],
    )


def _where(row: Row) -> str:
    return (
        "CUDA"
        if row["device"] == "cuda"
        else f"{row['threads']} thread{'s' * (row['threads'] > 1)}"
    )


def _scaling(studies: dict[str, list[Row]], picture: Path) -> list[str]:
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = dict(zip(["size", "views"], figure.subplots(1, 2), strict=True))
    tables: dict[str, dict[str, dict[int, float]]] = {"size": {}, "views": {}}
    variants = []
    for name, rows in studies.items():
        for device in sorted({row["device"] for row in rows}):
            own = [row for row in rows if row["device"] == device]
            label = name if device == "cpu" else f"{name}, CUDA"
            usual = [row for row in own if all(row[k] == own[0][k] for k in ("dtype", "threads"))]
            by_size = {
                row["size"]: row["seconds"] for row in usual if row["views"] == own[0]["views"]
            }
            tables["size"][label] = by_size
            if others := [row for row in usual if row["views"] != own[0]["views"]]:
                tables["views"][label] = {
                    row["views"]: row["seconds"]
                    for row in usual
                    if row["size"] == others[0]["size"]
                }
            variants += [
                [
                    label,
                    f"{row['size']}²",
                    row["dtype"],
                    _where(row),
                    row["seconds"] / by_size[row["size"]],
                ]
                for row in own
                if row not in usual
            ]

    sections = []
    for axis, series in tables.items():
        values = sorted({value for times in series.values() for value in times})
        lines = []
        for label, times in series.items():
            x, seconds = np.array(sorted(times.items())).T
            panels[axis].loglog(x, seconds, "o-", label=label)
            exponent = np.polyfit(np.log(x**2 if axis == "size" else x), np.log(seconds), 1)[0]
            lines.append(
                [label, *(1e3 * times[v] if v in times else "" for v in values), f"{exponent:.2f}"]
            )
        panels[axis].set(xlabel=axis, ylabel="seconds", xticks=values, xticklabels=values)
        panels[axis].tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        panels[axis].legend(fontsize=7, loc="lower right", ncols=2)
        last = f"Exponent in {'pixels' if axis == 'size' else 'views'}"
        sections.append(markdown_table([f"Milliseconds by {axis}", *map(str, values), last], lines))
    figure.savefig(picture, dpi=80)
    header = ["Variant", "Size", "dtype", "On", "Time, against float32 on all threads"]
    return [
        f"![Time against size and views]({picture.name})",
        *sections,
        markdown_table(header, variants),
    ]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
