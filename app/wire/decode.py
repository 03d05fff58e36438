"""From bytes on the wire to checked rows."""

import json
import marshal
import struct
from array import array
from collections.abc import Sequence
from itertools import chain
from math import inf
from operator import itemgetter
from typing import Any, NamedTuple, NoReturn, TypeGuard, TypeVar

import numpy as np
import orjson
from pydantic import TypeAdapter, ValidationError

from zakai.app.wire import shapes
from zakai.filters.arrays import Floats
from zakai.filters.errors import DataError, RowError, quoted
from zakai.filters.model.description import Model
from zakai.filters.model.misuse import unknown_column
from zakai.filters.model.scan_rows import gathered, most_detections, with_scans
from zakai.filters.rows import LEFT_OUT, NULL, Rows, stacked
from zakai.filters.stepping.track import NormalPrior

Shape = TypeVar("Shape")

MANY_ROWS = 16  # from which reading by columns repays its own cost
QUICK_BYTES = 128 << 10  # decoded on the event loop
SHELVING_BYTES = 512 << 10  # less is parsed in one call, which holds the interpreter's lock

# A binary frame: magic, flags, seq (0: none), rows, columns; then t and each column as float64.
FRAME_MAGIC = b"ZKB1"
FRAME_HEADER = struct.Struct("<4sIQII")
EACH = 1

OBSERVE_ROW = TypeAdapter(shapes.ObserveRow)
OBSERVE_ROWS = TypeAdapter(shapes.ObserveRows)
DENSITY_REQUEST = TypeAdapter(shapes.DensityRequest)
BATCH = TypeAdapter(shapes.Batch)
ONE_SHOT = TypeAdapter(shapes.OneShot)
FIT_REQUEST = TypeAdapter(shapes.FitRequest)
NEW_SESSION = TypeAdapter(shapes.NewSession)
REWIND_REQUEST = TypeAdapter(shapes.RewindRequest)
_ROW = TypeAdapter(shapes.Row)

_REMEDIES = {
    "extra_forbidden": "unknown field; remove it",
    "missing": "missing; add it",
    "finite_number": "not finite; send a finite number, or null for a lost reading",
    "too_short": "empty; send at least one row",
}


class Observation(NamedTuple):
    rows: Rows
    seq: int | None
    each: bool
    seqs: Floats | None = None  # of each row, if they came in separate messages


class Refused(NamedTuple):
    error: DataError
    seq: int | None


class Single(NamedTuple):
    """A message of one row, which is read together with those that have queued up behind it."""

    row: dict[str, Any] | Rows  # as it came in JSON, or in a frame
    seq: int | None


Message = Observation | Single | shapes.DensityRequest | Refused


def load_json(data: str | bytes) -> Any:
    if len(data) <= SHELVING_BYTES:
        try:
            return orjson.loads(data)
        except orjson.JSONDecodeError:
            pass  # the standard parser reads NaN, so that validation can name its field
    try:
        hook = _shelved if len(data) > SHELVING_BYTES else None
        return json.loads(data, object_hook=hook, parse_int=_whole_number)
    except (ValueError, RecursionError) as error:
        cause = "it nests too deeply" if isinstance(error, RecursionError) else error
        raise DataError(
            f"not valid JSON: {cause}; send one JSON object", "malformed_json"
        ) from None


def _shelved(parsed: dict[str, Any]) -> object:
    """Called for each object of a long text, which lets other threads run in between. Rows are
    kept as bytes until they are validated, since the collector would stop everyone to walk them."""
    return marshal.dumps(parsed) if parsed.keys() == {"t", "values"} else parsed


def _whole_number(text: str) -> int | float:
    return int(text) if len(text) < 20 else float(text)


def checked(adapter: TypeAdapter[Shape], content: Any, within: Sequence[str | int] = ()) -> Shape:
    """Validate, or raise an error that names the first bad field."""
    try:
        return adapter.validator.validate_python(content)  # type: ignore[no-any-return]
    except ValidationError as error:
        fault = error.errors(include_url=False, include_context=False, include_input=False)[0]
        if "values" in fault["loc"]:
            fault = _fault_of_value(error)
    location = [*within, *fault["loc"]]
    field = "".join(
        f"[{part}]"
        if isinstance(part, int)
        else f".{part if part.isidentifier() and len(part) < 65 else quoted(part)}"
        for part in location
    ).lstrip(".")
    problem = _REMEDIES.get(
        fault["type"], fault["msg"].replace("Input should be", "wrong; make it")
    )
    is_value = fault["type"] != "missing" and ("values" in location[:-1] or location[-1:] == ["t"])
    raise DataError(
        f"{field or 'the message'}: {problem}", "invalid_value" if is_value else "invalid_message"
    )


