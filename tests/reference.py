"""GRPO written straight from its formulas: one response at a time, full logits, nothing skipped or shared."""

import statistics

import numpy as np
import torch
from transformers import AutoModelForCausalLM


def load_plain(folder):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, attn_implementation="eager")


def response_logprobs(model, prompt, response, temperature):
    tokens = torch.tensor([*prompt, *response.tolist()])
    logprobs = (model(tokens[None]).logits[0, :-1] / temperature).log_softmax(-1)
    return logprobs[torch.arange(len(tokens) - 1), tokens[1:]][len(prompt) - 1 :]


def plain_loss(model, old_model, start_model, groups, config):
    settings, temperature = config.loss, config.rollout.temperature
    per_response = []
    for group in groups:
        for place, (rollout, reward) in enumerate(zip(group.rollouts, group.rewards, strict=True)):
            advantage = reward - statistics.mean(group.rewards)
            if settings.normalize_std and settings.type != "dr_grpo" and len(group.rewards) > 1:
                advantage /= statistics.stdev(group.rewards) + 1e-6
            if group.advantages is not None:
                advantage = group.advantages[place]
            arguments = (group.prompt_ids, rollout.token_ids, temperature)
            new = response_logprobs(model, *arguments)
            with torch.no_grad():
                old, start = (
                    response_logprobs(old_model, *arguments),
                    response_logprobs(start_model, *arguments),
                )
            drawn, stale = torch.from_numpy(rollout.logprobs), slice(rollout.stale_tokens)
            if settings.type != "gspo":
                old[stale] = drawn[stale]
            elif np.sign(advantage) * (new - drawn)[stale].sum() / len(new) > 0.2:
                new = new.detach()
            ratio = torch.exp(new - old)
            if settings.type == "gspo":
                ratio = ratio.prod() ** (1 / len(ratio)) * torch.ones(len(ratio))
            clipped = torch.clamp(ratio, 1 - settings.clip_low, 1 + settings.clip_high)
            objective = torch.minimum(ratio * advantage, clipped * advantage)
            if advantage < 0:
                bound = max(settings.importance_cap or 3, 1 + settings.clip_high)
                objective = objective * torch.clamp(bound / ratio.detach(), max=1)
            if settings.type == "cispo":
                objective = torch.clamp(ratio, max=1 + settings.clip_high).detach() * advantage * new
            if settings.importance_cap is not None:
                weight = torch.exp(old - drawn)
                objective = objective * torch.clamp(weight, max=settings.importance_cap)
            kl = torch.exp(start - new) - (start - new) - 1
            per_response.append(-objective + settings.kl_coefficient * kl)
    if settings.type == "dr_grpo":
        return torch.stack([losses.sum() / config.rollout.max_new_tokens for losses in per_response]).mean()
    if settings.aggregation == "token_mean" and settings.type != "gspo":
        return torch.cat(per_response).mean()
    return torch.stack([losses.mean() for losses in per_response]).mean()


def plain_training(folder, batches, config):
    """The mean loss of each step, the gradient of each update, and the final weights."""
    model, start, settings = load_plain(folder), load_plain(folder), config.optimizer
    optimizer = torch.optim.AdamW(
        model.parameters(), betas=settings.betas, eps=settings.eps, weight_decay=settings.weight_decay
    )
    losses, gradients = [], []
    for step, groups in enumerate(batches, 1):
        old = load_plain(folder)
        old.load_state_dict(model.state_dict())
        warming_up = step < settings.warmup_steps
        optimizer.param_groups[0]["lr"] = (
            settings.lr * step / settings.warmup_steps if warming_up else settings.lr
        )
        count = config.learner.mini_batches
        losses.append(0.0)
        for first in range(count):
            loss = plain_loss(model, old, start, groups[first::count], config)
            optimizer.zero_grad()
            loss.backward()
            losses[-1] += loss.item() / count
            gradients.append(flatten(parameter.grad for parameter in model.parameters()))
            if settings.max_grad_norm:
                torch.nn.utils.clip_grad_norm_(model.parameters(), settings.max_grad_norm)
            optimizer.step()
    return losses, gradients, flatten(model.parameters())


def flatten(tensors):
    return torch.cat([tensor.detach().float().cpu().flatten() for tensor in tensors])
