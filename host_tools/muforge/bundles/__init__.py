"""Libraries for other build systems."""

KINDS = ("cmake", "arduino", "platformio", "zephyr")
