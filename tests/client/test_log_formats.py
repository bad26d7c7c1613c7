"""Every format gives the same log as a clean CSV."""

import bz2
import gzip
import io
import json
import lzma
import struct
import sys
import zipfile
from datetime import datetime, timedelta

import h5py
import numpy as np
import pandas as pd
import pytest
from google.protobuf import descriptor_pb2, wrappers_pb2
from mcap.writer import Writer
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat

from fleetlqr.errors import InputError
from fleetlqr_client.logs import read_log
from fleetlqr_client.logs.formats import source
from support.logs import as_csv, as_lines, as_records, assert_is, motor, written

GOOD = motor()
RECORDS, FRAME, CSV = as_records(GOOD), pd.DataFrame(GOOD), as_csv(GOOD).encode()
LISTS = {name: column.tolist() for name, column in GOOD.items()}
NESTED = [
    {"t": r["time"], "motor": {"pwm": r["pwm"], "state": {"speed": r["speed"]}}} for r in RECORDS
]
NANOS = 1_700_000_000 * 10**9 + 20_000_000 * np.arange(80)
MOMENTS = [datetime(2024, 3, 4, 12, 1, 2) + timedelta(seconds=t) for t in LISTS["time"]]
SERIAL = GOOD | {"clock": [f"{m:%H:%M:%S.%f}"[:-3] for m in MOMENTS], "ms": 20 * np.arange(80)}


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)

    return saved(write)


def hdf5(file):
    with h5py.File(file, "w", userblock_size=512) as root:
        for name, column in GOOD.items():
            root[f"log/{name}"] = column[None]
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


def ulog(file):
    def message(kind, body):
        file.write(struct.pack("<HB", len(body), ord(kind)) + body)

    file.write(b"ULog\x01\x12\x35\x01" + bytes(8))
    topics = {"drive": "pwm", "wheel": "speed"}
    for topic, name in topics.items():
        message("F", f"{topic}:uint64_t timestamp;double {name};".encode())
    for number, (topic, name) in enumerate(topics.items()):
        message("A", struct.pack("<BH", 0, number) + topic.encode())
        for row, value in enumerate(GOOD[name]):
            message("D", struct.pack("<HQd", number, 5_000_000 + 20_000 * row, value))


def ros_messages(store):
    serialise = store.serialize_ros1 if store is ROS1 else store.serialize_cdr
    for name in ("pwm", "speed"):
        data = [bytes(serialise(store.types[FLOAT](value), FLOAT)) for value in LISTS[name]]
        yield f"/motor/{name}", zip(NANOS.tolist(), data, strict=True)


def mcap(encoding):
    def write(file):
        writer = Writer(file)
        writer.start()
        if encoding == "cdr":
            schema, topics = (FLOAT, "ros2msg", b"float64 data"), ros_messages(ROS2)
        else:
            files = descriptor_pb2.FileDescriptorSet()
            wrappers_pb2.DESCRIPTOR.CopyToProto(files.file.add())
            schema = "google.protobuf.DoubleValue", encoding, files.SerializeToString()
            encode = {
                "json": lambda value: json.dumps({"value": value}).encode(),
                "protobuf": lambda value: wrappers_pb2.DoubleValue(value=value).SerializeToString(),
            }[encoding]
            topics = [
                (name, zip(NANOS.tolist(), map(encode, LISTS[name]), strict=True))
                for name in ("pwm", "speed")
            ]
        number = writer.register_schema(*schema)
        for topic, messages in topics:
            channel = writer.register_channel(topic, encoding, number)
            for time, data in messages:
                writer.add_message(channel, time, data, time)
        writer.finish()

    return write


