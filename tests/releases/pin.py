#!/usr/bin/env python3
"""Records a release in a folder beside this script, for the tests here to hold later ones to.

    tests/releases/pin.py NAME COMMIT [PROGRAMS]

It builds COMMIT, unless PROGRAMS is a folder with that commit's two binaries. It needs
mosquitto_pub, nats-server and PostgreSQL. Only NAME/api.rs is written by hand: the script starts it
from the last release's, and lists the public items that it does not use yet.
"""

import base64, contextlib, gzip, json, os, re, shutil, socket, subprocess, sys, tempfile, time
import urllib.error, urllib.request, zlib
from pathlib import Path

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
      for path in ["/write?db=stored&precision=s", "/api/v2/write?bucket=stored&org=o", "/ingest/stored"]),
    *(f"admin GET {path}" for path in ["/", "/metrics", "/api/status", "/api/history", "/healthz", "/readyz"]),
]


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
        (self.folder / "tandemd.toml").write_text(config + LISTEN)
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
        wait_until(lambda: all(of["backlog"] == 0 for of in types() if of["name"] in names))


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
    shutil.copytree(daemon.folder / "tandemd-data", out / "data", ignore=shutil.ignore_patterns("*-shm", "lock"))
    (out / "site.toml").write_text(SITE)
    (out / "recovery.toml").write_text(RECOVERY)
    (out / "stored.jsonl").write_text(daemon.run("export", "--type", "stored"))
    (out / "letters.jsonl").write_text(daemon.run("dead-letters", "list", "--json"))
    with Daemon(RECOVERY, out / "data") as daemon:
        daemon.run("dead-letters", "replay")
        daemon.drain("stored", "waiting", "lines", "rest")
        (out / "recovered.jsonl").write_text(daemon.run("export"))


def deliver(sink):
    with Daemon(f"types.waiting.sink = {sink}", out / "data") as daemon:
        daemon.drain("waiting")


def pin_postgres():
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    tools, port, folder = Path(found).resolve().parent, free_port(), Path(tempfile.mkdtemp())
    options = dict(cwd=folder, user="postgres" if os.geteuid() == 0 else None)
    if options["user"]:
        shutil.chown(folder, "postgres")
    run(tools / "initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", **options)
    with server(port, tools / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", **options):
        url = f"postgres://postgres@127.0.0.1:{port}/postgres"
        deliver(f"{{ kind = 'postgres', url = '{url}' }}")
        dump = run(tools / "pg_dump", "--no-owner", "--inserts", url)
    # Plain SQL, without psql's own commands.
    (out / "postgres.sql").write_text(re.sub(r"(?m)^(--|\\).*\n|^\n", "", dump))
    shutil.rmtree(folder)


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


def pin_interface():
    def helps(command):
        text = run(programs / command[0], *command[1:], "--help")
        yield f"$ {' '.join(command)}\n{text}"
        listed = re.search(r"(?s)\nCommands:\n(.*?)\n\n", text)
        for name in re.findall(r"(?m)^  (?!help )(\S+)", listed[1] if listed else ""):
            yield from helps([*command, name])

    (out / "help.txt").write_text("".join([*helps(["tandemd"]), *helps(["tandemd-loadgen"])]))
    with Daemon(SITE, out / "data") as daemon:
        answer = lambda route: daemon.ask(*route.split(), None if "GET" in route else b"air t=1")[0]
        (out / "routes.txt").write_text("".join(f"{route} {answer(route)}\n" for route in ROUTES))
        wait_until(lambda: json.loads(daemon.admin("/api/status"))["tuning"]["at"] > 1)
        for name, path in [("metrics.txt", "/metrics"), ("status.json", "/api/status"), ("history.json", "/api/history")]:
            (out / name).write_text(daemon.admin(path))
    for path in [*source.glob("config/*.toml"), *source.glob("config/plans/*"), *source.glob("config/scenarios/*")]:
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
    for step in [pin_data, pin_postgres, pin_nats, pin_interface]:
        step()
(out / "COMMIT").write_text(commit + "\n")
files = sorted(path for path in out.rglob("*") if path.is_file())
(out / "CHECKSUMS").write_text("".join(f"{zlib.crc32(path.read_bytes()):08x} {path.relative_to(out)}\n" for path in files))
module = "release_" + re.sub(r"\W", "_", name)
with open(HERE / "programs.rs", "a") as listing:
    listing.write(f'\n#[path = "{name}/api.rs"]\n#[rustfmt::skip]\nmod {module};\n')
