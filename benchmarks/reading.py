"""CPU time to read a usual input, and one ten times as large.

python benchmarks/reading.py

The usual size is the 3,000 counties of the United States: with ten neighbours each, over 20 periods. A dense
matrix has 300 units, and then ten times the entries. The rows go to reading.csv.
"""

import struct
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io

import pymc_sw as sw
from pymc_sw.inputs import read_panel

UNITS, NEIGHBORS, PERIODS, DENSE_UNITS = 3000, 10, 20, 300
rng = np.random.default_rng(0)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def files(scale, folder):
    """Write one network in each format, and yield what reads it."""
    n = scale * UNITS
    w = sw.nearest_neighbors(rng.random((n, 2)), NEIGHBORS).matrix
    w.data = rng.uniform(0.1, 1, w.nnz).round(6)
    lists, values = w.indices.reshape(n, -1), w.data.reshape(n, -1)
    links = list(zip(np.repeat(range(n), NEIGHBORS), w.indices, w.data, strict=True))
    dense = rng.uniform(0.1, 1, (round(DENSE_UNITS * scale**0.5),) * 2).round(6)
    np.fill_diagonal(dense, 0)
    texts = {
        "links.gal": f"{n}\n" + lines(line for i, row in enumerate(lists) for line in ((i, NEIGHBORS), row)),
        "links.gwt": f"{n}\n" + lines(links),
        "edges.csv": "from,to,weight\n" + lines(links, ","),
        "stata_neighbors.txt": f"{n}\n" + lines([i, *row] for i, row in enumerate(lists)),
        "stata_matrix.txt": f"{len(dense)}\n" + lines([i, *row] for i, row in enumerate(dense)),
        "matrix.csv": pd.DataFrame(dense).to_csv(),
        "bare.csv": lines(dense, ","),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    record = struct.Struct(f"<2l{NEIGHBORS}l{NEIGHBORS + 1}d")
    records = (record.pack(i, NEIGHBORS, *lists[i], *values[i], values[i].sum()) for i in range(n))
    (folder / "links.swm").write_bytes(b"ID;Unknown\n" + struct.pack("<2l", n, 0) + b"".join(records))
    io.savemat(folder / "links.mat", {"W": w})
    io.mmwrite(folder / "links.mtx", w)
    for path in sorted(folder.iterdir()):
        yield path.name, partial(sw.read_weights, path, distances="keep")


def tables(scale):
    n = scale * UNITS
    cells = pd.MultiIndex.from_product([[f"{i:05}" for i in range(n)], range(PERIODS)], names=["id", "t"])
    full = pd.DataFrame(rng.uniform(1, 2, (len(cells), 3)), cells, list("yxz")).reset_index()
    read = partial(read_panel, "y ~ x + scale(z)", unit="id", time="t", fixed_effects="both")
    yield "table", partial(read, full)
    yield "table with gaps", partial(read, full.sample(frac=0.9, random_state=0), missing="impute")
    places = rng.uniform(-60, 60, (scale * 10_000, 2))
    yield "30 nearest of 10,000 places", partial(sw.nearest_neighbors, places, 30, degrees=True)


def seconds(task):
    """The least of three runs, so that imports and other processes do not count."""
    times = []
    for _ in range(3):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def measure(scale):
    with tempfile.TemporaryDirectory() as folder:
        return {name: seconds(task) for name, task in (*files(scale, Path(folder)), *tables(scale))}


if __name__ == "__main__":
    found = pd.DataFrame({"usual_seconds": measure(1), "tenfold_seconds": measure(10)}).rename_axis("input")
    found["ratio"] = found["tenfold_seconds"] / found["usual_seconds"]
    found.round(3).to_csv(Path(__file__).with_suffix(".csv"))
    print(found.round(3).to_string())
