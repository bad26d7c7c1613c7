"""PX4's ULog, through pyulog."""

import contextlib
import io
from dataclasses import replace

from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.formats.frames import table_of
from fleetlqr_client.logs.formats.source import Source
from fleetlqr_client.logs.request import Request
from fleetlqr_client.logs.table import Table


def tables(source: Source, request: Request) -> list[Table]:
    """One a topic. Further instances of a topic are numbered, as in `sensor_gyro_1`."""
    pyulog = require("pyulog")
    # pyulog prints what it thinks of a damaged file.
    with source.read_as("ULog file") as file, contextlib.redirect_stdout(io.StringIO()):
        log = pyulog.ULog(file)
    notes = [f"{source.path} is damaged in places, which are left out"] * log.file_corruption
    found = []
    for topic in log.data_list:
        title = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        table = table_of(source.place, topic.data, title, {"timestamp": "us"})
        found.append(replace(table, warnings=notes))
    return found
