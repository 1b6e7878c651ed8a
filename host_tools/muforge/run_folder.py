"""The run folder: everything about one model, written a whole stage at a time.

`run.json` lists each finished stage with the SHA-256 of its files, and a file counts only while it
is listed and unchanged. A stage works in a draft folder. Renaming that folder to `.pending` is the
moment at which the stage happens; the files are then moved into place, and if that is cut short,
whoever opens the run next finishes it.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, Literal, get_args

from muforge.errors import InputError

FORMAT = 1
Stage = Literal["train", "export", "verify", "report"]
STAGES: tuple[Stage, ...] = get_args(Stage)

_MANIFEST = "run.json"
_PENDING = ".pending"
_DRAFT = ".draft-"
_CHECKPOINT = ".checkpoint"
_DELIVERED = ("c/", "firmware/", "bundles/")  # the user's to edit or take away


@dataclass
class Draft:
    """Where a stage puts its files, and what it adds to `run.json`."""

    path: Path
    facts: dict[str, Any] = field(default_factory=dict)

    def write_json(self, name: str, content: Any) -> None:
        text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
        (self.path / name).write_text(text + "\n", encoding="utf-8", errors="replace")


class RunFolder:
    """A run folder, or a place for a new one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if (self.path / _PENDING / _MANIFEST).is_file():
            self._finish_pending()
        self.manifest = _read_manifest(self.path / _MANIFEST)

    @property
    def checkpoint(self) -> Path:
        """Where an unfinished training keeps its state."""
        return self.path / _CHECKPOINT

    def has(self, stage: Stage) -> bool:
        return stage in self.manifest.get("files", {})

    def require(self, stage: Stage) -> None:
        """Refuse unless the stage is done and the files that muforge reads back are unchanged."""
        if not self.manifest and self.checkpoint.exists():
            raise InputError(
                f"The training in {self.path} was interrupted. Run the same command to resume it."
            )
        if not self.manifest:
            found = f"it has no {_MANIFEST}" if self.path.exists() else "it does not exist"
            raise InputError(
                f"{self.path} is not a run folder: {found}. Give the folder that `muforge train` "
                "or `muforge export` wrote."
            )
        if not self.has(stage):
            raise InputError(f"{self.path} has not been through `muforge {stage}`. Run that first.")
        for name, digest in self.manifest["files"][stage].items():
            if not name.startswith(_DELIVERED) and _sha256(self.path / name) != digest:
                raise InputError(
                    f"{self.path / name} is missing, or is not the file that `muforge {stage}` "
                    f"wrote. Restore it, or run `muforge {stage}` again."
                )

    def edited_c(self) -> list[str]:
        """List the files of `c/` that have been edited or removed since the export."""
        return [
            name
            for name, digest in self.manifest["files"]["export"].items()
            if name.startswith("c/") and _sha256(self.path / name) != digest
        ]

    def read_json(self, name: str) -> Any:
        return json.loads((self.path / name).read_text(encoding="utf-8"))

    def check_writable(self) -> None:
        """Refuse a place that holds something other than a run, which a stage could overwrite."""
        if self.manifest or not self.path.exists():
            return
        if not self.path.is_dir() or any(not p.name.startswith(".") for p in self.path.iterdir()):
            raise InputError(
                f"{self.path} exists and is not a run folder. Give --out a new or empty folder."
            )

    @contextmanager
    def stage(self, stage: Stage, *, new_model: bool = False) -> Iterator[Draft]:
        """Replace a stage's files and drop those of later stages; or, on an error, change nothing.

        With `new_model`, nothing of the run that was here is kept.
        """
        self.check_writable()
        created = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        draft = Draft(Path(tempfile.mkdtemp(prefix=_DRAFT, dir=self.path)))
        try:
            yield draft
            manifest = _next_manifest({} if new_model else self.manifest, stage, draft)
            draft.write_json(_MANIFEST, manifest)
            draft.path.rename(self.path / _PENDING)
        except BaseException:
            shutil.rmtree(draft.path, ignore_errors=True)
            if created and not any(self.path.iterdir()):
                self.path.rmdir()
            raise
        try:
            self._finish_pending()
        except KeyboardInterrupt:
            self._finish_pending()
            raise
        self.manifest = manifest

    def _finish_pending(self) -> None:
        """Move the pending stage into place. Safe to repeat from any point."""
        pending = self.path / _PENDING
        if (pending / _MANIFEST).is_file():
            old, new = (_listed(_read_manifest(p / _MANIFEST)) for p in (self.path, pending))
            for name in old - new:
                (self.path / name).unlink(missing_ok=True)
            for name in new:
                if (pending / name).is_file():
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    (pending / name).replace(self.path / name)
            _remove_empty_folders(self.path, old - new)
            (pending / _MANIFEST).replace(self.path / _MANIFEST)
        shutil.rmtree(pending, ignore_errors=True)


def _next_manifest(current: Mapping[str, Any], stage: Stage, draft: Draft) -> dict[str, Any]:
    outdated = STAGES[STAGES.index(stage) :]
    kept = {key: value for key, value in current.items() if key not in (*outdated, "files")}
    files = {key: value for key, value in current.get("files", {}).items() if key not in outdated}
    files[stage] = {
        path.relative_to(draft.path).as_posix(): _sha256(path)
        for path in sorted(draft.path.rglob("*"))
        if path.is_file()
    }
    return {"format": FORMAT, **kept, **draft.facts, "files": files}


def _read_manifest(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        manifest: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{path.parent} has format {manifest['format']}, and this muforge reads up to "
                f"{FORMAT}. Upgrade muforge."
            )
        names = [PurePosixPath(name) for name in _listed(manifest)]
        sound = "model" in manifest and not any(n.is_absolute() or ".." in n.parts for n in names)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        sound = False
    if not sound:
        raise InputError(
            f"{path} is damaged, or was not written by muforge. Restore it, or use another folder."
        )
    return manifest


def _listed(manifest: Mapping[str, Any]) -> set[str]:
    stages = manifest["files"].values() if manifest else ()
    return {name for files in stages for name in files}


def _remove_empty_folders(root: Path, removed: set[str]) -> None:
    folders = {parent for name in removed for parent in PurePosixPath(name).parents[:-1]}
    for folder in sorted(folders, reverse=True):
        if (root / folder).is_dir() and not any((root / folder).iterdir()):
            (root / folder).rmdir()


def _sha256(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
