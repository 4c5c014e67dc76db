"""The files that a model is made of, by which a change to it is noticed."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from ..running.calls import CallAborted


def _members(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(p for p in path.rglob("*") if p.is_file() and "__pycache__" not in p.parts)


def _stamp(path: Path) -> list[tuple[int, int]]:
    return [(status.st_size, status.st_mtime_ns) for status in map(os.stat, _members(path))]


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    for member in _members(path):
        with member.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").digest()
        digest.update(os.fsencode(member.relative_to(path).as_posix()) + content)
    return digest.hexdigest()


class Sources:
    """Files and folders as they are now.

    Attributes:
        digests: A hash of each, under its path from `home`, so that a study can be moved.
    """

    def __init__(self, home: Path, paths: Iterable[Path]):
        self._paths = {
            (path.relative_to(home) if path.is_relative_to(home) else path).as_posix(): path
            for path in paths
        }
        self._stamps = {name: _stamp(path) for name, path in self._paths.items()}
        self.digests = {name: _digest(path) for name, path in self._paths.items()}

    def check(self) -> None:
        """End the run if one has changed, since later calls would be those of another model."""
        for name, path in self._paths.items():
            try:
                if (stamp := _stamp(path)) == self._stamps[name]:
                    continue
                changed = _digest(path) != self.digests[name]
            except OSError as error:
                raise CallAborted(
                    f"Cannot read {path}: {error.strerror}. Every worker must see the study's "
                    "folder under the same path."
                ) from None
            if changed:
                raise CallAborted(
                    f"{name} changed while the study ran, so the study was stopped. If the model "
                    "itself writes that file, delete it here, or give it a name that ends in .log."
                )
            self._stamps[name] = stamp
