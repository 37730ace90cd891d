import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def python():
    """Run Python in a new process, as a user would, and return what it prints."""

    def run(*command, **options):
        done = subprocess.run([sys.executable, *command], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    return run


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "examples":
            item.add_marker(pytest.mark.slow)
