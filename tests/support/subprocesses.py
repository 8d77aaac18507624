"""Python in processes of their own, with the tests' helpers on its path."""

import os
import socket
import subprocess
import sys
from pathlib import Path

TIMEOUT = 400


def environment(**changes):
    path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PYTHONPATH": path, "OMP_NUM_THREADS": "1", **{k: str(v) for k, v in changes.items()}}


def start_python(*arguments, **variables):
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, env=environment(**variables), text=True, **pipes)


def output_of(process):
    try:
        output = process.communicate(timeout=TIMEOUT)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def run_python(*arguments, **variables):
    return output_of(start_python(*arguments, **variables))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
