"""What the requests of all the APIs share. An invalid one becomes a refusal that names its field."""

import json
import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic_core import PydanticCustomError

from cero.chat.constraints import Constraint
from cero.chat.fields import MessageError, UnknownFieldError
from cero.chat.message import Message
from cero.chat.reading import read_messages
from cero.chat.template import NOT_VARIABLES
from cero.chat.tools import Schema
from cero.envs.endpoint.exchange import ModelCall, Refusal
from cero.images.names import SLOT
from cero.packed import MAX_DEPTH, is_too_deep

Json = dict[str, Any]

MOST_STOPS, LONGEST_STOP = 32, 256
SURROGATE_ESCAPE, SURROGATE = re.compile(r"\\u[dD][89a-fA-F]"), re.compile("[\ud800-\udfff]")
SHOWN = ("name", "description", "parameters")  # of a tool, in the prompt
UNSUPPORTED = "unsupported_parameter"
ASK_INSTEAD = "changes the probabilities in a way that is not trained on. Use a JSON schema or tool_choice"
NO_LOGPROBS = "asks for tokens or their log-probabilities, which this server does not give. Leave it out"
CONSTRAINTS = (
    *("logit_bias", "allowed_token_ids", "bad_words", "logits_processors", "min_tokens", "ignore_eos"),
    *("guided_json", "guided_regex", "guided_choice", "guided_grammar", "structured_outputs"),
    *("structural_tag", "use_beam_search"),
)
OTHERS = (
    *("audio", "web_search_options", "moderation", "background", "context_management", "chat_template"),
    *("continue_final_message", "echo", "documents", "truncate_prompt_tokens", "include_stop_str_in_output"),
)
# Refused unless they are empty, false or 0.
REFUSED = {
    **dict.fromkeys(CONSTRAINTS, ASK_INSTEAD),
    **dict.fromkeys(("logprobs", "top_logprobs", "prompt_logprobs", "return_token_ids"), NO_LOGPROBS),
    **dict.fromkeys(OTHERS, "is not supported by this server. Leave it out"),
    **dict.fromkeys(("functions", "function_call"), "is the older form of tools. Use tools and tool_choice"),
    "stop_token_ids": "is not supported by this server. Give stop strings instead",
    "conversation": "needs stored conversations, which this server has not. Use previous_response_id",
    "prompt": "names a stored prompt, and this server has none. Send its text",
}


def only(allowed: Sequence[Any], why: str) -> AfterValidator:
    """For a field that has other valid values, which this server cannot honour."""

    def check(value: Any) -> Any:
        if value not in allowed:
            raise PydanticCustomError(UNSUPPORTED, why)
        return value

    return AfterValidator(check)


def _as_a_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Stop = Annotated[str, Field(min_length=1, max_length=LONGEST_STOP)]
ToolType = Annotated[Any, only(["function"], "can only be function. Offer the tool as a function")]
Tokens = Annotated[int, Field(ge=1)]
OfAnotherApi = Annotated[Any, only([], "belongs to chat completions. Use this API's own field")]


class Model(BaseModel):
    """A null is the same as no field."""

    model_config = ConfigDict(strict=True, extra="allow")

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, sent: Any) -> Any:
        if not isinstance(sent, dict):
            return sent
        return {name: value for name, value in sent.items() if value is not None}


class Function(Model):
    name: str = Field(min_length=1)
    description: str = ""
    parameters: Json = {}
    strict: bool = False


class Request(Model):
    stream: bool = False
    stop: Annotated[list[Stop], Field(max_length=MOST_STOPS), BeforeValidator(_as_a_list)] = []
    tool_choice: Any = "auto"
    parallel_tool_calls: bool = True
    add_generation_prompt: Annotated[Any, only([True], "cannot be false, as each reply is a new turn")] = True
    chat_template_kwargs: Json = {}

    @classmethod
    def read(cls, body: Json) -> Self:
        for name in body:
            if name in REFUSED and body[name]:
                raise unsupported(name, REFUSED[name])
        try:
            request = cls.model_validate(body)
        except ValidationError as error:
            raise _refusal(error.errors()[0]) from None
        for name in sorted(request.chat_template_kwargs.keys() & NOT_VARIABLES):
            raise unsupported(f"chat_template_kwargs.{name}", "is the trainer's to set. Leave it out")
        return request

    def model_call(
        self, messages: list[Message], functions: Sequence[Json], max_tokens: int | None, schema: Json | None
    ) -> ModelCall:
        """`schema` is that of the reply's words."""
        tools = tuple(map(_schema, functions))
        mode, only = _choice_of_tools(self.tool_choice, [tool["name"] for tool in tools])
        constraint = Constraint(schema)
        if tools and mode != "none":
            strict = tuple(function["name"] for function in functions if function.get("strict"))
            constraint = Constraint(schema, mode == "required", only, strict, not self.parallel_tool_calls)
        return ModelCall(
            messages,
            tools,
            max_tokens,
            tuple(self.stop),
            mode != "none",
            self.chat_template_kwargs,
            constraint,
        )


