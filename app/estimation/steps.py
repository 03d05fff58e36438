"""Rows to estimates with answers: the step that sockets, REST and the command line all share."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from zakai.app.wire import shapes
from zakai.app.wire.encode import MEAN, ROW, SEQ, estimates_of, records_of
from zakai.filters.arrays import Floats
from zakai.filters.errors import DataError, RowError
from zakai.filters.posterior.questions import Question, answer
from zakai.filters.posterior.smoother import Visitor, smooth
from zakai.filters.rows import Rows
from zakai.filters.stepping.filter import Filter
from zakai.filters.stepping.track import Applied, Track, apply_rows, check_rows


class Step(NamedTuple):
    track: Track
    history: Floats  # records of the last rows, in order of time; they replace any stored ones
    replies: Floats  # records of the estimates that the caller asked for
    answers: list[shapes.Answers]  # one for each reply, if there were questions
    restore_point: Track | None = None  # the track at the first row of `history`, if it was cut

    def flag_bits(self, dims: int) -> list[float]:
        """Of each reply that has flags."""
        bits = self.replies[:, MEAN + dims * (dims + 1) + 1]
        return list(filter(None, (bits if len(bits) < 64 else bits[bits != 0]).tolist()))

    def estimates(self, dims: int) -> Iterator[shapes.Estimate]:
        for index, estimate in enumerate(estimates_of(dims, self.replies)):
            if self.answers:
                estimate["answers"] = self.answers[index]
            yield estimate


def take_step(
    model_filter: Filter,
    track: Track,
    rows: Rows,
    seq: int | Floats,
    each: bool,
    questions: Sequence[Question],
    history_rows: int,
    check: Callable[[], None],
) -> Step:
    """Apply at least one row. Reply with the latest estimate, or with `each` one a row."""
    count = len(rows.times)
    if each and count > 1 and (questions or track.lateness):
        return _row_by_row(model_filter, track, rows, seq, questions, history_rows, check)
    applied = apply_rows(model_filter, track, rows, seq, check)
    records = records_of(applied, max(history_rows, count if each else 1))
    replies = records[-count:] if each else records[-1:]
    if track.lateness:  # the latest row in time may have come in an earlier message
        replies = replies.copy()
        replies[:, SEQ] = seq
    answers = []
    if questions:
        answers.append(
            answer(model_filter.supervisor, applied.track.current(model_filter), questions)
        )
    return Step(applied.track, records[-history_rows:], replies, answers)


def take_rewindable_step(
    model_filter: Filter,
    track: Track,
    rows: Rows,
    seq: int | Floats,
    each: bool,
    questions: Sequence[Question],
    history_rows: int,
    check: Callable[[], None],
) -> Step:
    """A step whose history is whole, or else begins at a restore point."""
    count = len(rows.times)
    if count <= 2 * history_rows or track.lateness:
        return take_step(model_filter, track, rows, seq, each, questions, shapes.LARGEST_SEQ, check)
    check_rows(model_filter, track, rows)
    cut, seqs = count - history_rows, np.broadcast_to(np.asarray(seq, np.float64), count)
    head = take_step(
        model_filter,
        track,
        rows.part(0, cut),
        seqs[:cut],
        each,
        questions if each else (),
        1,
        check,
    )
    try:
        tail = take_step(
            model_filter,
            head.track,
            rows.part(cut, None),
            seqs[cut:],
            each,
            questions,
            history_rows,
            check,
        )
    except RowError as error:
        raise RowError(cut + error.row, error.problem, error.code) from None
    if each:
        replies = np.concatenate([head.replies, tail.replies])
        tail = tail._replace(replies=replies, answers=head.answers + tail.answers)
    history = np.concatenate([head.history, tail.history])
    return tail._replace(history=history, restore_point=head.track)


def smooth_step(
    model_filter: Filter,
    t0: float | None,
    rows: Rows,
    questions: Sequence[Question],
    check: Callable[[], None],
    visit: Visitor | None = None,
) -> Step:
    """Estimate each of at least one row from all of them."""
    if questions:
        raise DataError(
            "ask: questions are not answered when smoothing; drop one", "invalid_question"
        )
    state, estimates = smooth(model_filter, rows, t0, check, visit)
    track, count = Track(t0, state=state), len(rows.times)
    records = records_of(Applied(track, rows, np.zeros(count), estimates), count)
    return Step(track, records, records, [])


def merge_history(parts: Sequence[Floats], history_rows: int) -> Floats:
    """Join record tables, each of which replaces the earlier ones from its first row on."""
    kept: list[Floats] = []
    end, room = np.inf, history_rows
    for part in reversed(parts):
        if part[-1, ROW] >= end:
            part = part[: max(int(end - part[0, ROW]), 0)]  # noqa: PLW2901
        if len(part) and room > 0:
            kept.append(part[-room:])
            end, room = part[0, ROW], room - len(part)
    return kept[0] if len(kept) == 1 else np.concatenate(kept[::-1])


def _row_by_row(
    model_filter: Filter,
    track: Track,
    rows: Rows,
    seq: int | Floats,
    questions: Sequence[Question],
    history_rows: int,
    check: Callable[[], None],
) -> Step:
    check_rows(model_filter, track, rows)
    histories, replies, answers = [], [], []
    for row in range(len(rows.times)):
        check()
        try:
            one, tag = rows.part(row, row + 1), seq if isinstance(seq, int) else seq[row : row + 1]
            step = take_step(model_filter, track, one, tag, False, questions, history_rows, check)
        except RowError as error:
            raise RowError(row, error.problem, error.code) from None
        track = step.track
        histories.append(step.history)
        if len(histories) > 64 + len(histories[0]):  # so that merging costs linear time in all
            histories = [merge_history(histories, history_rows)]
        replies.append(step.replies.copy())
        answers += step.answers
    return Step(track, merge_history(histories, history_rows), np.concatenate(replies), answers)
