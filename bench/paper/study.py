"""What the figures share: problem sizes, and where output goes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.tables import markdown_table
from sr3gpu import problems


@dataclass(frozen=True)
class Study:
    quick: bool
    folder: Path

    @property
    def max_iter(self) -> int:
        return 24 if self.quick else 20_000

    def gravity(self, noise: float = 0.0) -> problems.Example:
        return problems.gravity(24 if self.quick else 512, noise=noise)

    def tomography(self, size: int = 128, noise: float = 0.0) -> problems.Example:
        return problems.tomography(*((8, 4) if self.quick else (size, 18)), noise=noise)

    def panels(self, rows: int, columns: int) -> tuple[Figure, Any]:
        figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
        return figure, figure.subplots(rows, columns)

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=20 if self.quick else 75)

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        text = markdown_table(header, rows)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
