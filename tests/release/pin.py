"""Have a release write the stores that every later one must open.

    python -m tests.release.pin CHECKOUT tests/fixtures/VERSION

The release in CHECKOUT is driven only through its routes. What it wrote is never made again.
"""

import base64
import gzip
import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.processes import RedisServer, Server
from tests.sockets import writer
from tests.support import model_text, sample

STORED_ROWS, LATER_ROWS = 12, 6
PARTICLES = "particles = 1000"
MIXED = (
    'y = { kind = "increment", h = "2*x", noise = 0.5 }',
    'n = { kind = "count", rate = "20*exp(0.3*x)" }',
    'e = { kind = "event", rate = "3*exp(0.4*x)" }',
    sample(),
)
BENT = [sample("x + 0.2*sin(x)", 0.3)]
PLANE = """
states.x = {{ drift = "v", diffusion = 0.2, prior = {{ mean = 0.3, sd = 0.4 }}{range} }}
states.v = {{ drift = "{pull}", diffusion = 0.7, prior = {{ mean = 0, sd = 0.5 }}{range} }}
channels.z = {{ kind = "sample", h = "{h}", noise = 0.4 }}
[solver]
step = 0.01
{solver}
"""


def plane(pull="-sin(x) - v", h="x", extent="", solver=PARTICLES):
    return PLANE.format(pull=pull, h=h, range=extent and f", range = {extent}", solver=solver)


def rows_with(**channels):
    """A row every 0.01. Each channel is a function of the row's number; `...` leaves it out."""
    return [
        {
            "t": n / 100,
            "values": {name: v for name, read in channels.items() if (v := read(n)) is not ...},
        }
        for n in range(1, STORED_ROWS + LATER_ROWS + 1)
    ]


def increments(n):
    return 0.05 * math.sin(n)


def samples(n):
    return 0.5 + 0.3 * math.cos(2 * n)


def swapped(rows, *firsts):
    """With the rows at these places each overtaken by the next."""
    rows = list(rows)
    for first in firsts:
        rows[first : first + 2] = rows[first + 1], rows[first]
    return rows


def cases():
    """Each session's model file, rows and lateness."""
    regular, sampled = rows_with(y=increments), rows_with(z=samples)
    # Both spans are open after the stored rows, and one of the later rows is late.
    spans = rows_with(
        y=lambda n: 0.1 if n % 5 == 0 else ...,
        n=lambda n: 2 if n % 7 == 0 else ...,
        e=lambda n: 1 if n % 4 == 0 else ...,
        z=lambda n: samples(n) if n % 3 == 0 else ...,
        u=lambda n: 0.5 if n == 6 else ...,
    )
    for method in ("auto", "splitting", "chaos", "yau", "euler", "adaptive", "particle"):
        solver = f'method = "{method}"\n' + ("size = 14" if method == "adaptive" else PARTICLES)
        yield method, model_text(drift="-x + 0.2*sin(x)", solver=solver), regular, 0
        text = model_text(drift="u - x", channels=MIXED, solver=solver, head="[inputs]\nu = 0")
        yield f"{method}-open-span", text, spans, 0
        yield f"{method}-late", text, swapped(spans, 4, STORED_ROWS - 1), 0.035
    chaos = 'method = "chaos"\nmodes = 4\norder = 3\nsize = 32'
    yield "chaos-in-mid-step", model_text(solver=chaos), regular, 0
    for basis in ("hermite", "fourier", "gaussian"):
        yield basis, model_text(solver=f'basis = "{basis}"'), regular, 0
    for boundary in ("reflecting", "periodic"):
        extent = f'range = [-3, 3]\nboundary = "{boundary}"'
        yield boundary, model_text(extent=extent, channels=[sample("sin(x)")]), sampled, 0
    yield "linear", model_text(extent=""), regular, 0
    yield "plane-linear", plane("-v"), sampled, 0
    yield "plane-frame", plane(), sampled, 0
    yield "plane-fixed", plane(extent="[-3, 3]", solver='method = "splitting"'), sampled, 0
    wells = plane("4*(x - x**3) - v", "x**2").replace("mean = 0.3, sd = 0.4", "uniform = [-1, 1.2]")
    yield "plane-two-peaks", wells, sampled, 0

    sharp = [sample("x + 0.2*sin(x)", '"u"')]
    for name, noise, method in (
        ("finer", 0.04, "splitting"),
        ("window", 0.04, "auto"),
        ("frame", 0.001, "auto"),
    ):
        solver, inputs = f'method = "{method}"', "[inputs]\nu = 0.5"
        text = model_text(diffusion=0.2, channels=sharp, head=inputs, solver=solver)
        rows = rows_with(z=lambda n: 0.5, u=lambda n, noise=noise: noise if n == 9 else ...)
        yield f"recovery-{name}", text, rows, 0
    driven = model_text(drift="u", channels=BENT, head="[inputs]\nu = 0")
    away = rows_with(z=lambda n: 0.8 * (n - 1), u=lambda n: 80)
    yield "recovery-off-range", driven, away, 0
    for name, far in (("glitch", lambda n: n == 11), ("jump", lambda n: n >= STORED_ROWS)):
        rows = rows_with(z=lambda n, far=far: 60.0 if far(n) else samples(n))
        yield f"recovery-{name}", model_text(channels=BENT), rows, 0
    rippled = rows_with(z=samples, u=lambda n: 0 if n < 11 else 1)
    for name, count in (("particles", 4000), ("resting", 100)):
        text = plane(h="x + u*sin(25*x)", solver=f"particles = {count}") + "[inputs]\nu = 0"
        yield f"recovery-{name}", text, rippled, 0
    yield "uploaded", model_text(drift="-2*x"), regular, 0


