#!/bin/sh
# Install the system tools that are missing, or print the command that does.
# With --tests, also the compilers and the build tool that the tests use.
set -eu

have() { command -v "$1" >/dev/null 2>&1; }
arm_library() { have arm-none-eabi-gcc && [ -f "$(arm-none-eabi-gcc -print-file-name="$1")" ]; }

missing=""
have arm-none-eabi-gcc || missing="$missing gcc-arm-none-eabi"
arm_library libc.a || missing="$missing libnewlib-arm-none-eabi"
have qemu-system-arm || missing="$missing qemu-system-arm"
"${PYTHON:-python3}" -c 'import ensurepip' 2>/dev/null || missing="$missing python3-venv"
if [ "${1:-}" = --tests ]; then
    have ps || missing="$missing procps"
    for tool in gcc g++ clang cmake; do
        have "$tool" || missing="$missing $tool"
    done
fi
[ -n "$missing" ] || exit 0

if have apt-get; then
    install="apt-get install -y --no-install-recommends$missing"
    if [ "$(id -u)" = 0 ]; then
        as_root="env"
    elif have sudo && { [ -t 0 ] || sudo -n true 2>/dev/null; }; then
        as_root="sudo env"
    else
        as_root=""
    fi
    if [ -n "$as_root" ]; then
        echo "Installing with apt-get:$missing"
        $as_root apt-get update -qq || true
        $as_root DEBIAN_FRONTEND=noninteractive $install -qq && exit 0
    fi
    cure="sudo apt-get update && sudo $install"
elif [ "$(uname)" = Darwin ]; then
    cure="brew install qemu cmake && brew install --cask gcc-arm-embedded"
elif have dnf; then
    cure="sudo dnf install arm-none-eabi-gcc-cs arm-none-eabi-gcc-cs-c++ arm-none-eabi-newlib qemu-system-arm gcc-c++ clang cmake"
elif have pacman; then
    cure="sudo pacman -S --needed arm-none-eabi-gcc arm-none-eabi-newlib qemu-system-arm gcc clang cmake"
else
    cure="(install them with this system's package manager)"
fi
printf 'Missing:%s\nRun this, then make again:\n\n    %s\n\n' "$missing" "$cure" >&2
exit 2
