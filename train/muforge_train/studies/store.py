"""Finished fits on disk, a folder each, so that a study run again skips them."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from msgspec import Struct, convert, to_builtins

from muforge_train.studies.fits import Outcome
from muforge_train.studies.records import FitResult

_RESULT = "result.json"


class _Saved(Struct):
    files: dict[str, str]  # the SHA-256 of each
    result: FitResult | None


@dataclass(frozen=True)
class Store:
    root: Path

    def folder(self, key: str) -> Path:
        return self.root / key

    def save(self, key: str, outcome: Outcome) -> None:
        """Write the model, then the result that vouches for it."""
        folder = self.folder(key)
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in outcome.model_files.items():
            (folder / name).write_bytes(content)
        files = {name: _sha256(content) for name, content in outcome.model_files.items()}
        (folder / _RESULT).write_text(json.dumps(to_builtins(_Saved(files, outcome.result))))

    def load(self, key: str) -> Outcome | None:
        """Return a finished fit, or None if it is absent, cut short or damaged."""
        folder = self.folder(key)
        try:
            saved = convert(json.loads((folder / _RESULT).read_bytes()), _Saved)
            files = {name: (folder / name).read_bytes() for name in saved.files}
            intact = all(_sha256(files[name]) == saved.files[name] for name in files)
            return Outcome(saved.result, files) if intact and saved.result else None
        except (OSError, ValueError):
            return None


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
