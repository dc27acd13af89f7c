"""Where a `Keeper` keeps one grant."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Protocol

from ._gateway import StrPath


class Store(Protocol):
    """Holds one secret text. `load` and `save` are called only under `lock`."""

    def lock(self) -> AbstractContextManager[object]:
        """Shuts out every other thread and process. It must come free if its holder dies."""

    def load(self) -> str | None:
        """Gives what was saved last, or None if nothing was."""

    def save(self, text: str, /) -> None:
        """Replaces the text, whole or not at all.

        It must last once this returns, even if the lock's block then ends in an error.
        """


class FileStore:
    """A file of mode 0600, with `PATH.lock` beside it. It needs a system that has `flock`."""

    def __init__(self, path: StrPath) -> None:
        # Every name for one file must lead to one lock.
        self._path = Path(path).resolve()

    @contextmanager
    def lock(self) -> Iterator[None]:
        # Windows lacks this module, and can use the rest of the library.
        import fcntl

        # Each save replaces the file, so the lock needs one of its own. A lock belongs to one
        # opening of it, so this shuts out threads too.
        with open(f"{self._path}.lock", "ab", opener=_private) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                yield
            finally:
                # Closing would not free it if another thread has forked meanwhile.
                fcntl.flock(file, fcntl.LOCK_UN)

    def load(self) -> str | None:
        try:
            return self._path.read_bytes().decode(errors="replace")
        except FileNotFoundError:
            return None

    def save(self, text: str, /) -> None:
        # The draft has one name, so killed writers do not pile up copies of the secrets.
        draft = Path(f"{self._path}.new")
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=_private) as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        # If a power cut brought back an old refresh token, using it could end the grant.
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
