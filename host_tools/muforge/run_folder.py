"""The run folder: everything about one model, written a whole stage at a time.

`run.json` lists each finished stage with the SHA-256 of its files, and a file counts only while it
is listed and unchanged. A stage works in a draft folder. Renaming that folder to `.pending` is the
moment at which the stage happens; the files are then moved into place, and if that is cut short,
whoever opens the run next finishes it. All writing is done under the folder's lock.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Self

from msgspec.structs import replace

from muforge.errors import InputError, refusing_full_disk
from muforge.lock import LOCK, locked
from muforge.manifest import (
    FORMAT,
    STAGES,
    Export,
    ImportedManifest,
    Stage,
    TrainedManifest,
    Versioned,
)
from muforge.records import Record, from_json, read_record, refusing_damage, to_text
from muforge_export.codegen import ProgramSummary
from muforge_export.errors import ModelError
from muforge_train.errors import DataError

AnyManifest = ImportedManifest | TrainedManifest

_MANIFEST = "run.json"
_PENDING = ".pending"
_DRAFT = ".draft-"
_CHECKPOINT = ".checkpoint"
_DELIVERED = ("c/", "firmware/", "bundles/")  # the user's to edit or take away

_drafts_in_use: set[str] = set()


@dataclass
class Draft:
    """Where a stage puts its files, and the `run.json` that will list them."""

    path: Path
    manifest: AnyManifest

    def write_json(self, name: str, record: object) -> None:
        (self.path / name).write_text(to_text(record), encoding="utf-8", errors="replace")

    def copy_stage(self, stage: Stage, source: "RunFolder") -> None:
        """Take in an earlier stage of another run, to be written together with this one."""
        files = source.manifest.files[stage]
        for name, digest in files.items():
            shutil.copyfile(source.path / name, self.path / name)
            if _sha256(self.path / name) != digest:
                raise InputError(f"Another command has changed {source.path}. Run this one again.")
        self.manifest = replace(self.manifest, files=self.manifest.files | {stage: files})


class RunFolder:
    """A run folder, or a place for a new one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if (self.path / _PENDING / _MANIFEST).is_file():
            with locked(self.path):
                self._finish_pending()
        self._manifest = _read_manifest(self.path / _MANIFEST)

    @classmethod
    @contextmanager
    def writing(cls, path: str | os.PathLike[str]) -> Iterator[Self]:
        """Open a run, or a place for a new one, and keep other writers out until the block ends."""
        cls(path).check_writable()
        with refusing_full_disk(path), locked(Path(path)):
            try:
                yield cls(path)
            finally:
                Path(path, f"{_CHECKPOINT}.partial").unlink(missing_ok=True)

    @classmethod
    @contextmanager
    def updating(cls, path: str | os.PathLike[str]) -> Iterator[Self]:
        """Like `writing`, for a run that must be there already."""
        if not Path(path, LOCK).exists():
            _ = cls(path).manifest  # a folder that is no run is refused as such, and untouched
        with cls.writing(path) as run:
            yield run

    @classmethod
    def exported(cls, path: str | os.PathLike[str], *others: Stage) -> Self:
        """Open a run whose export is unchanged, as are those of the `others` that it has."""
        run = cls(path)
        for stage in STAGES:
            if stage == "export" or (stage in others and run.has(stage)):
                run.require(stage)
        return run

    @property
    def manifest(self) -> AnyManifest:
        if self._manifest:
            return self._manifest
        if self.checkpoint.exists():
            raise InputError(
                f"The training in {self.path} was interrupted. Run the same command to resume it."
            )
        found = f"it has no {_MANIFEST}" if self.path.exists() else "it does not exist"
        raise InputError(
            f"{self.path} is not a run folder: {found}. Give the folder that `muforge train` "
            "or `muforge export` wrote."
        )

    @property
    def export(self) -> Export:
        if self.manifest.export is None:
            raise self._lacking("export")
        return self.manifest.export

    @property
    def trained(self) -> TrainedManifest:
        if not isinstance(self.manifest, TrainedManifest):
            raise self._lacking("train")
        return self.manifest

    @property
    def program(self) -> ProgramSummary:
        return self.read("program.json", ProgramSummary)

    @property
    def checkpoint(self) -> Path:
        """Where an unfinished training keeps its state."""
        return self.path / _CHECKPOINT

    def has(self, stage: Stage) -> bool:
        return self._manifest is not None and stage in self._manifest.files

    def require(self, stage: Stage) -> None:
        """Refuse unless the stage is done and the files that muforge reads back are unchanged."""
        if stage not in self.manifest.files:
            raise self._lacking(stage)
        if changed := [name for name in self._changed(stage) if not name.startswith(_DELIVERED)]:
            raise InputError(
                f"{self.path / changed[0]} is missing, or is not the file that `muforge {stage}` "
                f"wrote. Restore it, or run `muforge {stage}` again."
            )

    def edited_c(self) -> list[str]:
        """List the files of `c/` that have been edited or removed since the export."""
        return self._changed("export", "c/")

    def read(self, name: str, kind: type[Record]) -> Record:
        return read_record(self.path / name, kind)

    def check_writable(self) -> None:
        check_writable(self.path, "is not a run folder", ours=self._manifest is not None)

    @contextmanager
    def stage(self, stage: Stage, new_model: AnyManifest | None = None) -> Iterator[Draft]:
        """Replace a stage's files and drop those of later stages; or, on an error, change nothing.

        With `new_model`, nothing of the run that was here is kept.
        """
        with self.writing(self.path) as now, self._draft_folder() as folder:
            if not new_model and now.manifest != self.manifest:
                raise InputError(f"Another command has changed {self.path}. Run this one again.")
            draft = Draft(
                folder, replace(new_model, files={}, export=None) if new_model else self.manifest
            )
            yield draft
            draft.write_json(_MANIFEST, _next_manifest(stage, draft))
            self._commit(folder)

    @contextmanager
    def restored_on_refusal(self) -> Iterator[None]:
        """Put back the run that is here now, if one of the block's several stages is refused."""
        if self._manifest is None:
            yield
            return
        with self._draft_folder() as backup:
            for name in (_MANIFEST, *_listed(self._manifest)):
                _link_or_copy(self.path / name, backup / name)
            try:
                yield
            except (InputError, DataError, ModelError, OSError):
                self._commit(backup)
                raise

    @contextmanager
    def _draft_folder(self) -> Iterator[Path]:
        for other in self.path.glob(f"{_DRAFT}*"):
            if other.name not in _drafts_in_use:  # its writer was killed
                shutil.rmtree(other, ignore_errors=True)
        folder = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=self.path))
        _drafts_in_use.add(folder.name)
        try:
            yield folder
        finally:
            _drafts_in_use.remove(folder.name)
            shutil.rmtree(folder, ignore_errors=True)

    def _commit(self, folder: Path) -> None:
        folder.rename(self.path / _PENDING)
        try:
            self._finish_pending()
        except KeyboardInterrupt:
            self._finish_pending()
            raise
        self._manifest = _read_manifest(self.path / _MANIFEST)

    def _lacking(self, stage: Stage) -> InputError:
        return InputError(f"{self.path} has not been through `muforge {stage}`. Run that first.")

    def _changed(self, stage: Stage, folder: str = "") -> list[str]:
        return [
            name
            for name, digest in self.manifest.files[stage].items()
            if name.startswith(folder) and _sha256(self.path / name) != digest
        ]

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


