"""A campaign on large Parquet pools, each in a process of its own."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit

from benchmarks.common import Lines, Settings, header, row
from opal_lib import Campaign

_FEATURES = [f"x{number}" for number in range(20)]
_ROUNDS, _CHUNK = 3, 100_000


def _write_pool(folder: Path, size: int) -> None:
    random, labels, writer = np.random.default_rng(0), [], None
    for start in range(0, size, _CHUNK):
        x, group = random.normal(size=(20, _CHUNK)), random.binomial(1, 0.2, _CHUNK)
        labels.append(random.random(_CHUNK) < expit(1.5 * x[0] - x[1] * x[2] + 0.4 * group - 1))
        ids = [f"C{number:08d}" for number in range(start, start + _CHUNK)]
        table = pa.table({"id": ids, "group": group} | dict(zip(_FEATURES, x, strict=True)))
        writer = writer or pq.ParquetWriter(folder / "pool.parquet", table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()
    np.save(folder / "labels.npy", np.concatenate(labels))


def _run_campaign(folder: Path) -> dict[str, float]:
    labels, began = np.load(folder / "labels.npy"), time.monotonic()
    design = {
        "budget": 100 * _ROUNDS,
        "batch_size": 100,
        "seed": 1,
        "pool": {"path": str(folder / "pool.parquet"), "features": _FEATURES},
        "label": {"type": "binary"},
        "estimand": {"kind": "odds_ratio", "group": "group", "compare": [1, 0]},
    }
    campaign = Campaign.start(design, store=folder / "store")
    started = time.monotonic()
    while (request := campaign.next_round()) is not None:
        campaign.add_labels({name: int(labels[int(name[1:])]) for name in request["id"]})
    campaign.interval()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"start": started - began, "round": (time.monotonic() - started) / _ROUNDS, "peak": peak}


def scale(settings: Settings) -> Lines:
    yield header("rows", "start, s", "a round, s", "÷ the size before", "peak memory, GB")
    previous = None
    for size in (10**5, 10**6, 10**7) if settings.share >= 1 else (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            _write_pool(Path(folder), size)
            found = json.loads(subprocess.check_output([sys.executable, "-m", __name__, folder]))
        growth, previous = f"{found['round'] / previous:.1f}" if previous else "", found["round"]
        yield row(
            f"{size:,}", f"{found['start']:.1f}", f"{previous:.1f}", growth, f"{found['peak']:.2f}"
        )


if __name__ == "__main__":
    print(json.dumps(_run_campaign(Path(sys.argv[1]))))
