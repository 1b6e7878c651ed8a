"""From EEG recordings to verified int8 firmware for Arm Cortex-M."""
