"""The base of every config section."""

import os
from collections.abc import Mapping
from typing import Any, Self, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    FieldSerializationInfo,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from cero.credentials.masks import HOLDERS, TASKS, masked, revealed


class Section(BaseModel):
    """Unknown keys are errors, and the docstring under each key is its entry in the config reference."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, validate_default=True
    )

    @classmethod
    def defaults_for(cls, given: dict[str, Any]) -> dict[str, Any]:
        """The defaults that depend on other keys. `given` has not been validated yet."""
        return {}

    def given(self) -> dict[str, Any]:
        """The keys that were set. Validating them gives this section again."""
        return self.model_dump(exclude_unset=True)

    def revealed(self) -> Self:
        """With the value of each `<secret:VARIABLE>`. Use that copy, and never save it."""
        return self.model_validate(revealed(self.model_dump()))

    @model_validator(mode="wrap")
    @classmethod
    def _with_dependent_defaults(cls, values: Any, validate: Any) -> Any:
        if not isinstance(values, dict):
            return validate(values)
        given = with_sections_as_dicts(values)
        defaults = cls.defaults_for(given)
        section = validate(merged(defaults, given))
        _mark_unset(section, defaults, given)
        return section

    @field_serializer(*HOLDERS, TASKS, mode="wrap", when_used="json", check_fields=False)
    def _json_holds_no_secret(self, value: Any, dump: Any, info: FieldSerializationInfo) -> Any:
        """Whatever writes a config down takes it as JSON."""
        return masked({info.field_name: dump(value)})[info.field_name]

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_no_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation not in (
            bool,
            bool | None,
        ):
            raise ValueError(f"{str(value).lower()} is for switches, and this key is none. Give it a value")
        return value

    @field_validator("*", mode="before")
    @classmethod
    def _as_an_override_would_give_it(cls, value: Any, info: ValidationInfo) -> Any:
        """A path is text, and one text is a list of one."""
        if isinstance(value, list | tuple):
            return [os.fspath(each) if isinstance(each, os.PathLike) else each for each in value]
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        takes_a_list = get_origin(cls.model_fields[str(info.field_name)].annotation) is list
        return [value] if takes_a_list and isinstance(value, str) else value


def with_sections_as_dicts(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value.given() if isinstance(value, Section) else value for key, value in values.items()}


def _mark_unset(section: Section, defaults: dict[str, Any], given: dict[str, Any]) -> None:
    """So that a default follows the other keys anew when they are overridden."""
    for key, default in defaults.items():
        value = getattr(section, key)
        if isinstance(value, Section):
            _mark_unset(value, default, given.get(key, {}))
        if key not in given:
            section.model_fields_set.discard(key)


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    whole = dict(base)
    for key, value in changes.items():
        both_sections = isinstance(value, dict) and isinstance(base.get(key), dict)
        whole[key] = merged(base[key], value) if both_sections else value
    return whole
