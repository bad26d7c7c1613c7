"""The time of a round over gRPC: against a bare echo, against Flower, and watched. See speed.py."""

import json
import re
import subprocess
import sys
import tempfile
import threading
import urllib.request
from contextlib import suppress
from pathlib import Path

import numpy as np

from harness import FLEETLQR, figure, output, ratio, row, verdict

HERE = Path(__file__).parent
VIEWERS = 10
# Clients, epochs and repeats.
SIZES = ((60, 10, 5), (1000, 1, 2))


def view(url, number, rest, over, pages):
    """As an open page does. Each viewer looks at another plant, so none shares a rendering."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.addheaders = [("Accept-Encoding", "gzip")]
    over.wait(rest * number / VIEWERS)
    while not over.is_set():
        with suppress(OSError), opener.open(f"{url}?plant=plant-{number:03}", timeout=30) as page:
            pages.append(len(page.read()))
        over.wait(rest)


def round_ms(count, epochs, rest=None):
    """With viewers who `rest` so many seconds between pages; or with no page at all."""
    keys = {"fleet.per_cluster": -(-count // 3), "schedule.epochs": epochs, "network.deadline": 60}
    flags = [f"--set={key}={value}" for key, value in keys.items()]
    flags += ["--processes=1"] + ["--web=127.0.0.1:0"] * (rest is not None)
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as folder:
        over, pages, viewers = threading.Event(), [], []
        with subprocess.Popen([*FLEETLQR, "run", *flags, "--out", folder], **pipes) as run:
            if rest is not None:
                url = re.search(r"http\S+", run.stderr.readline())[0]
                for number in range(VIEWERS):
                    arguments = url, number, rest, over, pages
                    viewers.append(threading.Thread(target=view, args=arguments))
                    viewers[-1].start()
            try:
                run.communicate(timeout=900)
            finally:
                over.set()
        for viewer in viewers:
            viewer.join()
        assert len(pages) >= len(viewers), "the viewers saw nothing"
        return json.loads(Path(folder, "summary.json").read_text())["runs"][0]["round_ms"]


def rounds(arguments):
    for count, epochs, repeats in SIZES:
        echo_command = sys.executable, HERE / "echo.py", str(count)
        pairs = [(round_ms(count, epochs), float(output(*echo_command))) for _ in range(repeats)]
        ours, echo = np.median(pairs, axis=0)
        measured = f"{ours:.0f} ms, {ours / echo:.1f} × the bare echo ({echo:.0f} ms)"
        row(f"a round, {count:,} clients", measured, "≤ 2.5 ×", verdict(ours <= 2.5 * echo))
        if count == SIZES[0][0] and arguments.flower:
            version, theirs = output(arguments.flower, HERE / "flower_round.py", str(count)).split()
            factor = float(theirs) / ours
            measured = f"{factor:.1f} × faster than Flower {version} ({float(theirs):.0f} ms)"
            row(f"a round, {count} clients", measured, "≥ 6 ×", verdict(factor >= 6))


def watched_rounds(arguments):
    for count, epochs, _ in SIZES:
        runs = [
            [round_ms(count, epochs, rest) for rest in (None, 1.0)] for _ in range(arguments.pairs)
        ]
        plain, watched = np.transpose(runs)
        factor = ratio(watched, plain)
        measured = f"{watched.mean():.0f} ms, {figure(factor)} × with no page"
        case = f"a round with ten viewers, {count:,} clients"
        row(case, measured, "≤ 1.1 ×", verdict(factor.mean() <= 1.1))
