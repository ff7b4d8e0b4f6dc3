"""A loss may take a shortcut only if no subclass has changed the methods that it would skip."""

from __future__ import annotations


def overrides(loss: object, owner: type, *methods: str) -> bool:
    """Whether the loss has another version than `owner` of any of these methods."""
    return any(getattr(type(loss), name) is not getattr(owner, name) for name in methods)
