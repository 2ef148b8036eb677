"""One run over a volume: start or resume it, store its slices, and publish it."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from sr3gpu._records import to_json
from sr3gpu.backends.devices import release_gpu_memory, reserve
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline import resources
from sr3gpu.tomo.pipeline.executor import Executor, Slice
from sr3gpu.tomo.pipeline.partitions import PARTITIONS, Partition
from sr3gpu.tomo.pipeline.recipe import Recipe
from sr3gpu.tomo.pipeline.schedule import Schedule
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.pipeline.survey import survey
from sr3gpu.tomo.volume import cluster, migration, reporting
from sr3gpu.tomo.volume.containers import VoxelSize
from sr3gpu.tomo.volume.like import Like
from sr3gpu.tomo.volume.outputs import Outputs
from sr3gpu.tomo.volume.publishing import publish
from sr3gpu.tomo.volume.store import Store


class IncompleteVolume(RuntimeError):
    """A run ended with some slices missing. Those that were finished are kept."""


@dataclass
class Job:
    scan: Scan
    settings: Settings
    like: Like
    provenance: dict[str, Any]
    outputs: Outputs
    device: str
    say: Callable[[str], None]
    progress: bool
    memory: float | None = None  # a cap, in GiB

    def __post_init__(self) -> None:
        self._started, self._store = time.perf_counter(), Store(self.outputs.partial)
        settings = self.settings.stored()
        self._identity: dict[str, Any] = {"input": self.scan.fingerprint(), "settings": settings}
        self._failures: dict[int, str] = {}
        self._began = False

    def open(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """Make every check that needs no pixels. Returns the report if there is nothing to do."""
        store, outputs = self._store, self.outputs
        report = outputs.earlier_report() if resume else {}
        if report and not report["complete"] and store.awaits_retry():
            self._check_unchanged(report)
            outputs.volume.replace(store.volume)
        if resume and store.exists():
            store.reopen()
            self._check_unchanged(store.job)
            is_ours = bool(report) or store.job["overwrite"] or not outputs.exists()
            outputs.check(self.scan.files, replace=overwrite or is_ours)
            store.recover()
            count = len(self.settings.slices)
            self.say(f"Resuming, with {len(store.finished)} of {count} slices done.")
        elif report.get("complete") and not overwrite:
            self._check_unchanged(report)
            self._check_encoding(report)
            size = report.get("size", self.settings.size)
            if not outputs.is_whole(len(self.settings.slices) * size**2):
                raise ValueError(
                    f"{outputs.volume} is truncated: make it again, with `overwrite=True`"
                )
            store.remove()
            self.say(f"{outputs.volume} is already complete.")
            return report
        elif store.exists() and not overwrite:
            raise ValueError(
                f"{store.folder} holds an unfinished run: add `resume=True`, or "
                "`overwrite=True` to drop it"
            )
        else:
            outputs.check(self.scan.files, replace=overwrite)
        self._overwrite = overwrite
        size = self.settings.size
        resources.check_memory(self.scan, self.settings, size, self.device, self.memory)
        self._check_disk(size)
        return None

    def _check_disk(self, size: int) -> None:
        slices = self.outputs.copies * len(self.settings.slices) - len(self._store.finished)
        self._store.check_disk(slices, size)

    def _memory(self) -> resources.Memory:
        """Where slabs are solved. The survey's trial of one runs here."""
        free = {self.device: resources.free_on(self.device)}
        if self._client is not None and self._client.nthreads():
            theirs = cluster.free_memory_of_a_task(self._client, self._worker_device)
            free |= {kind: min(size, free.get(kind, size)) for kind, size in theirs.items()}
        return resources.Memory(free, self.memory)

    def _check_unchanged(self, earlier: dict[str, Any]) -> None:
        changed = migration.changed_settings(earlier, self.settings)
        if changed or earlier["input"] != self._identity["input"]:
            what = f"settings have changed ({', '.join(changed)})"
            what = what if changed else "input has changed"
            raise ValueError(
                f"cannot resume, as the {what}: undo that, or use `overwrite=True` without "
                "`resume=True`"
            )

    def _check_encoding(self, report: dict[str, Any]) -> None:
        dtype, window = self.outputs.encoding
        if dtype != report.get("dtype", "float32") or (window and [*window] != report["window"]):
            raise ValueError(
                f"{self.outputs.volume} is complete, with another `dtype` or `window`: use "
                "`overwrite=True` without `resume=True`"
            )

    def run(self, client: Any, worker_device: str, device_note: str | None) -> dict[str, Any]:
        store, self._client, self._worker_device = self._store, client, worker_device
        try:
            partition, schedule = self._resume() if store.job else self._begin()
            if device_note:  # only now, so that bad input gets a single message
                self.say(device_note)
            with contextlib.closing(self._slices(partition, schedule)) as slices:
                self._collect(slices)
            if not store.finished:
                raise ValueError(f"no slice could be made, for {self._describe_failures()}")
            report = self._finish(partition, schedule)
        except (OSError, KeyboardInterrupt) as error:
            if store.finished:
                kept = f"{len(store.finished)} finished slices are kept in {store.folder}"
                if isinstance(error, OSError):
                    message = f"{error}. {kept}: add `resume=True` to go on"
                    raise IncompleteVolume(message) from error
                self.say(f"{kept}: add `resume=True` to go on.")
            raise
        finally:
            if self._began and not store.finished:
                store.remove()
        if self._failures:
            failed = self._describe_failures()
            raise IncompleteVolume(f"{self.outputs.volume} holds NaN in place of {failed}")
        return report

    def _partition(self, recipe: Recipe) -> Partition:
        return PARTITIONS[recipe.partition](self.scan, self.settings, recipe, self.device)

    def _begin(self) -> tuple[Partition, Schedule]:
        scan, settings, memory = self.scan, self.settings, self._memory()
        for note in self.like.notes:
            self.say(note)
        recipe = survey(scan, settings, self.like.known, memory, self.device, self.say)
        self._check_disk(size := recipe.domain.size)
        schedule = (partition := self._partition(recipe)).schedule(memory, self.say)
        job = to_json({"recipe": recipe, "schedule": schedule, "overwrite": self._overwrite})
        shape, self._began = (len(settings.slices), size, size), True
        voxel = VoxelSize(settings.pixel_size, scan.row_pitch, scan.unit)
        self._store.begin(self._identity | job, self.outputs.stored_as, shape, voxel)
        return partition, schedule

    def _resume(self) -> tuple[Partition, Schedule]:
        recipe, schedule = migration.recipe_and_schedule(self._store.job, self.scan)
        (partition := self._partition(recipe)).check(schedule, self._memory())
        return partition, schedule

    def _slices(self, partition: Partition, schedule: Schedule) -> Generator[Slice, None, None]:
        wanted, coarse = self.settings.slices, None
        slabs = partition.slabs(schedule, {*wanted} - {wanted[k] for k in self._store.finished})
        if not slabs:
            return
        if schedule.coarsening > 1:
            solve = partial(Executor(partition, schedule).coarse_volume, self.progress)
            coarse = self._store.coarse_volume(solve)
        if self._client is None:
            reserve(partition.gpu_bytes(schedule), self.device)
            executor = Executor(partition, schedule, coarse)
            solve_slab = partial(executor.solve_slab, progress=self.progress)
            yield from partition.run(solve_slab, partition.read, slabs, self._memory())
            return
        if self.device == "cuda":  # a worker shares the GPU that the survey ran on
            release_gpu_memory()
        work = partition, schedule, coarse
        yield from cluster.solve_on(self._client, work, slabs, self._worker_device, self.say)

    def _collect(self, slices: Iterator[Slice]) -> None:
        from tqdm.auto import tqdm

        wanted, store = self.settings.slices, self._store
        shown = self.progress and (len(wanted) > 1 or self.settings.method == "fbp")
        with tqdm(
            total=len(wanted), initial=len(store.finished), unit="slice", disable=not shown
        ) as bar:
            for done in slices:
                if done.image is None:
                    self._failures[done.number * self.settings.bin] = done.facts["error"]
                else:
                    if done.fit:
                        store.keep_if_worst(wanted.index(done.number), done.fit)
                    store.save(wanted.index(done.number), done.image, done.facts)
                bar.update()

    def _describe_failures(self) -> str:
        rows = sorted(self._failures)
        listed = ", ".join(map(str, rows[:20])) + (", …" if len(rows) > 20 else "")
        return f"row{'s' * (len(rows) > 1)} {listed}: {self._failures[rows[0]]}"

    def _finish(self, partition: Partition, schedule: Schedule) -> dict[str, Any]:
        store, outputs = self._store, self.outputs
        report = reporting.report(partition, schedule, store, self._failures)
        report |= {"output": outputs.volume.name, **self._identity, "provenance": self.provenance}
        report["recipe"] = to_json(partition.recipe)
        report["seconds"] = round(time.perf_counter() - self._started, 3)
        publish(store, outputs, self.settings, partition.recipe, report, self.scan.name)
        if self._failures:
            self.say("`resume=True` will try the failed rows again.")
        else:
            store.remove()
        written = [outputs.volume, *(path for path in outputs.paths[-3:] if path.exists())]
        self.say(f"Wrote {', '.join(map(str, written))}")
        reporting.announce(report, self.say)
        return report
