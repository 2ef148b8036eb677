"""The last step: a volume takes its name, with its pictures and report beside it."""

import json
from typing import Any

import numpy as np

from sr3gpu.tomo.pipeline.recipe import Recipe
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.volume.containers import VoxelSize
from sr3gpu.tomo.volume.outputs import Outputs
from sr3gpu.tomo.volume.store import Store

_MOST_CUT_ROWS = 1024
_PNG: dict[str, Any] = {"dpi": 100, "pil_kwargs": {"compress_level": 1}}  # noise packs no tighter


def publish(
    store: Store,
    outputs: Outputs,
    settings: Settings,
    recipe: Recipe,
    report: dict[str, Any],
    name: str,
) -> None:
    """The volume is moved last, so that it is never there without the rest."""
    from sr3gpu.tomo.volume import previews

    rows, done = [settings.bin * row for row in settings.slices], sorted(store.finished)
    for index in set(range(len(rows))) - set(done):
        store.write(index, np.full(recipe.domain.saved.shape[1:], np.nan))

    voxel = VoxelSize(*(report[name] for name in VoxelSize._fields))
    encoding = outputs.encoding.fitted_to(map(store.image, done))
    report["dtype"], report["window"] = encoding.dtype, encoding.window and list(encoding.window)
    report["clipped"] = encoding.clipped(map(store.image, done))
    store.remove_drafts()
    outputs.draft_volume(store, voxel, encoding)

    middle = min(done, key=lambda index: abs(index - len(rows) // 2))
    slices = {rows[index]: store.image(index) for index in (done[0], middle, done[-1])}
    step = -(-len(rows) // _MOST_CUT_ROWS)
    cut = np.array([store.middle_line(index) for index in range(0, len(rows), step)])
    weight = f"λ = {recipe.prior.lam:.3g}" if recipe.prior else "FBP"
    weight += ", across slices" * report["across_slices"]
    weight += ", sharp edges" * (report["edges"] == "sharp")
    title, worst = f"{name}: centre {report['center']:.2f}, {weight}", store.worst_fit()
    residual = worst and (rows[worst["index"]], worst["residual"])
    drafts = {outputs.preview: store.folder / "preview.png"}
    drafts[outputs.report] = store.folder / "report.json"
    previews.preview(title, slices, cut, residual or None).savefig(drafts[outputs.preview], **_PNG)
    drafts[outputs.report].write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    if recipe.trials.lams:
        drafts[outputs.curve] = store.folder / "curve.png"
        curve = previews.lam_curve(recipe.trials, report["lam"], str(settings.lam))
        curve.savefig(drafts[outputs.curve], **_PNG)

    # What an earlier run left must not pass for this one's.
    outputs.remove_volume()
    outputs.curve.unlink(missing_ok=True)
    for path, draft in drafts.items():
        draft.replace(path)
    outputs.install_volume(store, voxel, encoding)
