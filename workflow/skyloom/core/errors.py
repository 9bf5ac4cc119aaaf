"""The one exception that users are meant to see."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

_LONGEST_MESSAGE = 900


class Refusal(ValueError):
    """Input that cannot be used. The message names the file, the field and the mend."""

    def __init__(self, message: object = "") -> None:
        super().__init__(one_line(str(message)))


def one_line(text: str, longest: int = _LONGEST_MESSAGE) -> str:
    """Messages quote their input, which may be huge or binary. The start names the file and the end the mend."""
    if len(text) > longest:
        text = f"{text[: longest // 2]} ... {text[-longest // 2 :]}"
    return "".join(letter if letter.isprintable() else " " for letter in text)


def listed(names: Iterable[object], most: int = 20) -> str:
    words = [one_line(str(name), 60) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def nearest(word: object, choices: Iterable[str]) -> str:
    """The mend for a misspelt name."""
    names = list(choices)
    close = get_close_matches(str(word)[:200], names, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"use one of: {listed(names) or '(there is none)'}"


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn a library's complaint about a missing, cut or foreign file into a refusal."""
    if not path.is_file():
        raise Refusal(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}; give the path of {what}")
    try:
        yield
    except (Refusal, MemoryError):
        raise
    except KeyError as error:
        raise Refusal(f"{path}: a field is missing ({error.args[0]}); give {what}, complete") from error
    except PermissionError as error:
        raise Refusal(f"{path}: you may not read it; change its permissions") from error
    except Exception as error:  # on a damaged file, the libraries raise errors of every kind
        reason = one_line((str(error).splitlines() or [type(error).__name__])[0], 200)
        cut = isinstance(error, EOFError) or re.search("truncated|not a zip file", reason)
        mend = "it seems truncated, so copy or write it again" if cut else "give such a file, undamaged"
        raise Refusal(f"{path}: cannot be read as {what} ({reason}); {mend}") from error
