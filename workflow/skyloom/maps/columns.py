"""Which columns of a map's file hold I, Q and U, judged by their names."""

import re
from collections.abc import Sequence

from skyloom.core.errors import Refusal, listed, nearest
from skyloom.core.parallel import log

_INTENSITY = re.compile(r"TEMPERATURE|TEMP|INTENSITY|SIGNAL")
_LETTER = re.compile(r"(|.*[-_ ]|STOKES)([ITQU])(|[-_ ].*|STOKES|POL|MAP)")
# Columns that describe a map, and are not one.
_ANCILLARY = re.compile(
    r"(.*[-_ ])?(N?_?HITS?|N_?OBS|COV|RCOND|VAR|VARIANCE|IVAR|ERR|ERROR|SERROR|RMS|SIGMA|STD|STDDEV|WEIGHTS?)([-_ ].*)?"
    r"|[IQU]{2}"
)


def stokes_columns(names: Sequence[str], chosen: str | int | None, source: object) -> list[str | None]:
    """One of the upper-case ``names``, or three. The first of three is None in a file with only Q and U."""
    if chosen is not None:
        return list(_chosen(names, str(chosen), source))
    maps = [name for name in names if not _ANCILLARY.fullmatch(name)] or list(names)
    parts = {name: found.groups() for name in maps if (found := _LETTER.fullmatch(name))}
    pairs = [
        [name, f"{before}U{after}"]
        for name, (before, letter, after) in parts.items()
        if letter == "Q" and f"{before}U{after}" in maps
    ]
    unpolarised = [name for name in maps if name not in parts or parts[name][1] in "IT"]
    named = [name for name in unpolarised if name in parts or _INTENSITY.fullmatch(name)]
    used: list[str | None]
    if pairs:
        before, _, after = parts[pairs[0][0]]
        alike = [name for name in (f"{before}I{after}", f"{before}T{after}") if name in maps]
        # A nameless column counts as I only where HEALPix puts it: ahead of Q.
        ahead = [name for name in unpolarised if maps.index(name) < maps.index(pairs[0][0])]
        used = [next(iter(alike + named + ahead), None), *pairs[0]]
    else:
        used = [(unpolarised or maps)[0]]
    if used[0] is None:
        log.warning("%s: holds %s and %s but no intensity, which is taken as zero", source, *used[1:])
    elif used[0] not in unpolarised or _ANCILLARY.fullmatch(used[0]):
        log.warning("%s: column %s is read as the intensity, though its name says otherwise", source, used[0])
    if ignored := [name for name in maps if name not in used]:
        log.warning(
            "%s: read column %s, and ignored %s; to use another, name the column",
            source,
            listed(filter(None, used)),
            listed(ignored),
        )
    return used


def _chosen(names: Sequence[str], text: str, source: object) -> list[str]:
    """By name, or by number from 0 as in healpy."""
    words = [text.upper()] if text.upper() in names else [word.strip().upper() for word in text.split(",")]
    by_word = {str(number): name for number, name in enumerate(names)} | {name: name for name in names}
    if len(words) not in (1, 3):
        raise Refusal(f"{source}: 'column' is {text!r}; name one column, or three for I, Q and U")
    for word in words:
        if word not in by_word:
            raise Refusal(f"{source}: has no column {word!r}; {nearest(word, names)}")
    return [by_word[word] for word in words]
