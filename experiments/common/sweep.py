"""Runs independent jobs on every device, saving each so that a sweep can resume."""

import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from experiments.common import results
from experiments.common.errors import require
from experiments.common.results import Record


class Sweep:
    """A folder of finished jobs that all share their settings.

    A job is a flat dict, such as {"stages": 3, "seed": 0}, and names its own file.
    """

    def __init__(self, folder: Path, experiment: str, settings: Record) -> None:
        self._folder, self._experiment = folder, experiment
        # Training is chaotic, so another compiler or device means other results.
        here = results.environment()
        self._settings = results.plain({**settings, "jax": here["jax"], "device": here["device"]})
        results.make_folder(folder)
        for path in sorted(folder.glob("*.json")):
            self._load(path)

    def run(self, jobs: Sequence[Record], work: Callable[..., Record]) -> list[Record]:
        """Calls `work(**job)` for each unfinished job. Returns all jobs with results."""
        waiting = {self._path(job): job for job in jobs if not self._path(job).exists()}
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        devices = jax.local_devices()
        for device in devices:
            idle.put(device)

        def finish(path: Path, job: Record) -> None:
            device = idle.get()
            try:
                with jax.default_device(device):
                    results.save(path, self._experiment, self._settings, {**job, **work(**job)})
            finally:
                idle.put(device)

        pool = ThreadPoolExecutor(len(devices))
        try:
            futures = [pool.submit(finish, path, job) for path, job in waiting.items()]
            done = len(jobs) - len(waiting)
            with tqdm(total=len(jobs), initial=done, unit="run", disable=not waiting) as bar:
                for future in as_completed(futures):
                    future.result()
                    bar.update()
        finally:
            pool.shutdown(cancel_futures=True)
        return [self._load(self._path(job)) for job in jobs]

    def run_together(
        self, jobs: Sequence[Record], work: Callable[[list[Record]], list[Record]]
    ) -> list[Record]:
        """As `run`, but one call of `work` takes all unfinished jobs and gives their results."""
        if waiting := [job for job in jobs if not self._path(job).exists()]:
            for job, found in zip(waiting, work(waiting), strict=True):
                results.save(self._path(job), self._experiment, self._settings, job | found)
        return [self._load(self._path(job)) for job in jobs]

    def _path(self, job: Record) -> Path:
        return self._folder / (",".join(f"{k}={v}" for k, v in sorted(job.items())) + ".json")

    def _load(self, path: Path) -> Record:
        record = results.load(path, self._experiment)
        theirs, ours = record["settings"], self._settings
        changes = [
            f"{key} was {theirs.get(key)}, now {ours.get(key)}"
            for key in sorted(theirs.keys() | ours.keys())
            if theirs.get(key) != ours.get(key)
        ]
        require(
            not changes,
            f"{path}: it was run with other settings ({'; '.join(changes)}). Use those "
            "settings, or another --out.",
        )
        return record["results"]