def check_writable(path: Path, otherwise: str, *, ours: bool) -> None:
    """Refuse a place that holds something which is not `ours`, and could be overwritten."""
    if ours or not path.exists():
        return
    if not path.is_dir() or any(not each.name.startswith(".") for each in path.iterdir()):
        raise InputError(f"{path} exists and {otherwise}. Give --out a new or empty folder.")


def _next_manifest(stage: Stage, draft: Draft) -> AnyManifest:
    earlier = STAGES[: STAGES.index(stage)]
    files = {key: value for key, value in draft.manifest.files.items() if key in earlier}
    copied = {name for listed in files.values() for name in listed}
    found = {path.relative_to(draft.path).as_posix(): path for path in draft.path.rglob("*")}
    files[stage] = {
        name: _sha256(path)
        for name, path in sorted(found.items())
        if path.is_file() and name not in copied
    }
    return replace(draft.manifest, files=files)


def _read_manifest(path: Path) -> AnyManifest | None:
    if not path.is_file():
        return None
    with refusing_damage(path):
        values = json.loads(path.read_text(encoding="utf-8"))
        if (version := from_json(values, Versioned).format) > FORMAT:
            raise InputError(
                f"{path.parent} has format {version}, and this muforge reads up to {FORMAT}. "
                "Upgrade muforge."
            )
        manifest: AnyManifest
        if values.get("origin") == "trained":
            manifest = from_json(values, TrainedManifest)
        else:
            manifest = from_json(values, ImportedManifest)
        for name in map(PurePosixPath, _listed(manifest)):
            if name.is_absolute() or ".." in name.parts:
                raise ValueError(f"{name} is outside the folder")
        return manifest


def _listed(manifest: AnyManifest | None) -> set[str]:
    return {name for files in manifest.files.values() for name in files} if manifest else set()


def _remove_empty_folders(root: Path, removed: set[str]) -> None:
    folders = {parent for name in removed for parent in PurePosixPath(name).parents[:-1]}
    for folder in sorted(folders, reverse=True):
        if (root / folder).is_dir() and not any((root / folder).iterdir()):
            (root / folder).rmdir()


def _link_or_copy(source: Path, target: Path) -> None:
    if source.is_file():
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            target.hardlink_to(source)
        except OSError:
            shutil.copy2(source, target)


def _sha256(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
