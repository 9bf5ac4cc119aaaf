"""The base of every group of settings."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, create_model, model_validator

from skyloom.core.errors import Refusal, nearest
from skyloom.core.options import declared


class Section(BaseModel):
    """Refuses unknown keys. The docstring under a field is its comment in config.yaml."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {nearest(key, cls.model_fields)}")
        # Snakemake's --config hands nested values over as text.
        return {key: None if value in ("null", "None", "~") else value for key, value in given.items()}


def positive(default: Any) -> Any:
    return Field(default, gt=0)


def not_negative(default: Any) -> Any:
    return Field(default, ge=0)


def section_of(settings: type, **defaults: Any) -> Any:
    """The config section for a dataclass of options, with ``defaults`` for those that have none."""
    fields: dict[str, Any] = {}
    for option in declared(settings):
        default = defaults.get(option.name, option.default)
        fields[option.name] = (
            Annotated[option.kind, AfterValidator(option.checked)],
            Field(list(default) if option.repeats else default, description=option.help),
        )
    return create_model(settings.__name__, __base__=Section, **fields)


S = TypeVar("S", bound=Section)


def checked(section: type[S], given: Mapping[str, Any], source: object) -> S:
    """The section with these keys, or a refusal that names the first wrong one."""
    try:
        return section.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        if first["type"] == "value_error":
            problem = str(first["ctx"]["error"])
        else:
            problem = f"{first['msg']}" + ("" if first["type"] == "missing" else f", not {first['input']!r}")
        raise Refusal(f"{source}: {place + ': ' if place else ''}{problem}") from None
