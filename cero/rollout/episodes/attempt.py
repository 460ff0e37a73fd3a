"""One run of an agent, from the model's side: which calls are answered, and within which limits."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from dataclasses import replace

from cero.chat.renderer import Renderer
from cero.config.environment import EnvironmentConfig
from cero.envs.agent import Outcome
from cero.envs.endpoint.exchange import ModelCall, Refusal, Reply
from cero.errors import UserError
from cero.records import Rollout, StopReason
from cero.rollout.episodes.agent_messages import TooLongError, read_reply, whole_context
from cero.rollout.episodes.limiter import Limits
from cero.rollout.episodes.tokens import changed
from cero.rollout.episodes.trajectory import Completion, Exchange, Trajectory

TOO_LONG, LIMIT_REACHED = "context_length_exceeded", "episode_limit_reached"
MOST_COUNTED = 1 << 20  # tokens. An agent may count what no context holds, to learn how much it must cut
Asked = tuple["Attempt", ModelCall, Future[list[Reply]]]


class Attempt:
    """The endpoint's thread only passes calls on. All else happens on the thread that drives the engine."""

    def __init__(
        self,
        renderer: Renderer,
        config: EnvironmentConfig,
        seed: int,
        limits: Limits,
        pass_on: Callable[[Asked], None],
    ) -> None:
        self._renderer, self._config, self._limits, self._pass_on = renderer, config, limits, pass_on
        self.trajectory = Trajectory(renderer, seed, limits.context)
        self.refusal: Refusal | None = None  # the latest
        self.refusals_in_a_row = 0
        self._episode_tokens = config.max_episode_tokens or limits.new_tokens
        self.limit_met = ""  # the refusal, once its calls or its tokens are used up
        self._too_long: ModelCall | None = None  # its latest call, if that was
        self.is_over = False

    @property
    def at_a_limit(self) -> bool:
        """Of the trainer's: its calls or tokens are used up, or its latest context or reply was too long."""
        last = self.trajectory.last
        return bool(last and (self.limit_met or self._too_long or last.met_the_trainers_limit))

    def is_futile(self, call: ModelCall) -> bool:
        """Whether the agent has been told of a limit, and calls again although that cannot help."""
        return bool(self.limit_met) or call == self._too_long

    def count_tokens(self, call: ModelCall) -> int:
        with _as_a_refusal(MOST_COUNTED):
            return len(whole_context(self._renderer, call, call, MOST_COUNTED))

    def ask(self, call: ModelCall) -> Future[list[Reply]]:
        self._pass_on((self, call, asker := Future[list[Reply]]()))
        return asker

    def refused(self, refusal: Refusal) -> None:
        if not self.is_over:
            self.refusal = refusal

    def with_its_refusal(self, cause: str) -> str:
        """An agent's own error may not say why its call was refused."""
        if self.refusal and self.refusal.message not in cause:
            return f"{cause}. Its last call was refused: {self.refusal.message}"
        return cause

    def heard(self, call: ModelCall, asker: Future[list[Reply]]) -> list[Exchange]:
        """What is to be sampled for it."""
        if self.is_over or asker.cancelled():
            return []
        if completion := self.trajectory.repeated(call):
            completion.askers.append(asker)
            self._deliver(completion)
            return []
        try:
            completion = self._admitted(call)
        except Refusal as refusal:
            self.refusals_in_a_row += 1
            _turn_away([asker], refusal)
            return []
        self.refusal, self.refusals_in_a_row = None, 0
        completion.askers.append(asker)
        self.trajectory.enter(completion)
        return completion.choices

    def tokens_left(self, exchange: Exchange) -> int:
        """The most tokens of its reply. Parallel calls may yet use some of them."""
        limits = (
            self._limits.context - len(exchange.context),
            exchange.call.max_tokens,
            self._config.max_turn_tokens,
            self._limits.new_tokens,
        )
        return min(max(1, self._episode_tokens - self.trajectory.sampled_tokens), *filter(None, limits))

    def answered(self, exchange: Exchange, reason: StopReason) -> None:
        """Its tokens are all there."""
        self._read(exchange, reason)
        self._deliver(exchange.completion)

    def rollout(self, outcome: Outcome) -> Rollout:
        last = self.trajectory.last
        content = last.message.content if last else ""
        words = outcome if isinstance(outcome, str) else content
        reward = outcome if isinstance(outcome, float) else None
        # A short side call, such as a vote of one token, spoils neither a reward nor an answer from elsewhere.
        was_cut = last and (last.truncated if reward is None else last.met_the_trainers_limit)
        truncated = was_cut and words.strip() in ("", content.strip())
        rollout = changed(self.trajectory.rollout(), last_words=words, reward=reward)
        return replace(rollout, stop_reason=StopReason.TRUNCATED if truncated else StopReason.ENDED)

    def _admitted(self, call: ModelCall) -> Completion:
        self._too_long = None
        if len(self.trajectory.exchanges) + call.choices > (turns := self._config.max_turns):
            raise self._spent(f"calls (environment.max_turns={turns}), in which each of `n` choices counts")
        if self.trajectory.sampled_tokens >= self._episode_tokens:
            raise self._spent()
        try:
            with _as_a_refusal(self._limits.context):
                completion = self.trajectory.drafted(call)
        except Refusal as refusal:
            self._too_long = call if refusal.code == TOO_LONG else None
            raise
        if not completion.choices[0].context:
            raise Refusal("The messages are empty. Send some text.", param="messages")
        return completion

    def _read(self, exchange: Exchange, reason: StopReason) -> None:
        exchange.stop_reason = reason
        exchange.said = read_reply(self._renderer, exchange.call, exchange.token_ids, exchange.truncated)

    def _deliver(self, completion: Completion) -> None:
        if self.is_over or any(exchange.said is None for exchange in completion.choices):
            return
        askers, completion.askers = completion.askers, []
        if not completion.delivered:
            left = self._episode_tokens - self.trajectory.sampled_tokens
            if left < len(completion.choices):
                return _turn_away(askers, self._spent())
            self._fit(completion.choices, left)
        for asker in askers:
            if asker.set_running_or_notify_cancel():
                self.trajectory.deliver(completion)
                asker.set_result([exchange.reply(self._limits.sampling) for exchange in completion.choices])

    def _fit(self, choices: Sequence[Exchange], left: int) -> None:
        """Parallel calls and choices share the episode's tokens. Each choice keeps at least one."""
        for place, exchange in enumerate(choices, 1):
            most = left - (len(choices) - place)
            if len(exchange.token_ids) > most:
                exchange.token_ids, exchange.logprobs = exchange.token_ids[:most], exchange.logprobs[:most]
                exchange.stale_tokens = min(most, exchange.stale_tokens)
                self._read(exchange, StopReason.TRUNCATED)
            left -= len(exchange.token_ids)

    def _spent(self, what: str = "") -> Refusal:
        key = "environment.max_episode_tokens"
        if not self._config.max_episode_tokens:
            key += ", which by default is rollout.max_new_tokens"
        self.limit_met = f"This episode has used its {what or f'{self._episode_tokens} tokens ({key})'}."
        return Refusal(self.limit_met, LIMIT_REACHED, "messages")


@contextmanager
def _as_a_refusal(context: int) -> Iterator[None]:
    try:
        yield
    except TooLongError as error:
        raise Refusal(  # in OpenAI's words and Anthropic's, by which frameworks know that they must compact
            f"This model's maximum context length is {context} tokens. However, your messages resulted in {error} "
            "tokens, so the prompt is too long. Please reduce the length of the messages. The context is "
            "data.max_prompt_tokens plus rollout.max_new_tokens, as far as the model's own allows.",
            TOO_LONG,
            "messages",
        ) from None
    except Exception as error:  # a template may raise anything, and one request must not end the run
        raise Refusal(
            str(error) if isinstance(error, UserError) else repr(error), param="messages"
        ) from error


def _turn_away(askers: Sequence[Future[list[Reply]]], refusal: Refusal) -> None:
    for asker in askers:
        with suppress(InvalidStateError):  # its client has gone
            asker.set_exception(refusal)
