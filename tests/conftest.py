import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

# The suite runs a process on each core, so the linear algebra library's own threads would only fight them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which are not ours to ship."""
    folder = Path(os.environ.get("EPITRANSIT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set EPITRANSIT_DATA to their folder")
    return folder
