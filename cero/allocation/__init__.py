"""Rules that share a budget of rollouts among prompts. A library of its own: it never imports torch."""

from cero.allocation.base import Allocator, Plan
from cero.allocation.factory import create_allocator
from cero.config.allocator import AllocatorConfig

__all__ = ["Allocator", "AllocatorConfig", "Plan", "create_allocator"]