class ResponseFormat(Model):
    """Chat completions have the schema under `json_schema`, and the other APIs beside the type."""

    type: Annotated[
        Any, only(["text", "json_object", "json_schema"], "can be text, json_object or json_schema")
    ] = "text"
    json_schema: Json = {}
    own_schema: Json | None = Field(default=None, alias="schema")

    def read(self, param: str) -> Json | None:
        """The schema that the reply must fit, if any."""
        if self.type != "json_schema":
            return {"type": "object"} if self.type == "json_object" else None
        schema = self.json_schema.get("schema", self.own_schema)
        if not isinstance(schema, dict):
            raise Refusal(f"{param} has no `schema` object.", "missing_required_parameter", param)
        return schema


def _choice_of_tools(choice: Any, offered: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """Whether a call is `auto`, `none` or `required`, and the only tools that may be called, if not all."""
    mode, named = choice, []
    if isinstance(choice, dict) and choice.get("type") == "function":
        mode, named = "required", [choice]
    elif isinstance(choice, dict) and choice.get("type") == "allowed_tools":
        allowed = choice.get("allowed_tools", choice)
        if isinstance(allowed, dict) and allowed.get("tools") and isinstance(allowed["tools"], list):
            mode, named = allowed.get("mode", "auto"), allowed["tools"]
    if mode not in ("auto", "none", "required"):
        raise unsupported("tool_choice", "can be auto, none, required, a function or allowed_tools")
    names = tuple(map(_name_in, named))
    if any(name not in offered for name in names) or (mode == "required" and not offered):
        raise Refusal(
            "tool_choice asks for a tool that `tools` does not have.", "invalid_value", "tool_choice"
        )
    return mode, names


def _name_in(tool: Any) -> str:
    function = tool.get("function", tool) if isinstance(tool, dict) else None
    return str(function.get("name")) if isinstance(function, dict) else ""


def read_body(raw: bytes) -> Json:
    """A lone surrogate, which no tokenizer takes, becomes the replacement character."""
    try:
        text = raw.decode()
        body = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Refusal(f"The body cannot be read as JSON: {error}.", "invalid_json") from None
    if not isinstance(body, dict) or is_too_deep(body):
        raise Refusal(f"The body must be a JSON object of at most {MAX_DEPTH} levels.", "invalid_json")
    if SURROGATE_ESCAPE.search(text):
        return json.loads(SURROGATE.sub("\ufffd", json.dumps(body, ensure_ascii=False)))
    return body


def messages_of(turns: Sequence[Json], field: str) -> list[Message]:
    try:
        messages = read_messages(turns)
    except MessageError as error:
        fix = ". Leave it out, or put it into the content" if isinstance(error, UnknownFieldError) else ""
        raise Refusal(f"{field}{error.place}: {error}{fix}.", "invalid_value", field + error.place) from None
    if any(SLOT in message.content for message in messages):
        raise Refusal(
            f"{field}: an image part has no picture. Give it as a data URL.", "invalid_value", field
        )
    return messages


def unsupported(param: str, why: str) -> Refusal:
    return Refusal(f"{param} {why}.", UNSUPPORTED, param)


def arguments_text(arguments: Json) -> str:
    """A lone surrogate stays an escape, or the client could not send the call back."""
    return json.dumps(arguments, ensure_ascii=False).encode(errors="backslashreplace").decode()


def _schema(function: Json) -> Schema:
    """In the order in which it was sent, since the prompt shows that."""
    return {name: value for name, value in function.items() if name in SHOWN and value is not None}


def _refusal(fault: Any) -> Refusal:
    param = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"]).lstrip(".")
    if fault["type"] == UNSUPPORTED:
        return unsupported(param, fault["msg"])
    code = "invalid_type" if fault["type"].endswith("_type") else "invalid_value"
    if fault["type"] == "missing":
        code = "missing_required_parameter"
    return Refusal(f"{param}: {fault['msg']}.", code, param)
