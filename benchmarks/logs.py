"""Reading a long log, against plain pandas.read_csv: python benchmarks/logs.py

Times are the least processor seconds of three tries, which other work changes little.
"""

import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from fleetlqr_client.logs import read_log
from harness import hardware, header, row

ROWS = 1_000_000


def seconds(job, *arguments, **options):
    return min(
        timeit.repeat(
            lambda: job(*arguments, **options), timer=time.process_time, number=1, repeat=3
        )
    )


def forms():
    """Each form's name, text, and the options with which pandas reads the same values."""
    values = np.random.default_rng(0).normal(size=(ROWS, 4)).tolist()
    cells = [f"{a:.5f},{b:.5f},{c:.5f},{u:.5f}\n" for a, b, c, u in values]
    top = "time,a,b,c,u\n"
    plain = top + "".join(f"{k / 100},{rest}" for k, rest in enumerate(cells))
    yield "commas", plain, {}
    yield (
        "CR LF, a quoted name in front",
        "".join(f'"rig",{line}\r\n' for line in plain.splitlines()),
        {},
    )
    german = plain.replace(",", ";").replace(".", ",")
    yield "semicolons, decimal commas", german, {"sep": ";", "decimal": ","}
    counts = np.c_[np.arange(ROWS), np.multiply(values, 1000)].astype(int).tolist()
    yield "whole numbers", top + "".join(",".join(map(str, line)) + "\n" for line in counts), {}
    stamps = (np.datetime64("2024-03-04T00:00:00") + np.arange(ROWS)).astype(str).tolist()
    stamped = top + "".join(f"{stamp},{rest}" for stamp, rest in zip(stamps, cells, strict=True))
    yield "ISO timestamps", stamped, {"parse_dates": ["time"]}


def main():
    print(f"{ROWS:,} rows of 5 columns; {hardware()}, pandas {pd.__version__}\n")
    header("file", "`read_log`, s", "`pandas.read_csv`, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, text, options in forms():
            path.write_text(text, newline="")
            ours = seconds(read_log, path, ["a", "b", "c"], ["u"])
            plain = seconds(pd.read_csv, path, **options)
            row(name, f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.1f}")


if __name__ == "__main__":
    main()
