"""Which columns of a map's file hold I, Q and U, judged by their names."""

import re
from collections.abc import Sequence

from skyloom.core.errors import Refusal, listed, nearest
from skyloom.core.parallel import log

_INTENSITY = re.compile(r"TEMPERATURE|TEMP|INTENSITY|SIGNAL")
_LETTER = re.compile(r"(?P<before>|.*[-_ ]|STOKES)(?P<letter>[ITQU])(?P<after>|[-_ ].*|STOKES|POL|MAP)")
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
    parts = {name: found for name in maps if (found := _LETTER.fullmatch(name))}

    def with_letter(name: str, letter: str) -> str:
        return parts[name]["before"] + letter + parts[name]["after"]

    q_name = next((name for name in parts if parts[name]["letter"] == "Q" and with_letter(name, "U") in maps), None)
    unpolarised = [name for name in maps if name not in parts or parts[name]["letter"] in "IT"]
    named = [name for name in unpolarised if name in parts or _INTENSITY.fullmatch(name)]
    used: list[str | None]
    if q_name:
        alike = [name for name in (with_letter(q_name, "I"), with_letter(q_name, "T")) if name in maps]
        # A nameless column counts as I only where HEALPix puts it: ahead of Q.
        ahead = [name for name in unpolarised if maps.index(name) < maps.index(q_name)]
        used = [next(iter(alike + named + ahead), None), q_name, with_letter(q_name, "U")]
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
