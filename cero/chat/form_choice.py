"""Finding the form in which a chat template writes tool calls."""

import logging
from dataclasses import replace
from typing import Any

from cero.chat import forms
from cero.chat.forms import Form
from cero.chat.json_schema import JSON_KINDS
from cero.chat.message import ToolCall
from cero.chat.probe import TemplateProbe
from cero.errors import UserError

SIMPLE_CALL = ToolCall("probe", {"text": "words"})
AWKWARD_CALL = ToolCall(
    "probe", {"text": "  if a:\n    b('\\', \"é\")\n", "digits": "07", "nested": {"list": [1, True, None]}}
)


def find_form(tokenizer: Any, probe: TemplateProbe, template_name: str) -> Form:
    """One that loses nothing comes first: a `response_template` may strip a value's indentation."""
    try:
        form = _reading_back(AWKWARD_CALL, probe.written(AWKWARD_CALL), tokenizer)
    except UserError:  # the template cannot write such arguments
        form = None
    if form:
        return form
    written = probe.written(SIMPLE_CALL)
    form = _reading_back(SIMPLE_CALL, written, tokenizer)
    if form is None:
        raise UserError(
            f"no known parser reads a tool call as {template_name} writes it: {written!r:.200}. Give the "
            "tokenizer a `response_template`, or set environment.calls=plain."
        )
    logging.getLogger("cero").warning(
        f"A call with indented code and nested objects is not read back as {template_name} writes it. "
        "If your tools take such arguments, check the template and the tokenizer's `response_template`."
    )
    return form


def _reading_back(call: ToolCall, written: str, tokenizer: Any) -> Form | None:
    response_template = getattr(tokenizer, "response_template", None)
    own = [forms.of_response_template(response_template)] if response_template else []
    properties = {name: {"type": JSON_KINDS[type(value)]} for name, value in call.arguments.items()}
    for form in (*forms.BEFORE_THE_TOKENIZERS_OWN, *own, *forms.AFTER_THE_TOKENIZERS_OWN):
        if tokenizer.eos_token:
            form = replace(form, ends=(*form.ends, tokenizer.eos_token))
        if list(form.read("", written, {call.name: {"properties": properties}}).calls) == [call]:
            return form
        if call.name not in written and form.token in tokenizer.get_added_vocab():
            return form
    return None
