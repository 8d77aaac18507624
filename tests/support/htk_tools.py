"""Running HTK's programs as oracles."""

import shutil
import subprocess

import pytest

needs_htk = pytest.mark.skipif(shutil.which("HVite") is None, reason="HTK's programs are not on PATH")


def run_htk(*arguments, cwd=None):
    done = subprocess.run(list(map(str, arguments)), cwd=cwd, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
