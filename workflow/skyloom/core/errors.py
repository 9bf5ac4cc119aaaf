"""The one exception that users are meant to see."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class Refusal(ValueError):
    """Input that cannot be used. The message names the file, the field and the mend."""


def nearest(word: object, choices: Iterable[str]) -> str:
    """The mend for a misspelt name."""
    names = list(choices)
    close = get_close_matches(str(word), names, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"use one of: {', '.join(names) or '(there is none)'}"


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn a library's complaint about a missing, cut or foreign file into a refusal."""
    if not path.is_file():
        raise Refusal(f"{path}: no such file; give the path of {what}")
    try:
        yield
    except Refusal:
        raise
    except KeyError as error:
        raise Refusal(f"{path}: a field is missing ({error.args[0]}); give {what}, complete") from error
    except (OSError, ValueError, TypeError, EOFError, IndexError, RuntimeError) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise Refusal(
            f"{path}: cannot be read as {what} ({reason}); if it is truncated, copy or write it again"
        ) from error
