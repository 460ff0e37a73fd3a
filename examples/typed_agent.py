"""An agent on `openai-agents` that reads a booking request into a typed `Trip`. It knows nothing of CERO.

Write its rows:  python examples/typed_agent.py
Train it:        cero-train --config examples/typed_agent.yaml
"""

import json
import random
from itertools import permutations, product
from pathlib import Path
from typing import Any

from agents import Agent, OpenAIResponsesModel, RunConfig, Runner
from openai import AsyncOpenAI, DefaultAsyncHttpxClient
from pydantic import BaseModel

FOLDER = Path("runs/trips")
# No city is in both lists, so the held-out rows cannot be answered from memory.
TRAINING_CITIES = [
    "Paris",
    "Rome",
    "Berlin",
    "Tokyo",
    "Boston",
    "Cairo",
    "Sydney",
    "Dublin",
    "Miami",
    "Delhi",
]
HELD_OUT_CITIES = ["London", "Madrid", "Vienna", "Chicago", "Toronto", "Athens", "Moscow", "Seattle"]
DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
# Half of them name the destination first.
REQUESTS = [
    "Book a flight from {origin} to {destination} on {day}.",
    "I leave {origin} on {day} for {destination}.",
    "I am in {origin} and must be in {destination} on {day}.",
    "Get me to {destination} from {origin} on {day}.",
    "On {day} I fly to {destination}, leaving from {origin}.",
    "Any seats to {destination} on {day}? I am in {origin}.",
]
INSTRUCTIONS = "Extract the trip's origin, destination and day as JSON."
# Shared by all episodes, since making one reads the system's certificates.
CONNECTIONS = DefaultAsyncHttpxClient()


class Trip(BaseModel):
    origin: str
    destination: str
    day: str


async def read_trip(base_url: str, api_key: str, model: str, prompt: str) -> Trip:
    client = AsyncOpenAI(base_url=base_url, api_key=api_key, http_client=CONNECTIONS)
    agent = Agent(
        name="Booker", instructions=INSTRUCTIONS, model=OpenAIResponsesModel(model, client), output_type=Trip
    )
    result = await Runner.run(agent, prompt, run_config=RunConfig(tracing_disabled=True))
    return result.final_output_as(Trip)


async def solve(base_url: str, api_key: str, model: str, prompt: str, trip: dict[str, str]) -> float:
    """The reward is 1 if every field is right. `trip` is a column of the row."""
    return float(await read_trip(base_url, api_key, model, prompt) == Trip(**trip))


def rows(cities: list[str], count: int) -> list[dict[str, Any]]:
    """Each has a trip of its own, so a constant answer gets at most one of them right."""
    routes_and_days = list(product(permutations(cities, 2), DAYS))
    made = []
    for number, ((origin, destination), day) in enumerate(random.Random(0).sample(routes_and_days, count)):
        trip = {"origin": origin, "destination": destination, "day": day}
        made.append({"prompt": REQUESTS[number % len(REQUESTS)].format(**trip), "trip": trip})
    return made


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name, made in {"train": rows(TRAINING_CITIES, 192), "held_out": rows(HELD_OUT_CITIES, 96)}.items():
        (FOLDER / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in made))
    print(f"The rows are in {FOLDER}.")
