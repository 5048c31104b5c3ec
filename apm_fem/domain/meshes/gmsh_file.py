"""gmsh's formats 2 to 4.1, as text or binary."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Indices
from apm_fem.domain.meshes.gmsh_access import Triangulation, triangulation
from apm_fem.errors import InputError, require

_HEADER = re.compile(rb"\$MeshFormat\s+(?P<version>\S+)\s+(?P<binary>[01])\s+(?P<size>[48])\s+")


def is_binary(content: bytes) -> bool:
    header = _HEADER.match(content)
    return header is not None and header["binary"] == b"1"


def read_gmsh(content: bytes) -> Triangulation:
    """gmsh never sees the section $Periodic.

    It would move the linked nodes by the section's transforms, which are stale once a mesh has been
    scaled or turned. And in format 2.2 it drops the links of a file without line elements.
    """
    header = _HEADER.match(content)
    if header is None:
        raise InputError("Its $MeshFormat section is damaged.")
    require(b"$EndElements" in content, "The file is cut short: $EndElements is missing.")
    before, opening, rest = content.partition(b"\n$Periodic")
    if not opening:
        return triangulation(content, ".msh")
    section, closing, after = rest.partition(b"\n")[2].partition(b"$EndPeriodic")
    require(closing, "The file is cut short: $EndPeriodic is missing.")
    try:
        if header["version"] != b"4.1":
            links = np.array(re.findall(rb"^(\d+)[ \t]+(\d+)\r?$", section, re.M), np.int64)
        elif is_binary(content):
            # The header ends with the number 1, which shows the order of bytes.
            order = "<" if content[header.end()] == 1 else ">"
            links = _links(_from_bytes(section, order), size=f"u{int(header['size'])}")
        else:
            links = _links(_from_words(section.split()), size="i8")
    except (ValueError, OverflowError):
        raise InputError("Its $Periodic section is damaged.") from None
    return triangulation(before + after, ".msh", links=links)


Take = Callable[[str, int], Any]
"""Gives the next numbers of a section, by their type and count."""


def _links(take: Take, size: str) -> Indices:
    """The node numbers of each image and its original, in format 4.1."""
    pairs = []
    for _ in range(take(size, 1)[0]):
        take("i4", 3)  # the two entities and their dimension
        take("f8", int(take(size, 1)[0]))  # the transform
        pairs += take(size, 2 * int(take(size, 1)[0])).tolist()
    return np.array(pairs, np.int64)


def _from_words(words: list[bytes]) -> Take:
    def take(kind: str, count: int) -> Any:
        numbers = np.array(words[:count], kind).reshape(count)
        del words[:count]
        return numbers

    return take


def _from_bytes(section: bytes, order: str) -> Take:
    position = 0

    def take(kind: str, count: int) -> Any:
        nonlocal position
        numbers = np.frombuffer(section, order + kind, count, position)
        position += numbers.nbytes
        return numbers

    return take
