"""A small run in a new process, once the cache is filled, against importing the libraries alone."""

import subprocess
import sys
import tempfile

from measure import fastest, verdict


def seconds(*arguments):
    def work():
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    work()
    return fastest(work, 7, budget=15)


def main():
    print("Start-up")
    with tempfile.TemporaryDirectory() as folder:
        run = seconds("-m", "epitransit", "run", "starter", "--no-report", "--out", folder)
    imports, usage = seconds("-c", "import numba, xarray, scipy.sparse.linalg"), seconds("-m", "epitransit", "--help")
    print(f"  run --no-report {run:.2f} s; the imports alone {imports:.2f} s; --help {usage:.2f} s")
    return verdict("run over imports", run / imports, at_most=2)
