"""Sends Sparkplug B with pysparkplug: sparkplug.py PORT birth|data."""

import dataclasses
import datetime
import sys

import paho.mqtt.publish
from pysparkplug import DataType as T
from pysparkplug import DBirth, DData, DDeath, Metric, NBirth

TIME = 1769860800000
VALUES = [
    (T.INT8, -8), (T.INT16, -16), (T.INT32, -32), (T.INT64, -(2**62)),
    (T.UINT8, 255), (T.UINT16, 65535), (T.UINT32, 2**32 - 1), (T.UINT64, 2**64 - 1),
    (T.FLOAT, 0.1), (T.DOUBLE, 0.1), (T.BOOLEAN, True), (T.STRING, "é"), (T.TEXT, "t"), (T.UUID, "u"),
    (T.DATETIME, datetime.datetime.fromtimestamp(TIME / 1000, datetime.timezone.utc)), (T.BYTES, b"\x01"),
    (T.INT16_ARRAY, (-1, 2)), (T.BOOLEAN_ARRAY, (False, True)), (T.STRING_ARRAY, ("a", "b")),
]
metrics = [Metric(TIME, kind.name.lower(), kind, value=value, alias=alias) for alias, (kind, value) in enumerate(VALUES, 1)]
if sys.argv[2] == "birth":
    node = NBirth(TIME, 0, (Metric(TIME, "bdSeq", T.INT64, value=0),))
    messages = [("NBIRTH/n", node.encode(include_dtypes=True)),
                ("DBIRTH/n/d", DBirth(TIME, 1, tuple(metrics)).encode(include_dtypes=True))]
else:
    bare = [dataclasses.replace(metric, name=None, timestamp=TIME + 1, is_historical=True) for metric in metrics]
    messages = [("DDATA/n/d", DData(TIME + 9, 2, tuple(bare)).encode(include_dtypes=False)),
                ("DDEATH/n/d", DDeath(TIME + 10, 3).encode())]
paho.mqtt.publish.multiple([(f"spBv1.0/g/{topic}", payload, 1) for topic, payload in messages],
                           hostname="127.0.0.1", port=int(sys.argv[1]))
