"""Rewards, tools, a game and agents that deal in images. Ranks, servers and reward workers import this."""

import base64
import json
import zlib
from urllib.request import ProxyHandler, Request, build_opener

from PIL import Image


def by_the_file(response, image):
    """About half succeed. It fails unless it gets the path of the row's image."""
    if image is not None:
        Image.open(image).verify()
    return zlib.crc32(response.encode()) % 2


def look(where: str) -> list:
    """Takes a photo.

    Args:
        where: A colour.
    """
    return ["x" * 10_000, {"type": "image", "image": Image.new("RGB", (20, 20), where)}, "done"]


class Lamp:
    def reset(self, seed) -> tuple:
        self.turns = 0
        return Image.new("RGB", (20, 20), (seed % 256, 0, 0)), {}

    def step(self, text) -> tuple:
        self.turns += 1
        shade = zlib.crc32(text.encode()) % 256
        return ["Now:", Image.new("RGB", (20, 30), (0, shade, 0))], shade / 256, self.turns == 2, False, {}


def post(url, api_key, **body):
    request = Request(url, json.dumps(body).encode(), {"Authorization": f"Bearer {api_key}"})
    with build_opener(ProxyHandler({})).open(request) as response:
        return json.load(response)


def in_three_apis(base_url, api_key, messages):
    """Each call shows the row's image, in its own API's way."""
    image, words = messages[0]["content"]
    url = image["image_url"]["url"]
    source = {"type": "base64", "media_type": "image/png", "data": url.partition(",")[2]}
    base64.b64decode(source["data"], validate=True)
    post(f"{base_url}/chat/completions", api_key, messages=messages, max_tokens=2)
    content = [
        {"type": "input_image", "image_url": url, "detail": "auto"},
        {"type": "input_text", "text": words["text"]},
    ]
    post(f"{base_url}/responses", api_key, input=[{"role": "user", "content": content}], max_output_tokens=2)
    content = [{"type": "image", "source": source}, words]
    post(f"{base_url}/messages", api_key, messages=[{"role": "user", "content": content}], max_tokens=2)
