"""ROS bags and MCAP files: a table for each topic, timed by when its messages were recorded."""

import dataclasses
import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from fleetlqr_client.logs.columns import mentions
from fleetlqr_client.logs.extra import MissingExtraError, require
from fleetlqr_client.logs.formats.frames import table_of
from fleetlqr_client.logs.formats.known import VECTOR
from fleetlqr_client.logs.formats.nested import as_columns
from fleetlqr_client.logs.formats.source import Source
from fleetlqr_client.logs.request import Request
from fleetlqr_client.logs.table import Table
from fleetlqr_client.logs.timing.clock import RECORDED

_Decoder = Callable[[bytes], Any]


def ros1_tables(source: Source, request: Request) -> list[Table]:
    return _bag_tables(source, request, ".bag")


def ros2_tables(source: Source, request: Request) -> list[Table]:
    return _bag_tables(source, request, ".db3")


def _bag_tables(source: Source, request: Request, suffix: str) -> list[Table]:
    highlevel, types = require("rosbags.highlevel"), require("rosbags.typesys")
    # Bags of older ROS 2 releases do not describe their messages.
    standard = types.get_typestore(types.Stores.LATEST) if suffix == ".db3" else None
    with (
        source.read_as("ROS bag"),
        source.on_disk(suffix) as path,
        highlevel.AnyReader([path], default_typestore=standard) as bag,
    ):
        messages = (
            (link.topic, time, data, partial(bag.deserialize, typ=link.msgtype))
            for link, time, data in bag.messages()
        )
        return _topics(source, request, messages)


def mcap_tables(source: Source, request: Request) -> list[Table]:
    mcap, decoder = require("mcap.reader"), cache(_decoder)
    with source.read_as("MCAP file") as file:
        reader = mcap.NonSeekingReader(file, record_size_limit=source.allowance.left)

        def decode(encoding: str, schema: Any, data: bytes) -> Any:
            return decoder(encoding, *((schema.name, schema.data) if schema else ("", b"")))(data)

        messages = (
            (channel.topic, m.log_time, m.data, partial(decode, channel.message_encoding, schema))
            for schema, channel, m in reader.iter_messages(log_time_order=False)
        )
        return _topics(source, request, messages)


def _topics(
    source: Source, request: Request, messages: Iterable[tuple[str, int, bytes, _Decoder]]
) -> list[Table]:
    """Of a topic that holds nothing asked for, the first message is enough: it has the names."""
    records: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
    in_use, wanted, unread = {}, request.wanted, {}
    for topic, time, data, decode in messages:
        if topic not in in_use:
            try:
                names = [f"{topic}.{name}" for name in as_columns([_plain(decode(data))])]
            except MissingExtraError:
                raise
            except Exception as error:
                in_use[topic], unread[topic] = False, error
                continue
            in_use[topic] = any(mentions(names, name) for name in wanted)
        elif not in_use[topic]:
            continue
        source.allowance.spend(len(data) * in_use[topic])
        records[topic].append(_plain(decode(data)) | {RECORDED: time})
    if unread and not records:
        raise next(iter(unread.values()))
    notes = [f"{source.path}: the messages of {topic} cannot be decoded" for topic in unread]
    tables = []
    for topic, found in records.items():
        columns = as_columns(sorted(found, key=lambda record: record[RECORDED]))
        table = table_of(source.place, columns, topic, {RECORDED: "ns"})
        tables.append(dataclasses.replace(table, warnings=notes))
    return tables


def _decoder(encoding: str, name: str, schema: bytes) -> _Decoder:
    if encoding == "json":
        return json.loads
    if encoding == "protobuf":
        from google.protobuf import descriptor_pb2, message_factory

        files = descriptor_pb2.FileDescriptorSet.FromString(schema).file
        return message_factory.GetMessages(files)[name].FromString
    types = require("rosbags.typesys")
    store = types.get_typestore(types.Stores.EMPTY)
    package, *_, kind = name.split("/")
    name, text = f"{package}/msg/{kind}", schema.decode()
    store.register(types.get_types_from_msg(text, name))
    decode = {"cdr": store.deserialize_cdr, "ros1": store.deserialize_ros1}[encoding]
    return partial(decode, typename=name)


def _plain(message: Any) -> Any:
    """A message of ROS or of protobuf as dicts and lists."""
    if dataclasses.is_dataclass(message):
        names = [f.name for f in dataclasses.fields(message) if not f.name.startswith("__")]
    elif hasattr(message, "DESCRIPTOR"):
        names = [field.name for field in message.DESCRIPTOR.fields]
    elif isinstance(message, str | bytes | dict) or not hasattr(message, "__len__"):
        return message
    else:
        return [_plain(part) for part in message] if len(message) <= VECTOR else []
    return {name: _plain(getattr(message, name)) for name in names}
