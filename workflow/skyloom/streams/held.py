"""Keep short chunks in memory. A stage that passes over them many times would spend its time opening files."""

from dataclasses import replace
from functools import cache

from skyloom.core.arrays import Array
from skyloom.streams.columns import Column, Computed, Derived
from skyloom.streams.model import Chunk, Stream

_LONGEST_CHUNK = 1 << 14
_MOST_SAMPLES = 1 << 22  # about 200 MB with all their columns


def with_short_chunks_held(stream: Stream) -> Stream:
    """Each column is read when it is first used, so a rank holds only its own."""
    if sum(len(chunk) for chunk in stream.chunks if len(chunk) <= _LONGEST_CHUNK) > _MOST_SAMPLES:
        return stream
    return stream.with_chunks(lambda chunk: _held(chunk) if len(chunk) <= _LONGEST_CHUNK else chunk)


def _held(chunk: Chunk) -> Chunk:
    def held(column: Column) -> Column:
        @cache
        def whole() -> Array:
            return column[:]

        return column if isinstance(column, Derived) else Computed(len(column), lambda start, stop: whole()[start:stop])

    return replace(chunk, **chunk.columns_changed(held))
