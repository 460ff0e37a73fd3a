"""From a source's entries to prompts, and the checks of how those reach the model."""

import re
import unicodedata
from collections.abc import Sequence

from cero.chat.message import Message, prefill_of, question_of
from cero.chat.probe import LeftOutError
from cero.chat.renderer import Renderer
from cero.chat.shield import PLACEHOLDER
from cero.chat.tools import are_described
from cero.data.conversations import unread_variable
from cero.data.instructions import FORM_NAMES, requested_forms
from cero.data.problems import Entry, counted
from cero.errors import UserError
from cero.grading.thinking import OPENING, ends_in_thinking
from cero.images.names import without_marks
from cero.records import Prompt

SAMPLED_PROMPTS, SAMPLED_CHARACTERS = 32, 4000
LONGEST_MARKER = 40
LOOKS_TEMPLATED = (
    "the question holds special tokens of the tokenizer's. Set data.template=plain if it is templated already, "
    "or data.template=chat if they are only text"
)


def make_prompts(entries: Sequence[Entry], renderer: Renderer | None, for_episodes: bool) -> list[Prompt]:
    """Episodes are offered the renderer's tools, and never a row's own. Without a renderer there are no tokens."""
    if renderer is None:
        return [Prompt(entry.problem, [], messages=entry.messages) for entry in entries]
    conversations = [tuple(renderer.without_result_tags(entry.with_prefill)) for entry in entries]
    texts = []
    for entry, messages in zip(entries, conversations, strict=True):
        try:
            texts.append(_renderer_for(entry, renderer, for_episodes).text(messages))
        except LeftOutError as error:
            raise LeftOutError(f"in the row that asks {entry.problem.text!r:.60}, {error}") from None
    prompts = []
    for entry, messages, text, ids in zip(entries, conversations, texts, renderer.encode(texts), strict=True):
        opens_thinking = _opens_thinking(text, messages, renderer)
        prompts.append(
            Prompt(entry.problem, ids, opens_thinking, messages, () if for_episodes else entry.tools)
        )
    return prompts


def looks_templated(question: str, renderer: Renderer) -> bool:
    """Only under `data.template=auto`, where the user has not said which it is."""
    is_open = renderer.is_chat and renderer.template.config.template == "auto"
    return is_open and bool(PLACEHOLDER.search(renderer.shield.authored(question)))


def template_faults(entries: Sequence[Entry], renderer: Renderer, for_episodes: bool) -> list[str]:
    """Why the prompts would probably not reach the model as they are meant."""
    faults = []
    templated = sum(looks_templated(entry.problem.text, renderer) for entry in entries)
    if templated:
        faults.append(f"in {counted(templated, 'prompt')}, {LOOKS_TEMPLATED}.")
    variables = sorted({name for entry in entries for name in entry.variables})
    if complaint := unread_variable(variables, renderer):
        faults.append(f"{complaint}.")
    if for_episodes and (read := list(filter(renderer.template.reads, variables))):
        faults.append(
            f"its rows set the template variable `{read[0]}`, but all episodes share theirs. Set it in "
            f"data.chat_template_kwargs, and add {read[0]} to `ignore_columns`."
        )
    # An agent's offer is empty, since it brings its own tools.
    offered = repr(renderer.offer) if renderer.tools else None
    for name in sorted({tool["name"] for entry in entries for tool in entry.tools}) if offered else ():
        if not re.search(rf"(?:\b|\\n){re.escape(name)}\b", offered or ""):
            faults.append(
                f"its rows bring the tool {name!r:.60}, but episodes are offered only the environment's. Add it to "
                "environment.tools, or set `ignore_columns` to tools."
            )
            break
    return faults


def template_warnings(entries: Sequence[Entry], renderer: Renderer) -> list[str]:
    """Raises if the tokenizer corrupts the prompts."""
    sample = entries[:: max(1, len(entries) // SAMPLED_PROMPTS)]
    return _damage(sample, renderer) + _rival_request(sample, renderer)


def base_model_warnings(renderer: Renderer) -> list[str]:
    """Base models may ship a chat template too. The sign is a reply that does not end in their EOS."""
    eos = renderer.tokenizer.eos_token
    if not renderer.is_chat or renderer.template.config.template == "chat" or not eos:
        return []
    if eos in renderer.probe.after_the_last_turn:
        return []
    return [
        f"the chat template does not end a reply with the tokenizer's end token {eos!r}, as is usual in "
        "a base model. Responses stop at either. Set data.template=plain for bare text, or data.template=chat "
        "to keep the template."
    ]


def _renderer_for(entry: Entry, renderer: Renderer, for_episodes: bool) -> Renderer:
    if for_episodes or not (entry.tools or entry.variables):
        return renderer
    try:
        tools = () if are_described(entry.tools, entry.messages) else entry.tools
        return renderer.using(tools, entry.variables)
    except LeftOutError as error:
        raise UserError(
            "the prompts would lack the rows' own tools. Set model.tokenizer to one whose chat template has tools, "
            "or set `ignore_columns` to tools."
        ) from error


def _damage(entries: Sequence[Entry], renderer: Renderer) -> list[str]:
    damaged = []
    for text in (without_marks(question_of(entry.messages))[:SAMPLED_CHARACTERS] for entry in entries):
        back = renderer.spelled(renderer.shield.encode(text))
        # A tokenizer may normalise accents and add spaces. It may lose neither a character nor a space.
        before, after = (unicodedata.normalize("NFKC", each).split() for each in (text, back))
        if "".join(before) != "".join(after) or len(after) < len(before):
            damaged.append(f"{text[:80]!r} comes back as {back[:80]!r}")
    if not damaged:
        return []
    complaint = f"the tokenizer changes {len(damaged)} of {len(entries)} sampled prompts: {damaged[0]}"
    if 2 * len(damaged) > len(entries):
        raise UserError(f"{complaint}. Check that the model's folder has its own tokenizer files, unchanged.")
    return [f"{complaint}. Its vocabulary may lack some of their characters."]


def _rival_request(entries: Sequence[Entry], renderer: Renderer) -> list[str]:
    template = renderer.template
    added = requested_forms([template.default_system])
    if not added or template.config.system_prompt == "":
        return []
    for entry in entries:
        asked = requested_forms(message.content for message in entry.messages)
        if entry.messages[0].role != "system" and asked and not asked & added:
            return [
                f"the chat template adds a system prompt that asks for {FORM_NAMES[min(added)]}, while the prompts "
                f'ask for {FORM_NAMES[min(asked)]}. Set data.system_prompt="" to remove it.'
            ]
    return []


def _opens_thinking(text: str, messages: Sequence[Message], renderer: Renderer) -> bool:
    """Only what follows the user's words counts, since an instruction may mention the tag."""
    shown = list(map(renderer.shield.message, messages[-2:])) if renderer.is_chat else messages
    prefill = prefill_of(shown)
    asked = shown[-2 if prefill else -1].content
    # A prefill may repeat those words, and a template may trim it.
    before_prefill = text.rpartition(prefill.strip())[0] if prefill.strip() else text
    ending = before_prefill.rpartition(asked.strip() or before_prefill or " ")[2] + prefill
    last_words = text.rstrip()[-LONGEST_MARKER:]
    return ends_in_thinking(ending) or any(
        found.end() == len(last_words) for found in OPENING.finditer(last_words)
    )
