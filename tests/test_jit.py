"""The cache of compiled kernels."""

import os
import shutil
import subprocess
import sys

import pytest

from pymc_sw import _jit

pytestmark = pytest.mark.numerical

CALLER = (
    "from _jit import kernel\nfrom callee import value\n@kernel\ndef answer(): return value()\n"
    "print(answer(), sum(answer.stats.cache_hits.values()))"
)
CALLEE = "from _jit import leaf\n@leaf\ndef value(): return {}"


def run(folder, value, **environment):
    """The kernel's answer in a new process, and whether it came from the cache."""
    shutil.copy(_jit.__file__, folder)
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(value))
    environment = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"} | environment
    done = subprocess.run(
        [sys.executable, "-B", "caller.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert not done.stderr
    return tuple(map(int, done.stdout.split()))


def test_an_edited_callee_is_never_served_from_the_cache(tmp_path):
    assert [run(tmp_path, value) for value in (1, 1, 2)] == [(1, 0), (1, 1), (2, 0)]


def test_kernels_run_where_nothing_can_be_cached(tmp_path):
    blocked = tmp_path / "__pycache__"  # a file in the folder's place stops even root
    blocked.touch()
    assert run(tmp_path, 1, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == (1, 0)
