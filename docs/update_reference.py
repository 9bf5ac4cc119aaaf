"""Rewrite config.yaml, and the table of keys in configuration.md, from the schema."""

import json
from collections.abc import Iterator
from pathlib import Path

from skyloom.config.schema import Config
from skyloom.config.template import commented_yaml, descriptions, entry_section
from skyloom.core.sections import Section

PAGE = Path(__file__).with_name("configuration.md")
HEADING = "| key | default | meaning |\n| --- | --- | --- |\n"


def rows(section: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        entry = entry_section(field)
        plain = not (entry or isinstance(field.default, Section) or field.is_required())
        default = f"`{json.dumps(field.default)}`" if plain else ""
        yield f"| `{prefix}{name}` | {default} | {descriptions(section)[name]} |\n"
        if entry:
            yield from rows(entry, f"{prefix}{name}[].")
        elif isinstance(field.default, Section):
            yield from rows(type(field.default), f"{prefix}{name}.")


def generated() -> dict[Path, str]:
    page = PAGE.read_text().split(HEADING)[0] + HEADING + "".join(rows(Config))
    return {PAGE: page, PAGE.parents[1] / "config.yaml": commented_yaml(Config())}


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text)
