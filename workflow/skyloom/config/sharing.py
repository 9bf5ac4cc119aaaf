"""Which results several runs have in common, judged from Snakemake's rules themselves.

Two jobs give the same result if they have the same command and parameters, and so have all jobs before them.
"""

import hashlib
import inspect
from collections.abc import Iterable, Sequence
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
        words = [self._words(parameter, SimpleNamespace(**wildcards)) for parameter in parameters]
        before = [self.recipe(str(one.apply_wildcards(wildcards))) for one in inputs]
        return path.removeprefix(self.folder), rule.shellcmd, words, before

    def _words(self, parameter: Any, wildcards: object) -> list[str]:
        if callable(parameter):
            # By the rules' convention, one that takes the resources changes no result.
            parameter = [] if "resources" in inspect.signature(parameter).parameters else parameter(wildcards)
        words = parameter if isinstance(parameter, list) else [parameter]
        return [str(word).replace(f"={self.folder}/", "=\0/", 1) for word in words]


def links(runs: Sequence[Run], records: Sequence[Sequence[str]]) -> dict[str, Link]:
    """``records`` name each run's jobs. A job that an earlier run would do alike is left to the earliest."""
    found = {}
    for number, (run, own) in enumerate(zip(runs, records, strict=True)):
        for record in own:
            name, job = record.removeprefix(run.folder), run.job(record)
            alike = (other for other in runs[:number] if other.recipe(other.folder + name) == run.recipe(record))
            if job and (owner := next(alike, None)):
                rule, *_, wildcards = job
                for path in (str(output.apply_wildcards(wildcards)) for output in rule.output):
                    found[path] = Link(owner.folder + path.removeprefix(run.folder), record, rule.name)
    return found
