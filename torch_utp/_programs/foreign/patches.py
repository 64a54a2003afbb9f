"""Attributes of torch's classes that are replaced while a function runs."""

import threading
from collections.abc import Sequence
from typing import Any


class Patch:
    """A context. The replacement is in place for as long as any thread is inside."""

    def __init__(self, kinds: Sequence[type], name: str, replacement: Any) -> None:
        self.kinds, self.name, self.replacement = kinds, name, replacement
        self.lock, self.users = threading.Lock(), 0
        self.own: dict[type, Any] = {}  # what each class had itself, or None
        self.originals: dict[type, Any] = {}  # what each class gave

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            for kind in self.kinds if self.users == 1 else ():
                self.own[kind] = vars(kind).get(self.name)
                self.originals[kind] = getattr(kind, self.name)
                setattr(kind, self.name, self.replacement)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            for kind in self.kinds if self.users == 0 else ():
                if (own := self.own[kind]) is None:
                    delattr(kind, self.name)
                else:
                    setattr(kind, self.name, own)
