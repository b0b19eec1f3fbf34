"""Real servers and qsostream processes on loopback, for the tests, the fault run and the benchmark."""

import contextlib
import os
import select
import socket
import socketserver
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qsostream.errors import Unavailable
from qsostream.pipeline.state.embedded import server_binary

KAFKA_TOOL = Path(__file__).with_name("kafka")
QSOSTREAM = [sys.executable, "-m", "qsostream"]


def free_port(count: int = 1) -> int:
    """The first of some free ports in a row, below those that the system hands to clients."""
    while True:
        first = 11_000 + int.from_bytes(os.urandom(2)) % 7000
        if not any(is_listening(port) for port in range(first, first + count)):
            return first


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition: Callable[[], Any], what: str, seconds: float = 120) -> Any:
    """A server that is still starting counts as "not yet"."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(Unavailable):
            if result := condition():
                return result
        time.sleep(0.03)
    raise TimeoutError(f"gave up waiting for {what}")


class RedisServer:
    def __init__(self, folder: Path, *settings: str, binary: str | None = None, port: int | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = port or free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._command = [binary or server_binary(), "--port", str(self.port), "--bind", "127.0.0.1"]
        self._command += ["--dir", str(folder), "--save", "", *settings]
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        wait_until(lambda: is_listening(self.port), "Redis", 20)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


class Proxy(socketserver.ThreadingTCPServer):
    """One address on loopback, whose new connections go to the port `target`."""

    daemon_threads = True

    def __init__(self, target: int) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.port, self.target = self.server_address[1], target
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, request: Any, client_address: Any) -> None:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as far:
            while data := (ready := select.select([request, far], [], [])[0][0]).recv(1 << 16):
                (far if ready is request else request).sendall(data)

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()


class KafkaServer:
    """A broker of its own, which can be restarted without disturbing anyone else."""

    def __init__(self, folder: Path) -> None:
        self.data = folder / "data"
        self._environment = os.environ | {"KAFKA_DIR": str(folder), "KAFKA_PORT": str(free_port(4))}
        self.url = self.start()

    def start(self) -> str:
        return subprocess.check_output([KAFKA_TOOL, "start"], env=self._environment, text=True).split()[-1]

    def close(self) -> None:
        subprocess.run([KAFKA_TOOL, "stop"], env=self._environment, check=True)


def spawn(*arguments: Any, **options: Any) -> subprocess.Popen:
    return subprocess.Popen([*QSOSTREAM, *map(str, arguments)], **options)
