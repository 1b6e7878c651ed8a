"""Reading recordings as people have them. docs/data.md is the manual.

`finding` lists the files; `loading` reads each into a `Recording` with a reader from `formats`;
`cutting` makes its trials; `joining` puts the files together; `reading` runs these in turn.
"""

from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.reading import read_continuous, read_split, read_trials

__all__ = ["ReadOptions", "read_continuous", "read_split", "read_trials"]
