"""examples/upload_filter.py behind gunicorn, on a local port."""

import os
import random
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest

import robust_ann as ra

pytest.importorskip("gunicorn.arbiter")


@contextmanager
def serving(folder, *flags):
    """Yields a function that makes a request. At the end all processes are killed outright."""
    paths = [Path(__file__).parents[2] / "examples", Path(ra.__file__).parents[1]]
    home = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR"], str(folder.parent))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address, number = listener.getsockname(), listener.fileno()
        command = f"-m gunicorn -w 3 -t 300 -b fd://{number} upload_filter:application"
        server = subprocess.Popen(
            [sys.executable, *command.split(), *flags],
            env=os.environ | home | {"UPLOADS": folder, "PYTHONPATH": ":".join(map(str, paths))},
            cwd=folder.parent,
            pass_fds=[number],
            start_new_session=True,
        )

    def request(method, name, body=None):
        with closing(HTTPConnection(*address, timeout=300)) as connection:
            connection.request(method, f"/{name}", body)
            return connection.getresponse().status

    try:
        yield request
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def test_the_workers_accept_one_copy_of_each_upload(folder):
    rng = random.Random(0)
    images = [rng.getrandbits(256) for _ in range(60)]
    uploads = {
        f"{n}-{copy}": f"{x ^ 1 << copy:064x}" for n, x in enumerate(images) for copy in range(4)
    }
    # With --preload the collection is opened before the workers are forked.
    with serving(folder, "--preload") as request, ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda each: request("PUT", *each), uploads.items()))
        assert request("PUT", "bad", "not a hash") == 400
    assert [sorted(statuses[n : n + 4]) for n in range(0, 240, 4)] == [[201, 409, 409, 409]] * 60
    accepted = [name for name, status in zip(uploads, statuses, strict=True) if status == 201]
    with ra.Collection(folder) as stored:
        assert stored.keys() == sorted(accepted)
    with serving(folder) as request:
        assert request("PUT", "again", uploads["0-0"]) == 409
        assert [request("DELETE", accepted[0]) for _ in range(2)] == [200, 404]
        assert request("PUT", "again", uploads["0-0"]) == 201
