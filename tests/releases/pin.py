#!/usr/bin/env python3
"""Records a release in a folder beside this script, for the tests here to hold later ones to.

    tests/releases/pin.py NAME COMMIT [PROGRAMS]

It builds COMMIT, unless PROGRAMS is a folder with that commit's two binaries. It needs
mosquitto_pub, nats-server, PostgreSQL and the Python package pysparkplug. Only NAME/api.rs is
written by hand: the script starts it from the last release's, and lists the public items that it
does not use yet.

It records two sites, each as a crash leaves it. The first, in NAME, uses what every release has.
The plant, in NAME/plant, uses each stored format that came after 0.1.0.
"""

import base64, contextlib, gzip, http.server, json, os, re, shutil, socket, sqlite3, struct
import subprocess, sys, tempfile, threading, time, urllib.error, urllib.request, zlib
from pathlib import Path

from pysparkplug import DataType, DBirth, DData, Metric, NBirth, NData

HERE = Path(__file__).resolve().parent
LISTEN = '\n[listen]\nmqtt = "127.0.0.1:0"\nhttp = "127.0.0.1:0"\nadmin = "127.0.0.1:0"\n'

# `waiting` keeps a backlog, and `lines` cannot store a line break.
SITE = """\
[bridges.absent]
url = "mqtt://127.0.0.1:1"
topics = ["#"]

[types.stored]
topics = ["stored/{node}"]
databases = ["stored"]
latency_target = "10s"

[types.waiting]
databases = ["waiting"]
sink = { kind = "http", url = "http://127.0.0.1:1/write" }

[types.lines]
databases = ["lines"]
sink = { kind = "file", format = "line" }
"""
# Everything goes to SQLite, and the last type takes what matched none.
RECOVERY = re.sub(r"sink = .*\n", "", SITE) + "\n[types.rest]\n"
EVERY_KIND = 'air,room=lab\\ 1,é=ü f=21.5,i=-9007199254740993i,u=18446744073709551615u,b=true,s="a \\"b\\" °C" {}\n'
ROUTES = [
    *(f"http GET {path}" for path in ["/ping", "/api/v2/ping", "/health", "/ready", "/query?q=SHOW+DATABASES"]),
    *(f"http {verb} {path}" for verb in ["POST", "PUT"]
      for path in ["/write?db=stored&precision=s", "/api/v2/write?bucket=stored&org=o", "/ingest/stored",
                   "/api/v3/write_lp?db=stored"]),
    *(f"admin GET {path}" for path in ["/", "/metrics", "/api/status", "/api/history", "/healthz", "/readyz",
                                       "/sensors", "/api/sensors", "/api/sensors?type=absent"]),
]

