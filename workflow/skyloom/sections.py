"""The base of every group of settings."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from skyloom.errors import nearest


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
