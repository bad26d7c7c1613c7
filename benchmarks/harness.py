"""What the benchmarks share: worker processes, figures with intervals, Markdown tables."""

import multiprocessing
import os
import platform
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from fleetlqr_lab.batch.intervals import interval

FLEETLQR = [sys.executable, "-m", "fleetlqr_cli"]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=900).stdout


def workers():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def figure(samples):
    mean, width = interval(samples)
    return f"{mean:,.0f} ± {width:,.0f}" if mean >= 30 else f"{mean:.2f} ± {width:.2f}"


def ratio(numerators, denominators):
    """Samples whose mean is the ratio of the means, and whose scatter is that ratio's."""
    numerators, denominators = np.asarray(numerators), np.asarray(denominators)
    value = numerators.mean() / denominators.mean()
    return value + (numerators - value * denominators) / denominators.mean()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def verdict(met):
    return "met" if met else "**missed**"


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    software = f"Python {platform.python_version()}, NumPy {np.__version__}"
    return f"{os.cpu_count()} cores of {processor}, {software}"
