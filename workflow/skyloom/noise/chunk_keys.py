"""Which of an estimate's spectra is a chunk's own.

Where several files use one name for a chunk, it gets a suffix ~N that depends on their order. Cleaning and averaging
change its file and its length. So the whole fingerprint is asked first, then the start, and the suffix last.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from skyloom.core.parallel import log
from skyloom.streams.model import Chunk


def chunk_key(chunk: Chunk) -> str:
    return f"{chunk.detector}/{chunk.name}"


def fingerprint(chunk: Chunk) -> str:
    """What tells apart chunks of one name."""
    return f"{Path(chunk.file).name} {chunk.start_s} {len(chunk)}"


def matched_keys(chunks: Sequence[Chunk], fingerprints: Mapping[str, str], source: str) -> dict[Chunk, str]:
    """For the chunks that have a key among those of ``fingerprints``."""
    keys_by_name, chunks_by_name = defaultdict(list), defaultdict(list)
    for key in fingerprints:
        keys_by_name[key.split("~")[0]].append(key)
    for chunk in chunks:
        chunks_by_name[chunk_key(chunk).split("~")[0]].append(chunk)
    found: dict[Chunk, str] = {}
    by_order: list[str] = []
    for name, own in chunks_by_name.items():
        stored = {key: fingerprints[key] for key in keys_by_name[name]}
        sure = _alike(own, stored, lambda _, mark: _start(mark)) | _alike(own, stored, lambda _, mark: mark)
        sure |= _alike(own, stored, lambda key, mark: (key, mark))
        found |= sure
        for chunk in own if len(own) > 1 or len(stored) == 1 else ():
            key = chunk_key(chunk)
            is_open = chunk not in sure and key in stored and key not in sure.values()
            if is_open and len({_start(stored[key]), _start(fingerprint(chunk))} - {None}) < 2:
                found[chunk] = key
                by_order += [name] * (len(own) > 1)
    if by_order:
        log.warning(
            "%s: several files hold a chunk %s, and only their order tells whose noise is whose; keep the order that "
            "the estimate was made with, or give the chunks a 'start_s' or names of their own",
            *(source, by_order[0]),
        )
    return found


def _start(mark: str) -> str | None:
    words = mark.split()
    return words[-2] if len(words) > 2 and words[-2] != "None" else None


def _alike(chunks: Sequence[Chunk], stored: Mapping[str, str], trait: Callable[[str, str], object]) -> dict[Chunk, str]:
    """The pairs that share a trait of key and fingerprint, which no other chunk or key has."""
    ours = {chunk: trait(chunk_key(chunk), fingerprint(chunk)) for chunk in chunks}
    theirs = {key: trait(key, mark) for key, mark in stored.items()}
    our_counts, their_counts = Counter(ours.values()), Counter(theirs.values())
    key_of = {value: key for key, value in theirs.items()}
    return {c: key_of[v] for c, v in ours.items() if v and our_counts[v] == their_counts[v] == 1}
