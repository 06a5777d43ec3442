"""A training's output folder: who holds it, which run it belongs to, and its checkpoints."""

from __future__ import annotations

import json
import os
import shutil
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from compactseg.errors import InputError, warn
from compactseg.files import is_intact, with_checksum, write_bytes, write_json
from compactseg.formats.tensors import read_tensors, tensor_bytes
from compactseg.formats.text import read_structured
from compactseg.inference.stages import FOLDER
from compactseg.migration.runs import comparable, current_checkpoint, current_record
from compactseg.plan import FORMAT_VERSION, require_readable


class RunFolder:
    """The trained bundle's root. All that only a run needs lies in its `training/`, which `pack` leaves out."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.private = root / "training"
        self.cache = self.private / "cache"
        self.split = self.private / "split.json"
        self.record = self.private / "run.json"
        self._lock = FileLock(self.private / "lock")  # the system frees it when a process dies

    def read_record(self) -> dict[str, Any]:
        record = read_structured(self.record)
        require_readable(record, self.record)
        kinds = {"finished": bool, "identity": dict}
        if not is_intact(record) or not all(isinstance(record.get(key), kind) for key, kind in kinds.items()):
            raise InputError(
                f"{self.record}: it is damaged, so this run can't be told from another; choose another folder"
            )
        return current_record(record)

    def begun(self) -> dict[str, Any] | None:
        """The record of the run here, if it has finished or has a checkpoint."""
        if not self.record.is_file():
            return None
        record = self.read_record()
        return record if record["finished"] or self.checkpoints() else None

    def claim(self, identity: dict[str, Any], split: dict[str, list[str]], memory: float | None = None) -> bool:
        """Lock the folder for the run with this identity, and say whether that run has finished.

        `memory` is what a new run was planned for. It is no part of the identity.
        """
        identity = json.loads(json.dumps(identity))
        results = [
            name for name in ("configs", "models", "docs", "LICENSE", FOLDER) if os.path.lexists(self.root / name)
        ]
        private = [f"training/{path.name}" for path in self.private.glob("[!.]*") if path.name != "lock"]
        if (results or private) and not self.record.exists():
            taken = ", ".join(results + private)
            raise InputError(f"{self.root}: training would overwrite its {taken}; choose another --output_dir")
        self.private.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{self.root}: another training is running in this folder") from None
        earlier = self.read_record() if self.record.exists() else {"identity": {}}
        changes = [
            _change(key, earlier["identity"].get(key), identity.get(key))
            for key in comparable(identity, earlier) | earlier["identity"]
            if earlier["identity"].get(key) != identity.get(key)
        ]
        if not changes and self.begun():
            self._keep_split(split)
            return earlier["finished"]
        if changes and (results or self.checkpoints()):
            raise InputError(
                f"{self.root} holds a training with other data or settings: {'; '.join(changes)}. Nothing was "
                "changed. Repeat the first command to resume, or choose another --output_dir"
            )
        if changes:
            shutil.rmtree(self.cache, ignore_errors=True)  # of a run that ended before it had anything to lose
            self.split.unlink(missing_ok=True)
        write_json(
            self.record,
            with_checksum(
                {"format_version": FORMAT_VERSION, "finished": False, "identity": identity, "memory": memory}
            ),
        )
        self._keep_split(split)
        return False

    def _keep_split(self, split: dict[str, list[str]]) -> None:
        if not self.split.exists():
            write_json(self.split, with_checksum(split))

    def release(self) -> None:
        self._lock.release()

    def checkpoints(self) -> list[Path]:
        """Newest first."""
        return sorted(self.private.glob("checkpoint_*.pt"), reverse=True)

    def save_checkpoint(self, epoch: int, state: dict[str, Any]) -> None:
        """The one before stays too, in case this one is damaged later."""
        path = self.private / f"checkpoint_{epoch:06d}.pt"
        write_bytes(path, tensor_bytes({"format_version": FORMAT_VERSION, **state}))
        for old in [each for each in self.checkpoints() if each < path][1:]:
            old.unlink()

    def load_checkpoint(self) -> dict[str, Any] | None:
        """The newest checkpoint that is whole, or None if the run has none yet."""
        for path in (paths := self.checkpoints()):
            try:
                state = read_tensors(path)
            except InputError as error:
                if path == paths[-1]:
                    raise InputError(f"{error}. There is no earlier checkpoint; choose another --output_dir") from None
                warn(f"{error}; going back to the checkpoint before it")
            else:
                require_readable(state, path)
                return current_checkpoint(state)
        return None

    def finish(self, usage: dict[str, float]) -> None:
        write_json(self.record, with_checksum({**self.read_record(), "finished": True, "usage": usage}))
        shutil.rmtree(self.cache, ignore_errors=True)
        for old in self.checkpoints()[1:]:
            old.unlink()


def _change(key: str, was: Any, now: Any) -> str:
    return f"the {key} changed" if len(f"{was}{now}") > 60 else f"{key} was {was} and is now {now}"
