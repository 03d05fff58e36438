"""Pipe a CSV or JSON Lines file, or standard input, into a session. The key is ZAKAI_KEY."""

import argparse
import math
import os
import sys
import time
from typing import Any

from zakai_client.asynchronous import DEFAULT_URL
from zakai_client.blocking import Client
from zakai_client.errors import InvalidInput, ZakaiError
from zakai_client.tables import read_rows


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="zakai-send", description=__doc__)
    parser.add_argument("session")
    parser.add_argument(
        "file", nargs="?", default="-", type=argparse.FileType("rb"), help="default: standard input"
    )
    parser.add_argument("--model", help="needed for a new session")
    parser.add_argument(
        "--url", default=os.environ.get("ZAKAI_URL", DEFAULT_URL), help="or ZAKAI_URL"
    )
    parser.add_argument("--t0", type=float, help="when the prior holds")
    parser.add_argument("--lateness", type=float, help="accept rows this much out of order")
    parser.add_argument(
        "--speed",
        type=float,
        default=math.inf,
        help="units of t a second; 1 is real speed. Default: flat out",
    )
    parser.add_argument(
        "--empty", choices=["lost", "left-out"], help="what an empty increment or count cell means"
    )
    parser.add_argument(
        "--resume", action="store_true", help="skip as many rows as the session holds"
    )
    parser.add_argument(
        "--retry-for", type=float, default=30.0, help="seconds to wait for the server"
    )
    arguments = parser.parse_args()
    if not arguments.speed > 0:
        parser.error("--speed must be positive")
    return arguments


def _send(client: Client, arguments: Any) -> None:
    opened = client.stream(
        arguments.session, arguments.model, t0=arguments.t0, lateness=arguments.lateness, each=False
    )
    with opened as stream:
        session = client.session(arguments.session)
        model = session["definition"]
        columns = [*(channel["name"] for channel in model["channels"]), *model["inputs"]]
        spans = [c["name"] for c in model["channels"] if c["kind"] in ("increment", "count")]
        ignored: list[str] = []
        skip, sent, origin = session["rows"] if arguments.resume else 0, 0, None
        for index, (line, row) in enumerate(
            read_rows(arguments.file, columns, spans, arguments.empty, ignored)
        ):
            if index == 0 and ignored:
                print(
                    f"note: ignoring the columns {', '.join(map(repr, ignored))}", file=sys.stderr
                )
            if index < skip:
                continue
            origin = origin or (time.monotonic(), row["t"])
            if (
                wait := origin[0] + (row["t"] - origin[1]) / arguments.speed - time.monotonic()
            ) > 0:
                time.sleep(min(wait, 1e6))
            try:
                stream.send(row["t"], row["values"])
            except InvalidInput as error:
                hint = (
                    "; --resume skips the rows that the session holds"
                    if session["rows"] and not sent
                    else ""
                )
                raise InvalidInput(f"line {line}: {error}{hint}") from None
            sent += 1
    print(f"{sent} rows stored in {arguments.session}")
    if last := stream.latest:
        states = zip(model["states"], last.mean, last.variance, strict=True)
        described = ", ".join(
            f"{name} = {mean:.6g} ± {variance**0.5:.3g}" for name, mean, variance in states
        )
        print(f"t = {last.t:.15g}: {described}", *last.flags)


def main() -> None:
    arguments = _arguments()
    try:
        with Client(arguments.url, retry_for=arguments.retry_for) as client:
            _send(client, arguments)
    except ZakaiError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