def post(server, session, rows, **query):
    """Two rows a message, so that history and frames come in several pieces."""
    for start in range(0, len(rows), 2):
        reply = server.http.post(
            f"/v1/sessions/{session}/observations",
            params=query,
            json={"rows": rows[start : start + 2]},
        )
        reply.raise_for_status()


def history(server, session):
    return server.http.get(f"/v1/sessions/{session}/estimates").json()["estimates"]


def fill(server):
    expected = {}
    for name, text, rows, lateness in cases():
        if name == "uploaded":
            server.http.put("/v1/models/uploaded", content=text).raise_for_status()
        post(server, name, rows[:STORED_ROWS], model=name, t0=0, lateness=lateness)
        info = server.http.get(f"/v1/sessions/{name}").json()
        post(server, "unbroken", rows, model=name, t0=0, lateness=lateness)
        expected[name] = {
            "model": text,
            "lateness": lateness,
            "method": info["method"],
            "fit": info["fit"],
            "stored": history(server, name),
            "next": rows[STORED_ROWS:],
            "then": history(server, "unbroken"),
        }
        server.http.delete("/v1/sessions/unbroken").raise_for_status()
    with writer(server, "empty", "model=auto&t0=-1&writer=first"):
        return expected


def redis_keys(client):
    """Every key as plain values, which any later Redis or cluster can take."""

    def text(data):
        return base64.b64encode(data).decode()

    readers = {
        b"string": lambda key: text(client.get(key)),
        b"hash": lambda key: [[text(k), text(v)] for k, v in client.hgetall(key).items()],
        b"zset": lambda key: [[text(m), s] for m, s in client.zrange(key, 0, -1, withscores=True)],
    }
    return {
        key.decode(): [client.type(key).decode(), readers[client.type(key)](key)]
        for key in sorted(client.keys())
    }


def main(checkout, target):
    def save(name, data):
        with (target / f"{name}.gz").open("xb") as file:
            file.write(gzip.compress(data, mtime=0))

    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, RedisServer(Path(scratch, "redis")) as redis:
        folder, found = Path(scratch), []
        for name, text, _, _ in cases():
            if name != "uploaded":
                (folder / f"{name}.toml").write_text(text)
        for options in ((), ("--store", redis.url)):
            release = {"PYTHONPATH": str(checkout)}
            with Server(folder, "--models", folder, *options, environment=release) as server:
                found.append(fill(server))
                server.stop()
        assert found[0] == found[1], [n for n in found[0] if found[0][n] != found[1][n]]
        save("sessions.json", json.dumps(found[0]).encode())
        save("sessions.db", (folder / "data" / "sessions.db").read_bytes())
        save("redis.json", json.dumps(redis_keys(redis.client)).encode())
        build = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-q"]
        subprocess.run([*build, "-w", folder, checkout / "client"], check=True)
        shutil.copy(next(folder.glob("*.whl")), target)


if __name__ == "__main__":
    main(*(Path(word).resolve() for word in sys.argv[1:]))
