"""Which results several runs have in common, judged from Snakemake's rules themselves.

Two jobs give the same result if they have the same command and parameters, and so have all jobs before them.
"""

import hashlib
import inspect
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any, NamedTuple


class Link(NamedTuple):
    """A result that is a link to ``original``. It stands in for a rule, and its ``record`` is a link too."""

    original: str
    record: str
    rule_name: str


class Run:
    """The rules that write into one folder of results, as they are before any guard is added to them."""

    def __init__(self, folder: str, rules: Iterable[Any]) -> None:
        self.folder = folder
        self._rules = [(rule, list(rule.input), list(rule.params)) for rule in rules]
        self._recipes: dict[str, str] = {}

    def job(self, path: str) -> tuple[Any, list[Any], list[Any], dict[str, str]] | None:
        """The rule that makes a file, its inputs and parameters, and the wildcards."""
        for rule, inputs, parameters in self._rules:
            if rule.is_producer(path):
                return rule, inputs, parameters, rule.get_wildcards(path)
        return None

    def recipe(self, path: str) -> str:
        """Equal for two runs only if their files are."""
        if path not in self._recipes:
            self._recipes[path] = hashlib.sha256(repr(self._ingredients(path)).encode()).hexdigest()
        return self._recipes[path]

    def _ingredients(self, path: str) -> object:
        if (job := self.job(path)) is None:
            return path  # a user's file
        rule, inputs, parameters, wildcards = job
        if any(callable(one) or getattr(one, "callable", None) for one in inputs):
            return path  # its inputs are not known yet, so it is shared with no other
        read = [str(one.apply_wildcards(wildcards)) for one in inputs]
        words = [_words(parameter, SimpleNamespace(**wildcards), read) for parameter in parameters]
        return self.name_of(path), rule.shellcmd, words, [self.recipe(one) for one in read]

    def name_of(self, path: str) -> str:
        return str(PurePath(path).relative_to(self.folder))

    def path_of(self, name: str) -> str:
        return str(PurePath(self.folder, name))


def _words(parameter: Any, wildcards: object, inputs: list[str]) -> list[tuple[str, str | int]]:
    """Options and their values. One that names an input gives its place among them, which is the same in any run."""
    if callable(parameter):
        # By the rules' convention, one that takes the resources changes no result.
        parameter = [] if "resources" in inspect.signature(parameter).parameters else parameter(wildcards)
    words = (str(word).partition("=") for word in (parameter if isinstance(parameter, list) else [parameter]))
    return [(option, inputs.index(value) if value in inputs else value) for option, _, value in words]


def links(runs: Sequence[Run], records: Sequence[Sequence[str]]) -> dict[str, Link]:
    """``records`` name each run's jobs. A job that an earlier run would do alike is left to the earliest."""
    found = {}
    for number, (run, own) in enumerate(zip(runs, records, strict=True)):
        for record in own:
            name, job = run.name_of(record), run.job(record)
            alike = (other for other in runs[:number] if other.recipe(other.path_of(name)) == run.recipe(record))
            if job and (owner := next(alike, None)):
                rule, *_, wildcards = job
                for path in (str(output.apply_wildcards(wildcards)) for output in rule.output):
                    found[path] = Link(owner.path_of(run.name_of(path)), record, rule.name)
    return found
