"""The two ways in which a scan's work divides."""

from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline.partitions.base import Partition
from sr3gpu.tomo.pipeline.partitions.cone import VISIBLE_BLUR, Cone, fan_blur_rows
from sr3gpu.tomo.pipeline.partitions.rows import Rows
from sr3gpu.tomo.pipeline.recipe import Known
from sr3gpu.tomo.pipeline.settings import Settings

PARTITIONS: dict[str, type[Partition]] = {kind.kind: kind for kind in (Rows, Cone)}


def partition_for(scan: Scan, settings: Settings, known: Known) -> type[Partition]:
    scan.orbit.check(settings.overruled_geometry())
    if "partition" in known:
        return PARTITIONS[known["partition"]]
    is_needed = fan_blur_rows(scan, range(scan.shape[1])) > VISIBLE_BLUR
    return Cone if settings.cone == "on" or (settings.cone == "auto" and is_needed) else Rows
