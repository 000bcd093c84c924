"""These tests use the installed package and its command. tools/test-wheel runs them."""

import subprocess

import numpy as np
import pytest


@pytest.fixture
def field():
    """About 5 MB, which is several chunks."""
    steps = np.random.default_rng(1).integers(-300, 301, (60, 100, 100))
    return steps.cumsum().reshape(steps.shape) / 100


@pytest.fixture
def pack(tmp_path):
    """Compresses the test's directory, and checks that the named file is then a stored one."""

    def pack(name):
        subprocess.run(["floatfs", "pack", "--effort", "fast", tmp_path], check=True)
        assert (tmp_path / name).read_bytes().startswith(b"\x89floatfs")
        return tmp_path / name

    return pack
