"""Sends readings with unmodified Python clients: clients.py MQTT_PORT HTTP_PORT."""

import sys

import influxdb
import influxdb_client
import paho.mqtt.client as paho
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

mqtt_port, http_port = map(int, sys.argv[1:])

for protocol in (paho.MQTTv31, paho.MQTTv311, paho.MQTTv5):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, "device", protocol=protocol)
    client.username_pw_set("gw", "hush")
    client.connect("127.0.0.1", mqtt_port)
    client.loop_start()
    client.subscribe("cmnd/#", 1)
    sent = [client.publish("t", f"paho n={n}", qos) for qos in (0, 1, 2) for n in range(50)]
    for message in sent:
        message.wait_for_publish(60)
        assert message.is_published()
    client.disconnect()
    client.loop_stop()

for gzip in (False, True):
    old = influxdb.InfluxDBClient("127.0.0.1", http_port, "gw", "hush", "t", gzip=gzip)
    assert old.ping()
    old.create_database("t")
    assert old.write_points([{"measurement": "v1", "fields": {"n": 1, "s": 'a"\nb'}, "time": 1700000000}], "s")
    try:
        old.write_points(["broken"], protocol="line")
        sys.exit("InfluxDB 1's client saw no error")
    except influxdb.exceptions.InfluxDBClientError as error:
        assert error.code == 400 and "line 1" in error.content

    with influxdb_client.InfluxDBClient(f"http://127.0.0.1:{http_port}", "hush-token", org="o", enable_gzip=gzip) as new:
        assert new.ping()
        write = new.write_api(SYNCHRONOUS).write
        write("t", record=influxdb_client.Point("v2").field("n", 1.5).time(1700000000000, "ms"))
        try:
            write("t", record="broken")
            sys.exit("InfluxDB 2's client saw no error")
        except ApiException as error:
            assert error.status == 400 and "line 1" in error.message
