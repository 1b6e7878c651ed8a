"""What a run, and every run that it was fine-tuned from, has trained on."""

import numpy as np
from numpy.typing import NDArray

from muforge.errors import InputError
from muforge.run_folder import RunFolder
from muforge_train.overlaps import seen_in
from muforge_train.recordings.words import counted, listing
from muforge_train.trials import Source, Trials

FINGERPRINT_FILE = "trained_on.npy"


def trained_on(run: RunFolder) -> NDArray[np.uint64] | None:
    """Return the fingerprint of that signal. A stored run may have none."""
    if FINGERPRINT_FILE not in run.manifest.files["train"]:
        return None
    return np.asarray(np.load(run.path / FINGERPRINT_FILE, allow_pickle=False))


def ancestors_files(run: RunFolder) -> tuple[Source, ...]:
    """Return the files of which they had nothing to test on, and so trained on all."""
    data = run.trained.data
    whole = (source for source in data.train if source not in data.test)
    return tuple(dict.fromkeys([*run.trained.ancestors_files, *whole]))


def refuse_seen(parent: RunFolder, test: Trials) -> None:
    """Refuse test trials that the parent's line has trained on, known by file or by signal."""
    hashes = {source.sha256 for source in ancestors_files(parent)}
    seen = np.isin(test.files, [s.name for s in test.sources if s.sha256 in hashes])
    if (fingerprint := trained_on(parent)) is not None:
        seen |= seen_in(fingerprint, test)
    if seen.any():
        files = listing(dict.fromkeys(test.files[seen].tolist()), 4)
        raise InputError(
            f"{parent.path}, or a run that it came from, was trained on the signal of "
            f"{counted(int(seen.sum()), 'test trial')} ({files}). Name other data with --test."
        )