PLANT = """\
[listen]
mqtt = "127.0.0.1:0"
http = "127.0.0.1:0"
admin = "127.0.0.1:0"
allow_anonymous = true

[broker]
anonymous = { subscribe = ["#"] }

[credentials.gateway]
password = "pinned"
subscribe = ["#"]

[types.packed]
topics = ["packed/{node}"]
paths = ["/report"]
silent_after = "1ms"

[types.columns]
databases = ["columns"]
sink = { kind = "sqlite", layout = "columns" }

[types.split]
databases = ["split"]
sinks.local = { kind = "sqlite" }
sinks.far = { kind = "sqlite" }

[types.archive]
databases = ["archive"]
sinks.local = { kind = "sqlite" }
sinks.text = { kind = "file", format = "line" }

[types.bridged]
topics = ["far/#"]

[types.sparkplug]
topics = ["spBv1.0/#"]
format = "sparkplug"
"""
PLANT_ROUTES = [
    "http POST /report",
    "http POST /ingest/columns",
    "http POST /ingest/split",
    "admin GET /api/sensors?type=packed&search=air&silent=true&limit=1",
]
# Each kind of value, at the edges of what packs, and a reading with too many fields to be packed.
PACKED_READINGS = (
    EVERY_KIND.format(1)
    + "air,node=n1 t=21.5,rh=40i 2\n"
    + "air,node=n1 t=-0.001,rh=9223372036854775807i 3\n"
    + "air,node=n2 t=1e300,rh=0i 4\n"
    + 'odd 100%=0.30000000000000004,whole=7,text="12" 5\n'
    + "wide " + ",".join(f"f{number}={number}u" for number in range(40)) + " 6\n"
)
# Each kind of value, a field that comes late, and names that the column layout must change.
COLUMN_READINGS = """\
air,node=n1,room=lab\\ é f=21.5,i=-9007199254740993i,u=9223372036854775807u,b=true,s="a \\"b\\" °C" 1000000000
air,node=n2,room=hall f=19,i=2i,u=2u,b=false,s="" 2000000000
air,node=n1,room=hall f=22.25,late=1i 3000000123
soil,node=n1 moisture=0.31 4000000000
Air,topic=a/b time=5i,_own=6i 5000000000
"""
# What a user may ask of the plant's SQLite files, by the file's name.
QUERIES = {
    "packed.db": [
        "SELECT utc, time, measurement, tags, fields FROM readings ORDER BY time",
        "SELECT time, fields, unsigned FROM points ORDER BY time",
    ],
    "columns.db": [
        "SELECT time, node, room, f, i, u, b, s, late FROM air ORDER BY time",
        "SELECT time, node, moisture FROM soil",
        "SELECT time, topic, time_2, x_own FROM Air_2",
        "SELECT node, time, f FROM air_last_by_node ORDER BY node",
        "SELECT room, time, f FROM air_last_by_room ORDER BY room",
        "SELECT topic, time_2 FROM Air_2_last_by_topic",
    ],
}


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def server(port, *command, **options):
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL, **options)
    try:
        wait_until(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
        yield
    finally:
        process.terminate()
        process.wait()


class Daemon(contextlib.AbstractContextManager):
    """Runs on a copy of `data`, and ends as `kill -9` ends it."""

    def __init__(self, config, data=None):
        self.folder = Path(tempfile.mkdtemp(dir=work))
        (self.folder / "tandemd.toml").write_text(config if "[listen]" in config else config + LISTEN)
        if data:
            shutil.copytree(data, self.folder / "tandemd-data")
        self.options = dict(cwd=self.folder, env={**os.environ, "TANDEMD_CONFIG": "tandemd.toml"})
        self.process = subprocess.Popen(
            [programs / "tandemd"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, **self.options)
        banner = iter(lambda: next(self.process.stdout), "ready\n")
        self.addresses = dict(line.split()[:2] for line in banner)

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def run(self, *arguments):
        return run(programs / "tandemd", *arguments, **self.options)

    def ask(self, port, verb, path, body=None, headers={}):
        request = urllib.request.Request(f"http://{self.addresses[port]}{path}", body, headers, method=verb)
        try:
            answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        except urllib.error.HTTPError as error:
            answer = error
        return answer.status, answer.read().decode()

    def admin(self, path):
        return self.ask("admin", "GET", path)[1]

    def write(self, path, text):
        self.ask("http", "POST", path, text.encode())

    def publish(self, topic, text):
        host, port = self.addresses["mqtt"].split(":")
        run("mosquitto_pub", "-h", host, "-p", port, "-q", "1", "-t", topic, "-m", text)

    def drain(self, *names):
        types = lambda: json.loads(self.admin("/api/status"))["types"]
        wait_until(lambda: all(status["backlog"] == 0 for status in types() if status["name"] in names))

    def status(self, type_name):
        return next(status for status in json.loads(self.admin("/api/status"))["types"] if status["name"] == type_name)

    def keep_data(self, target):
        shutil.copytree(self.folder / "tandemd-data", target, ignore=shutil.ignore_patterns("*-shm", "lock"))


class Mqtt:
    """An MQTT 5 client that acknowledges nothing, so that it can leave an exchange unfinished."""

    CONNECT, PUBLISH, SUBSCRIBE = 0x10, 0x30, 0x82
    CLEAN_START, LOGIN = 0x02, 0xC0
    # A pinned session must outlast every later release.
    NEVER_EXPIRES = b"\x11\xff\xff\xff\xff"

    def __init__(self, daemon, client_id, is_lasting=False, login=()):
        host, port = daemon.addresses["mqtt"].split(":")
        self.stream = socket.create_connection((host, int(port)), timeout=30).makefile("rwb")
        flags = (0 if is_lasting else self.CLEAN_START) | (self.LOGIN if login else 0)
        head = self.text("MQTT") + struct.pack(">BBH", 5, flags, 0)
        properties = self.sized(self.NEVER_EXPIRES if is_lasting else b"")
        self.ask(self.CONNECT, head + properties + b"".join(map(self.text, [client_id, *login])))

    @staticmethod
    def text(text):
        return struct.pack(">H", len(text.encode())) + text.encode()

    @staticmethod
    def sized(body):
        length = bytes([len(body)] if len(body) < 128 else [len(body) % 128 + 128, len(body) // 128])
        return length + body

    def receive(self):
        _, length = self.stream.read(2)
        assert length < 128, "only short packets are expected"
        return self.stream.read(length)

    def ask(self, first, body):
        self.stream.write(bytes([first]) + self.sized(body))
        self.stream.flush()
        return self.receive()

    def subscribe(self, topics, qos, properties=b""):
        answer = self.ask(self.SUBSCRIBE, b"\0\1" + self.sized(properties) + self.text(topics) + bytes([qos]))
        assert answer[-1] == qos

    def publish(self, topic, payload, qos=1, retain=False, properties=b"", packet_id=1):
        body = self.text(topic) + struct.pack(">H", packet_id) + self.sized(properties) + payload
        self.ask(self.PUBLISH | qos << 1 | retain, body)

    def close(self):
        self.stream.close()


class Receiver(http.server.BaseHTTPRequestHandler):
    """The far end of an `http` sink, which answers with its server's `status`."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass


def pin_data():
    # No later configuration has this type, so its backlog is an orphan.
    with Daemon(SITE + '[types.gone]\ntopics = ["gone"]\nsink = { kind = "http", url = "http://127.0.0.1:1" }') as daemon:
        daemon.write("/ingest/gone", "air t=1")
        daemon.write("/write?db=stored", EVERY_KIND.format(1))
        daemon.publish("stored/n7", '{"t":21.5,"nested":{"on":true}}')
        for second in range(3):
            daemon.write("/write?db=waiting", EVERY_KIND.format(second * 10**9 + 7) + f"soil n={second} {second}")
        daemon.publish("stored/n7", '{"broken')
        daemon.publish("nowhere", '{"t":1}')
        daemon.write("/ingest/stored", "air t=")
        daemon.ask("http", "POST", "/write?db=nowhere&precision=s", gzip.compress(b"air t=2 1769860800"),
                   {"Content-Encoding": "gzip"})
        daemon.write("/write?db=lines", 'note s="two\nlines" 5')
        daemon.drain("stored", "lines")
        # Past the checkpoint, the journal still holds this one, which SQLite has too.
        time.sleep(1)
        daemon.write("/write?db=stored", EVERY_KIND.format(1769860800123456789))
        daemon.drain("stored")
    daemon.keep_data(out / "data")
    (out / "site.toml").write_text(SITE)
    (out / "recovery.toml").write_text(RECOVERY)
    (out / "stored.jsonl").write_text(daemon.run("export", "--type", "stored"))
    (out / "letters.jsonl").write_text(daemon.run("dead-letters", "list", "--json"))
    with Daemon(RECOVERY, out / "data") as daemon:
        daemon.run("dead-letters", "replay")
        daemon.drain("stored", "waiting", "lines", "rest")
        (out / "recovered.jsonl").write_text(daemon.run("export"))


def leave_sessions(daemon):
    """Leaves subscriptions, queued and retained messages, and an unfinished exchange in each direction."""
    subscription_7 = b"\x0b\x07"
    reply_to_acks = b"\x08" + Mqtt.text("acks")
    sleeper = Mqtt(daemon, "sleeper", is_lasting=True, login=("gateway", "pinned"))
    sleeper.subscribe("commands/+", 2, subscription_7)
    sender = Mqtt(daemon, "sender")
    sender.publish("commands/a", b"in flight")
    sleeper.receive()
    sleeper.close()
    sender.publish("commands/b", b"queued", properties=reply_to_acks)
    sender.publish("commands/c", b"queued once", qos=2, packet_id=2)
    sender.publish("settings/kept", b"60 s", retain=True)
    sender.publish("settings/cleared", b"old", retain=True)
    sender.publish("settings/cleared", b"", retain=True)
    Mqtt(daemon, "meter", is_lasting=True).publish("packed/meter", b'{"kwh":5}', qos=2, packet_id=9)


def leave_letters(daemon):
    Mqtt(daemon, "n7", login=("gateway", "pinned")).publish("packed/n7", b'{"broken')
    # Only the sink `text` refuses a line break.
    daemon.write("/write?db=archive", 'note s="two\nlines" 5')


def leave_births(daemon):
    """Also keeps data that names its metrics only by the aliases of these births."""
    born = 1769860800000
    node = (Metric(born, "bdSeq", DataType.INT64, value=0), Metric(born, "uptime", DataType.UINT32, value=1, alias=1))
    device = (Metric(born, "level", DataType.INT16, value=-1, alias=2),)
    client = Mqtt(daemon, "edge")
    client.publish("spBv1.0/g/NBIRTH/n", NBirth(born, 0, node).encode(include_dtypes=True))
    client.publish("spBv1.0/g/DBIRTH/n/d", DBirth(born, 1, device).encode(include_dtypes=True))
    node_data = NData(born + 1, 2, (Metric(born + 1, None, DataType.UINT32, value=60, alias=1),))
    device_data = DData(born + 2, 3, (Metric(born + 2, None, DataType.INT16, value=-16, alias=2),))
    (plant / "node-data.sparkplug").write_bytes(node_data.encode(include_dtypes=False))
    (plant / "device-data.sparkplug").write_bytes(device_data.encode(include_dtypes=False))


def leave_backlog(daemon, receiver):
    """The sink `far` takes one reading, and then is down for COLUMN_READINGS."""
    daemon.write("/write?db=split", "early n=1 1")
    daemon.drain("split")
    receiver.status = 503
    daemon.write("/write?db=split", COLUMN_READINGS)
    wait_until(lambda: daemon.status("split")["sinks"][0]["backlog"] == 0)


def pin_plant():
    plant.mkdir()
    (plant / "site.toml").write_text(PLANT)
    (plant / "history.lp").write_text("".join(f"meter,node=n{day % 2} kwh={day}.5 {day}\n" for day in range(1, 5)))
    receiver = http.server.HTTPServer(("127.0.0.1", 0), Receiver)
    receiver.status = 204
    threading.Thread(target=receiver.serve_forever, daemon=True).start()
    far = f'far = {{ kind = "http", url = "http://127.0.0.1:{receiver.server_port}" }}'
    with Daemon("[broker]\n[types.none]\ntopics = ['none']") as upstream:
        Mqtt(upstream, "sender").publish("far/kept", b'{"t":1}', retain=True)
        bridge = (f"[bridges.upstream]\nurl = 'mqtt://{upstream.addresses['mqtt']}'\n"
                  "client_id = 'plant'\ntopics = ['far/#', 'former/#']\n")
        with Daemon(PLANT.replace('far = { kind = "sqlite" }', far) + bridge) as daemon:
            daemon.write("/ingest/packed", PACKED_READINGS)
            daemon.write("/write?db=columns", COLUMN_READINGS)
            daemon.run("import", "--type", "archive", plant / "history.lp")
            leave_sessions(daemon)
            leave_letters(daemon)
            leave_births(daemon)
            leave_backlog(daemon, receiver)
            daemon.drain("packed", "columns", "archive", "bridged", "sparkplug")
            # A bridge saves its state every 5 s, which is later than the checkpoints and the sensors.
            time.sleep(6)
    receiver.shutdown()
    daemon.keep_data(plant / "data")
    (plant / "stored.jsonl").write_text(daemon.run("export"))
    (plant / "letters.jsonl").write_text(daemon.run("dead-letters", "list", "--json"))
    (plant / "sensors.json").write_text(daemon.run("sensors", "--json"))
    with open(plant / "queries.jsonl", "w") as answers:
        for file, queries in QUERIES.items():
            database = sqlite3.connect(daemon.folder / "tandemd-data" / file)
            for sql in queries:
                print(json.dumps(dict(file=file, sql=sql, rows=database.execute(sql).fetchall())), file=answers)
    with Daemon(PLANT, plant / "data") as daemon:
        daemon.drain("split")
        (plant / "backlog.jsonl").write_text(daemon.run("export", "--type", "split", "--sink", "far"))
        sensor = json.loads(daemon.admin("/api/sensors?type=packed&search=node%3Dn1"))["sensors"][0]
        (plant / "sensor-readings.json").write_text(daemon.admin(f"/api/sensors/readings?id={sensor['id']}"))
        pin_answers(daemon, PLANT_ROUTES, plant)


def deliver(sink):
    with Daemon(f"types.waiting.sink = {sink}", out / "data") as daemon:
        daemon.drain("waiting")


@contextlib.contextmanager
def postgres(target):
    """Gives the URL of an empty database, and afterwards dumps it to `target`."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    tools, port, folder = Path(found).resolve().parent, free_port(), Path(tempfile.mkdtemp())
    options = dict(cwd=folder, user="postgres" if os.geteuid() == 0 else None)
    if options["user"]:
        shutil.chown(folder, "postgres")
    run(tools / "initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", **options)
    with server(port, tools / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", **options):
        url = f"postgres://postgres@127.0.0.1:{port}/postgres"
        yield url
        dump = run(tools / "pg_dump", "--no-owner", "--inserts", url)
    # Plain SQL, without psql's own commands.
    target.write_text(re.sub(r"(?m)^(--|\\).*\n|^\n", "", dump))
    shutil.rmtree(folder)


def pin_postgres():
    with postgres(out / "postgres.sql") as url:
        deliver(f"{{ kind = 'postgres', url = '{url}' }}")
    with postgres(plant / "postgres.sql") as url:
        far = f"far = {{ kind = 'postgres', url = '{url}', layout = 'columns' }}"
        with Daemon(PLANT.replace('far = { kind = "sqlite" }', far), plant / "data") as daemon:
            daemon.drain("split")


def pin_nats():
    port, messages = free_port(), []
    with server(port, "nats-server", "-a", "127.0.0.1", "-p", str(port), "-js", "-sd", work / "nats"):
        stream = socket.create_connection(("127.0.0.1", port), timeout=30).makefile("rwb")

        def listen(commands):
            stream.write(commands + b"PING\r\n")
            stream.flush()
            for line in iter(stream.readline, b"PONG\r\n"):
                if line.startswith(b"HMSG"):
                    _, subject, *_, head, whole = line.decode().split()
                    headers = stream.read(int(head)).decode().strip().split("\r\n")[1:]
                    payload = base64.b64encode(stream.read(int(whole) - int(head))).decode()
                    messages.append(dict(subject=subject, headers=dict(h.split(": ") for h in headers), payload=payload))

        listen(b'CONNECT {"headers":true,"verbose":false}\r\nSUB tandemd.> 1\r\n')
        deliver(f"{{ kind = 'nats', url = '127.0.0.1:{port}' }}")
        listen(b"")
    (out / "nats.jsonl").write_text("".join(json.dumps(message) + "\n" for message in messages))


def pin_answers(daemon, routes, folder):
    answer = lambda route: daemon.ask(*route.split(), None if "GET" in route else b"air t=1")[0]
    (folder / "routes.txt").write_text("".join(f"{route} {answer(route)}\n" for route in routes))
    wait_until(lambda: json.loads(daemon.admin("/api/status"))["tuning"]["at"] > 1)
    for name, path in [("metrics.txt", "/metrics"), ("status.json", "/api/status"), ("history.json", "/api/history")]:
        (folder / name).write_text(daemon.admin(path))


def pin_interface():
    def helps(command):
        text = run(programs / command[0], *command[1:], "--help")
        yield f"$ {' '.join(command)}\n{text}"
        listed = re.search(r"(?s)\nCommands:\n(.*?)\n\n", text)
        for name in re.findall(r"(?m)^  (?!help )(\S+)", listed[1] if listed else ""):
            yield from helps([*command, name])

    (out / "help.txt").write_text("".join([*helps(["tandemd"]), *helps(["tandemd-loadgen"])]))
    with Daemon(SITE, out / "data") as daemon:
        pin_answers(daemon, ROUTES, out)
    patterns = ["config/*.toml", "config/debian/*.toml", "config/plans/*", "config/scenarios/*"]
    for path in [path for pattern in patterns for path in source.glob(pattern)]:
        target = out / path.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)


def unused_items():
    """Names that the agent's files declare public, at the top of a file or of a public type."""
    used, missing = set(re.findall(r"\w+", (out / "api.rs").read_text())), set()
    for module in ["model", "tune", "pool"]:
        for path in (source / "src" / module).glob("*.rs"):
            blocks = re.findall(r"(?ms)^(?:pub (?:struct|enum) |impl(?:<[^>]*>)? )(\w+)[^\n]*\{\n(.*?)^\}", path.read_text())
            exported = (source / "src" / module / "mod.rs").read_text()
            exported = " ".join(re.findall(r"(?s)pub use .*?;|pub struct \w+", exported))
            missing |= set(re.findall(r"\b[A-Z]\w+", exported))
            for name, body in blocks:
                if re.search(rf"\b{name}\b", exported):
                    missing |= set(re.findall(r"(?m)^    (?:pub (?:fn )?|(?=[A-Z]\w+,))(\w+)", body))
    return sorted(missing - used)


if len(sys.argv) not in (3, 4):
    sys.exit(__doc__)
name, commit = sys.argv[1], run("git", "rev-parse", sys.argv[2], cwd=HERE).strip()
out = HERE / name
plant = out / "plant"
if (out / "CHECKSUMS").exists():
    sys.exit(f"{name} is pinned already, and a pinned release never changes")
with tempfile.TemporaryDirectory() as work:
    work, source = Path(work), Path(work) / "source"
    run("git", "clone", "--quiet", HERE.parent.parent, source)
    run("git", "checkout", "--quiet", commit, cwd=source)
    if not (out / "api.rs").exists():
        out.mkdir(exist_ok=True)
        shutil.copy(HERE / re.findall(r'path = "(.*)"', (HERE / "programs.rs").read_text())[-1], out)
    if missing := unused_items():
        sys.exit(f"use these in {out / 'api.rs'}, and run this again: {', '.join(missing)}")
    if len(sys.argv) == 3:
        run("cargo", "build", "--release", "--locked", "--target-dir", "target", cwd=source)
    programs = Path(sys.argv[3]).resolve() if len(sys.argv) == 4 else source / "target/release"
    shutil.rmtree(out / "data", ignore_errors=True)
    shutil.rmtree(plant, ignore_errors=True)
    for step in [pin_data, pin_plant, pin_postgres, pin_nats, pin_interface]:
        step()
(out / "COMMIT").write_text(commit + "\n")
files = sorted(path for path in out.rglob("*") if path.is_file())
(out / "CHECKSUMS").write_text("".join(f"{zlib.crc32(path.read_bytes()):08x} {path.relative_to(out)}\n" for path in files))
module = "release_" + re.sub(r"\W", "_", name)
with open(HERE / "programs.rs", "a") as listing:
    listing.write(f'\n#[path = "{name}/api.rs"]\n#[rustfmt::skip]\nmod {module};\n')
