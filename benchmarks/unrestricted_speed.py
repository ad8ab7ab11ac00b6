"""CPU seconds from a table to draws and effects, by the closed form, on one core.

python benchmarks/unrestricted_speed.py

If GHT2025_HS names a checkout of github.com/DBayesian/GHT2025_HS and Octave (with statistics) is installed,
it is timed on two of the 30 rows of the same data, and scaled to 30. Otherwise the stated baselines are used.
"""

import os
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from unrestricted_common import PRIORS, build, quiet, run, show

import pymc_sw as sw

STATED = {80: 59.0, 20: 252.0}
ROWS = 2
CALL = """pkg load statistics; addpath(getenv('GHT2025_HS')); load y.txt; load x.txt; start = cputime;
for i = 1:{rows}
  first = HoS_SE2(y(:, [1:i-1, i+1:end]), x, 0, 0, 0.01);
  Hos_sg(y(:, i), [x * first, x(:, i)], 0, 1, 1);
end
printf('%f', cputime - start)"""


def peer_seconds(table, periods):
    if not (os.environ.get("GHT2025_HS") and shutil.which("octave")):
        return STATED[periods], "stated"
    with tempfile.TemporaryDirectory() as folder:
        for file, column in (("y.txt", "y"), ("x.txt", "x1")):
            np.savetxt(Path(folder, file), table[column].to_numpy().reshape(periods, -1))
        command = ["octave", "--no-gui", "--quiet", "--eval", CALL.format(rows=ROWS)]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=folder, env=os.environ | threads, capture_output=True, check=True)
    return float(done.stdout) * 30 / ROWS, "measured"


def timed(design, table, repeats, **options):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        model = build(design, table, **options)
        built = time.process_time()
        draws = run(model, "cavi", 0).posterior.sizes["draw"]
        times.append((built - start, time.process_time() - built, time.process_time() - start))
    row = {"n": len(design.beta), "T": table["time"].nunique(), "prior": PRIORS[options["prior"]]}
    row |= {"first stage": options.get("first_stage", "separate"), "draws": draws}
    return row | dict(zip(("sw.sar", "sw.fit", "seconds"), np.median(times, axis=0), strict=True))


if __name__ == "__main__":
    quiet()
    threadpool_limits(1)
    design, rows = sw.unrestricted.ring_design(30), []
    for periods in STATED:
        table = design.simulate(periods, 0)
        peer, source = peer_seconds(table, periods)
        for kind in ("separate", "joint"):
            row = timed(design, table, 5, prior="horseshoe", first_stage=kind)
            rows.append(row | {"peer": f"{peer:.0f} ({source})", "ratio": round(peer / row["seconds"])})
    show("Against the authors' code", rows)
    rows = []
    for design, periods, repeats in (
        (sw.unrestricted.ring_design(100), 50, 3),
        (sw.unrestricted.signed_design(500, 0), 20, 1),
    ):
        for prior in PRIORS:
            row = timed(design, design.simulate(periods, 0), repeats, prior=prior)
            rows.append(row | {"peak GB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6})
    show("Larger panels", rows)
