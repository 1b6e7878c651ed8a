"""A network that has nothing but loopback, for libraries that listen on every address."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

# Sets IFF_UP on "lo" by SIOCSIFFLAGS, then keeps the namespace until its input ends.
_KEEPER = """
import fcntl, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))
print(*(name for _, name in socket.if_nameindex()), flush=True)
sys.stdin.read()
"""


@contextmanager
def loopback_only():
    """Yield the words that run a command in a new network namespace, or skip the test."""
    if not (shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("needs Linux's unshare and nsenter, to keep sockets off the network")
    command = ["unshare", "--map-root-user", "--net", sys.executable, "-c", _KEEPER]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        if b"lo" not in keeper.stdout.readline().split():
            pytest.skip("needs leave to make a network namespace, to keep sockets off the network")
        yield ["nsenter", f"--target={keeper.pid}", "--user", "--net", "--preserve-credentials"]