def _fault_of_value(error: ValidationError) -> Any:
    """A value may be a number or a list, and the schema finds fault with it as each."""
    faults = error.errors(include_url=False, include_context=False, include_input=False)[:2]
    fault = next((each for each in faults if isinstance(each["loc"][-1], int)), faults[0])
    named = fault["loc"].index("values") + 2
    return {**fault, "loc": (*fault["loc"][:named], *fault["loc"][named + 1 :])}


def checked_with_rows(
    adapter: TypeAdapter[Shape], content: Any, max_rows: int
) -> tuple[Shape, list[Any]]:
    """Validate all but the rows, which `RowReader.table` does."""
    rows = content.get("rows") if isinstance(content, dict) else None
    if not isinstance(rows, list):
        return checked(adapter, content), []
    check_count(len(rows), max_rows)
    return checked(adapter, {**content, "rows": [{"t": 0}] if rows else []}), rows


def check_count(rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise DataError(
            f"rows: over the limit of {max_rows:,}; send them in smaller batches, "
            "or raise --max-rows",
            "too_many_rows",
        )


def seq_of(content: Any) -> int | None:
    """A message's seq, if it has a usable one, to put in an error."""
    seq = content.get("seq") if isinstance(content, dict) else None
    return seq if type(seq) is int and 0 <= seq <= shapes.LARGEST_SEQ else None


def prior_of(prior: shapes.Prior | None) -> NormalPrior | None:
    return NormalPrior.of(prior["mean"], prior["covariance"]) if prior else None


def _is_number(value: object) -> bool:
    return type(value) is int or (type(value) is float and -inf < value < inf)


class RowReader:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.places = {name: place for place, name in enumerate(model.columns)}
        self.listed = {c for c, channel in enumerate(model.channels) if channel.is_listed}

    def table(self, rows: Sequence[Any], are_listed: bool = True) -> Rows:
        """Check rows as they came from JSON, and arrange them. The schema only words a refusal,
        which gives the row's index if they came as a list."""
        if len(rows) >= MANY_ROWS and not self.listed and (alike := self._table_of_alike(rows)):
            return alike
        width, places, nothing = len(self.places), self.places, dict[str, Any]()
        times, cells = array("d"), array("d", [LEFT_OUT]) * (len(rows) * width)
        lists: dict[int, dict[int, list[float]]] = {c: {} for c in self.listed}
        for index, given in enumerate(rows):
            row = marshal.loads(given) if type(given) is bytes else given
            try:
                time, values, offset = row["t"], row.get("values", nothing), index * width
                is_sound = len(row) == 1 + (values is not nothing) and _is_number(time)
                times.append(time)
                for name, value in values.items():
                    if type(value) is not float or not -inf < value < inf:
                        if type(value) is list:
                            lists[places[name]][index] = value
                            is_sound = is_sound and all(
                                map(_is_number, value[: most_detections(self.model) + 1])
                            )
                            continue
                        is_sound = is_sound and (value is None or _is_number(value))
                    cells[offset + places[name]] = NULL if value is None else value
            except (KeyError, TypeError, AttributeError):
                is_sound = False
            if not is_sound:
                self._refuse(index, row, are_listed)
        table = Rows(np.frombuffer(times), np.frombuffer(cells).reshape(len(rows), width))
        return with_scans(self.model, table, lists) if lists else table

    def _table_of_alike(self, rows: Sequence[Any]) -> Rows | None:
        """A column at a time, if every row has a finite number for the same names and no more."""
        try:
            readings = list(map(itemgetter("values"), rows))
            places = [self.places[name] for name in readings[0].keys()]  # noqa: SIM118 (not a list)
            columns = [list(map(itemgetter(name), readings)) for name in readings[0]]
            columns.append(list(map(itemgetter("t"), rows)))
        except (KeyError, TypeError, AttributeError):
            return None
        entries = sum(map(len, rows)) + sum(map(len, readings)) if places else 0
        kinds = set(map(type, chain.from_iterable(columns)))
        if entries != len(rows) * (2 + len(places)) or not kinds <= {int, float}:
            return None
        numbers, values = (
            np.array(columns, np.float64),
            np.full((len(rows), len(self.places)), LEFT_OUT),
        )
        values[:, places] = numbers[:-1].T
        return Rows(numbers[-1], values) if np.isfinite(numbers).all() else None

    def _refuse(self, index: int, row: Any, is_listed: bool) -> NoReturn:
        try:
            values = checked(_ROW, row, ("rows", index) if is_listed else ())["values"]
        except DataError as error:
            refusal = RowError(index, str(error), error.code)
            refusal.args = error.args
            raise refusal from None
        for name in values.keys() - self.places.keys():
            raise RowError(index, unknown_column(self.model, name, self.places), "unknown_channel")
        name = next(
            n for n in values if type(values[n]) is list and self.places[n] not in self.listed
        )
        raise RowError(index, f"values.{name}: is a list, but no scan's column; give one number")

    def singles(self, singles: Sequence[Single]) -> Rows:
        rows = [single.row for single in singles]
        if Rows not in map(type, rows):
            return self.table(rows, are_listed=False)
        parts = []
        for index, row in enumerate(rows):
            try:
                parts.append(row if isinstance(row, Rows) else self.table([row], are_listed=False))
            except RowError as error:
                error.row = index
                raise
        if len(parts) == 1:
            return parts[0]
        return Rows(np.concatenate([p.times for p in parts]), stacked([p.values for p in parts]))

    def group(self, singles: Sequence[Single], held: int) -> Observation:
        """Messages of one row each, as one. Of several, none may be a resend."""
        rows = self.singles(singles)
        if len(singles) == 1:
            return Observation(rows, singles[0].seq, False)
        seqs = [held]
        for single in singles:
            seqs.append(single.seq or seqs[-1] + 1)
            if not seqs[-2] < seqs[-1] <= shapes.LARGEST_SEQ:
                raise DataError("seq: does not grow; number the messages in order")
        return Observation(rows, seqs[-1], True, np.array(seqs[1:], np.float64))

    def frame(self, data: bytes, max_rows: int) -> Observation | Single:
        if len(data) < FRAME_HEADER.size or data[:4] != FRAME_MAGIC:
            problem = "a binary message must be a ZKB1 frame; send JSON as a text message"
            raise DataError(problem, "invalid_message")
        _, flags, seq, count, width = FRAME_HEADER.unpack_from(data)
        check_count(count, max_rows)
        size = FRAME_HEADER.size + 8 * count * (1 + width)
        if (
            flags > EACH
            or seq > shapes.LARGEST_SEQ
            or not count
            or width != len(self.places)
            or len(data) != size
        ):
            raise DataError(
                f"the frame's header does not fit: give flags 0 or 1, a seq below 2^53, at least "
                f"one row, {len(self.places)} columns, and 8 bytes for each time and value",
                "invalid_message",
            )
        rows = framed_rows(data, FRAME_HEADER.size, count)
        rows = gathered(self.model, rows)[0] if self.listed else rows
        if len(rows.times) == 1:
            return Single(rows, seq or None)
        return Observation(rows, seq or None, bool(flags))


def framed_rows(data: bytes, offset: int, count: int) -> Rows:
    """From here to the end of a frame: t, then each column."""
    table = np.frombuffer(data, "<f8", offset=offset).reshape(-1, count)
    return Rows(np.array(table[0], np.float64), np.array(table[1:].T, np.float64, order="C"))


def read_message(data: str | bytes, reader: RowReader, max_rows: int) -> Message:
    """A writer's message, in text or binary."""
    seq = None
    try:
        if is_frame(data):
            seq = _frame_seq(data)
            return reader.frame(data, max_rows)
        return read_content(load_json(data), reader, max_rows)
    except DataError as error:
        return Refused(error, seq)


def is_frame(data: str | bytes) -> TypeGuard[bytes]:
    return isinstance(data, bytes) and not data.startswith(b"{")


def read_content(content: Any, reader: RowReader, max_rows: int) -> Message:
    """The same, from parsed JSON, which it uses up."""
    seq = seq_of(content)
    try:
        kind = content.get("type") if isinstance(content, dict) else None
        if kind == "density":
            return checked(DENSITY_REQUEST, content)
        if kind != "observe":
            problem = 'type: missing or unknown; send an object of type "observe" or "density"'
            raise DataError(problem, "invalid_message")
        if "rows" not in content:
            if (
                not (seq or content.get("seq") is None)
                or type(content.get("each", False)) is not bool
            ):
                checked(OBSERVE_ROW, content)  # which says what is wrong
            for key in ("type", "seq", "each"):
                content.pop(key, None)
            return Single(content, seq)
        batch, rows = checked_with_rows(OBSERVE_ROWS, content, max_rows)
        if len(rows) == 1:
            return Single(reader.table(rows), seq)
        return Observation(reader.table(rows), seq, batch.get("each", False))
    except DataError as error:
        return Refused(error, seq)


def _frame_seq(data: bytes) -> int | None:
    if len(data) < FRAME_HEADER.size or data[:4] != FRAME_MAGIC:
        return None
    return seq_of({"seq": FRAME_HEADER.unpack_from(data)[2] or None})
