"""How much muforge reads. Sizes are checked against headers, before anything is allocated."""

from muforge_train.errors import DataError

MAX_FILE_VALUES = 250_000_000  # channels x samples: 64 channels at 1 kHz for an hour
MAX_TRIAL_VALUES = 1_000_000_000  # all trials together: 4 GB as float32
MAX_TEXT_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 2_000_000_000
MAX_CHANNELS = 1024
MAX_CLASSES = 64
MAX_SFREQ = 100_000
MIN_WINDOW_SAMPLES = 8


def check_file_size(values: int) -> None:
    """Refuse a file that holds, or claims to hold, too many numbers."""
    if values > MAX_FILE_VALUES:
        raise DataError(
            f"It claims to hold {values:,} values, and the limit for one file is "
            f"{MAX_FILE_VALUES:,}. If the file is not damaged, split it or lower its rate."
        )


def check_trials_size(values: int) -> None:
    """Refuse to keep more trials than fit in memory."""
    if values > MAX_TRIAL_VALUES:
        raise DataError(
            f"The trials come to more than the limit of {MAX_TRIAL_VALUES:,} values. Use fewer "
            "--subjects or --channels, a shorter --window, a longer --hop, or --resample."
        )
