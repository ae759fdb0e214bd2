"""Programs written against each release, and files stored with it, still work. The folders are kept as they were."""

import subprocess
import sys
from pathlib import Path

import pytest

RELEASES = sorted((Path(__file__).parent / "released").glob("*/program.py"))


@pytest.mark.parametrize("program", RELEASES, ids=lambda program: program.parent.name)
def test_a_users_program_and_stored_files(program):
    done = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"{program.parent.name} work" in done.stdout
