"""paho as a subscriber, in each version, over TCP and WebSocket. Arguments: the two ports."""

import queue
import sys

import paho.mqtt.client as mqtt

for transport, port in zip(["tcp", "websockets"], sys.argv[1:]):
    for version in [mqtt.MQTTv31, mqtt.MQTTv311, mqtt.MQTTv5]:
        events = queue.Queue()
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "paho", protocol=version, transport=transport)
        client.on_connect = lambda client, *_: client.subscribe("echo/#", 2)
        client.on_subscribe = lambda *_: events.put("subscribed")
        client.on_message = lambda _client, _data, message: events.put((message.qos, message.payload))
        client.connect("127.0.0.1", int(port))
        client.loop_start()
        assert events.get(timeout=60) == "subscribed"
        for qos in range(3):
            payloads = [b"", bytes(range(256)) * 800] + [str(n).encode() for n in range(50)]
            for payload in payloads:
                client.publish("echo/a", payload, qos)
            assert [events.get(timeout=60) for _ in payloads] == [(qos, payload) for payload in payloads]
        client.disconnect()
        client.loop_stop()