FLOAT, ROS1, ROS2 = "std_msgs/msg/Float64", *map(get_typestore, (Stores.ROS1_NOETIC, Stores.LATEST))
FORMS = {
    "JSON records": lambda: json.dumps(RECORDS),
    "JSON on one long line": lambda: json.dumps({"notes": "x" * 140_000, "entries": RECORDS}),
    "JSON nested": lambda: json.dumps({"time": "2024-03-04", "run": {"log": NESTED}}, indent=1),
    "JSON columns": lambda: json.dumps(
        {"time": LISTS["time"], "data": FRAME[["pwm", "speed"]].to_dict("list")}
    ),
    "JSON rows": lambda: json.dumps([list(GOOD), *FRAME.to_numpy().tolist()]),
    "JSON with a header": lambda: json.dumps(
        {"names": list(GOOD), "rows": FRAME.to_numpy().tolist()}
    ),
    "JSON of ROS": lambda: json.dumps(
        [
            {
                "stamp": {"sec": k // 50, "nanosec": k % 50 * 20_000_000},
                "pwm": r["pwm"],
                "speed": r["speed"],
            }
            for k, r in enumerate(RECORDS)
        ]
    ),
    "JSON signals": lambda: json.dumps(
        {n: {"t": LISTS["time"], "value": LISTS[n]} for n in ("pwm", "speed")}
    ),
    "JSON long": lambda: FRAME.melt("time").to_json(orient="records"),
    "JSON from pandas": FRAME.to_json,
    "JSON by index": lambda: FRAME.to_json(orient="index"),
    "JSON split": lambda: FRAME.to_json(orient="split"),
    "JSON Lines": lambda: "".join(json.dumps(record) + "\n" for record in NESTED),
    "JSON Lines in UTF-16": lambda: FRAME.to_json(orient="records", lines=True).encode("utf-16"),
    "Parquet": FRAME.to_parquet,
    "Parquet nested": lambda: pd.DataFrame(NESTED).to_parquet(),
    "Parquet by date": lambda: (
        FRAME[["pwm", "speed"]].set_axis(pd.Index(MOMENTS, name="at")).to_parquet()
    ),
    "Parquet long": lambda: FRAME.melt("time").astype({"variable": "category"}).to_parquet(),
    "MATLAB": lambda: saved(lambda file: savemat(file, GOOD | {"gain": 2.0})),
    "MATLAB struct": lambda: saved(lambda file: savemat(file, {"log": GOOD}, do_compression=True)),
    "MATLAB 7.3": lambda: saved(hdf5),
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz of JSON": lambda: lzma.compress(json.dumps(RECORDS).encode()),
    "zip": lambda: zipped(**{"logs/run.csv": CSV, "__MACOSX/._run.csv": b"\0"}),
    "zip of topics": lambda: zipped(
        **{n: FRAME[["time", n]].to_csv(index=False) for n in ("pwm", "speed")}
    ),
    "zip of a workbook": lambda: zipped(book=saved(lambda file: FRAME.to_excel(file))),
    "ULog": lambda: saved(ulog),
    "MCAP of ROS 2": lambda: saved(mcap("cdr")),
    "MCAP of JSON": lambda: saved(mcap("json")),
    "MCAP of protobuf": lambda: saved(mcap("protobuf")),
    "monitor with a header": lambda: (
        "12:01:02.000 -> pwm,speed\n" + as_lines(SERIAL, "{clock} -> {pwm},{speed}")
    ),
    "monitor with labels": lambda: as_lines(SERIAL, "{clock} -> pwm:{pwm},speed:{speed}"),
    "monitor with brackets": lambda: as_lines(SERIAL, "[{clock}] PWM = {pwm} % Speed: {speed} rpm"),
    "monitor with units": lambda: as_lines(SERIAL, "t={ms}ms pwm={pwm} speed={speed}rad/s"),
    "monitor, a line each": lambda: as_lines(SERIAL, ">time:{time}\n>pwm:{pwm}\n>speed:{speed}"),
    "monitor in colour": lambda: as_lines(
        SERIAL, "\x1b[0;32m{clock} pwm={pwm} speed={speed}\x1b[0m"
    ),
    "monitor of JSON": lambda: as_lines(SERIAL, '{clock} -> {{"pwm": {pwm}, "speed": {speed}}}'),
    "labels as cells": lambda: as_lines(SERIAL, "t,{time},pwm,{pwm},speed,{speed}"),
}


def read(path, content, states=("speed",), inputs=("pwm",), **options):
    return read_log(written(path / "run.log", content), states, inputs, **options)


@pytest.mark.parametrize("form", FORMS)
def test_a_format_is_told_by_its_content_and_gives_the_clean_result(tmp_path, form):
    log = read(tmp_path, FORMS[form]())
    assert_is(log, GOOD)
    assert log.warnings == []


def test_ros_bags(tmp_path):
    for writer, store in (
        (rosbag1.Writer(tmp_path / "one.bag"), ROS1),
        (rosbag2.Writer(tmp_path / "two", version=9), ROS2),
    ):
        with writer as bag:
            for topic, messages in ros_messages(store):
                link = bag.add_connection(topic, FLOAT, typestore=store)
                for time, data in messages:
                    bag.write(link, time, data)
    written(tmp_path / "one.bag.gz", gzip.compress((tmp_path / "one.bag").read_bytes()))
    for name in ("one.bag", "one.bag.gz", "two", "two/two.db3"):
        log = read_log(tmp_path / name, ["/motor/speed.data"], ["pwm"])
        assert_is(log, GOOD)
        assert (log.name, log.warnings) == (name[:3], [])
    with pytest.raises(InputError, match=r"unknown column 'sped'.*/motor/speed\.data"):
        read_log(tmp_path / "one.bag", ["sped"], ["pwm"])


def test_a_monitor_without_a_clock_or_a_unit(tmp_path):
    text = "booting, v2\n" + as_lines(GOOD, "pwm:{pwm},speed:{speed}")
    log = read(tmp_path, text)
    assert_is(log, GOOD, period=None)
    assert "line 1: no labelled values" in log.warnings[0]
    with pytest.raises(InputError, match="did you mean 'speed'"):
        read(tmp_path, text, ["sped"])
    pairs = as_lines(SERIAL, "t,{ms},pwm,{pwm},speed,{speed}")
    log = read(tmp_path, pairs)
    assert_is(log, GOOD)
    assert "taken as milliseconds" in log.warnings[0]
    assert_is(read(tmp_path, pairs, ["6"], ["4"], time="2 [ms]"), GOOD)


def test_matrices_and_vectors_are_numbered(tmp_path):
    matrix = saved(lambda file: savemat(file, {"data": FRAME.to_numpy()}))
    assert_is(read(tmp_path, matrix, ["data[2]"], ["2"], time="1"), GOOD)
    vectors = [{"time": r["time"], "x": [r["pwm"], r["speed"]]} for r in RECORDS]
    for content in (json.dumps(vectors), pd.DataFrame(vectors).to_parquet()):
        assert_is(read(tmp_path, content, ["x[1]"], ["x[0]"]), GOOD)


def test_a_broken_line_of_json_splits_the_log(tmp_path):
    lines = list(map(json.dumps, RECORDS))
    lines[30] = lines[30][:9]
    log = read(tmp_path, "\n".join(lines))
    assert [len(states) for states, _ in log.segments] == [30, 49]
    assert "line 31" in log.warnings[0]


REFUSED = {
    "line 1: not valid JSON at character": lambda: json.dumps(RECORDS)[:-9],
    "record 4: 'ERR' in column 'speed'": lambda: json.dumps(
        [*RECORDS[:3], RECORDS[3] | {"speed": "ERR"}]
    ),
    "no series of numbers": lambda: '{"speed": 1, "pwm": 2}',
    "nested over 32 levels": lambda: '{"a":' * 40 + json.dumps(RECORDS) + "}" * 40,
    "is nested over": lambda: "[" * 100_000,
    "nested over 3 deep": lambda: gzip.compress(gzip.compress(zipped(a=gzip.compress(CSV)))),
    "not a readable compressed file": lambda: gzip.compress(CSV)[:-20],
    "not a readable Parquet": lambda: FRAME.to_parquet()[:-20],
    "not a readable .mat": lambda: FORMS["MATLAB"]()[:-20],
    "not a readable MCAP": lambda: saved(mcap("cdr"))[:60],
    "not a readable ROS bag": lambda: b"#ROSBAG V2.0\n\0\0",
    "not a readable ULog": lambda: b"ULog\x01\x12",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_damaged_file_gets_one_error(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, REFUSED[message]())


@pytest.mark.parametrize(
    "form", ["gzip", "zip", "Parquet", "MATLAB struct", "MATLAB 7.3", "MCAP of ROS 2"]
)
def test_nothing_unpacks_past_the_limit(tmp_path, monkeypatch, form):
    monkeypatch.setattr(
        "fleetlqr_client.logs.formats.archives.Allowance", lambda path: source.Allowance(path, 1000)
    )
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, FORMS[form]())


@pytest.mark.parametrize(
    ("form", "module", "extra"),
    [
        ("Parquet", "pyarrow.parquet", "parquet"),
        ("MATLAB 7.3", "h5py", "matlab"),
        ("ULog", "pyulog", "ulog"),
        ("MCAP of JSON", "mcap.reader", "ros"),
    ],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, form, module, extra):
    content = FORMS[form]()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"`{extra}` extra"):
        read(tmp_path, content)
