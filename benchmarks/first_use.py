"""What the first run of the demo spends on compiling: a run on an empty cache, less the next."""

from timing import command  # isort: skip

import os
import tempfile

with tempfile.TemporaryDirectory() as scratch:
    os.environ["NUMBA_CACHE_DIR"] = scratch
    cold, warm = (command(f"demo -q -o {scratch}/out").seconds for _ in range(2))
print(f"first run {cold:.0f} s, second {warm:.0f} s: {cold - warm:.0f} s of compiling")
