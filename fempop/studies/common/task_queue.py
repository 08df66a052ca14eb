"""Shares independent tasks among groups of ranks, through files in a shared folder.

A group claims a task by creating a file, which only one can do, and leaves its record in another.
So no group waits for any other, and whatever was finished survives a killed job.
"""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fempop.errors import InputError
from fempop.parallel import on_root
from fempop.storage.files import write_json, writing


class TaskQueue:
    def __init__(self, comm: MPI.Comm, folder: Path, group_size: int) -> None:
        if group_size < 1 or comm.size % group_size:
            raise InputError(
                f"ranks per case: {group_size} does not divide the {comm.size} ranks. "
                "Choose a divisor."
            )
        self.comm, self.folder, self._group_size = comm, folder / "cases", group_size

    def __enter__(self) -> "TaskQueue":
        def free_claims() -> None:
            with writing(self.folder):
                self.folder.mkdir(exist_ok=True)
                for claim in self.folder.glob("*.claim"):
                    claim.unlink()

        on_root(self.comm, free_claims)
        self.group = self.comm.Split(self.comm.rank // self._group_size)
        return self

    def __exit__(self, *_: object) -> None:
        self.group.Free()

    def claim(self, tasks: Iterable[int]) -> Iterator[int]:
        """The tasks that fall to this group, among those with no record yet."""
        remaining = iter(tasks)
        while (
            task := on_root(self.group, lambda: next(filter(self._take, remaining), None))
        ) is not None:
            yield task

    def _take(self, task: int) -> bool:
        claim = self.folder / f"{task:06d}.claim"
        with writing(claim):
            try:
                os.close(os.open(claim, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666))
            except FileExistsError:
                return False
            if claim.with_suffix(".json").exists():
                claim.unlink()
                return False
        return True

    def record(self, task: int, entry: dict[str, Any]) -> None:
        def write() -> None:
            write_json(self.folder / f"{task:06d}.json", entry)
            (self.folder / f"{task:06d}.claim").unlink()

        on_root(self.group, write)

    def records(self) -> dict[int, dict[str, Any]]:
        """Every record so far, as this rank sees the folder."""
        return {
            int(path.stem): json.loads(path.read_bytes())
            for path in sorted(self.folder.glob("[0-9]*.json"))
        }
