"""The address of a block of noise."""

import enum
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import torch


class Purpose(enum.IntEnum):
    """Independent streams of one seed. A resumed run relies on these numbers."""

    PATHS = 0
    RESIDUAL = 1
    CONTROL = 2
    PILOT = 3
    START = 4
    BATCH = 5
    WEIGHTS = 6
    TEST = 7
    REFERENCE = 8
    ESTIMATE = 9
    WHOLE = 10
    REFINE = 11
    REMAINDER = 12
    CORRECTION = 13
    BOUNDS = 14  # and the 16 after it
    SWEEP = 31
    # These are added to the purpose of the paths that they go with.
    SENSITIVITY = 32
    CUBATURE = 64


class Key(NamedTuple):
    """Row i gets the noise of path `first_path + i % paths` at step `first_step + i // paths`.

    The noise is a pure function of the key, so it is never stored, and it is the same for any
    back end, thread count and number of ranks.
    """

    seed: int = 0
    purpose: int = 0
    iteration: int = 0
    first_step: int = 0
    first_path: int = 0
    paths: int = 2**31 - 1
    mirror: bool = False  # odd paths take the negated noise of the path before them
    jump: float = 0.0  # c of the three-point law, or 0 for the Gaussian

    def pack(self) -> tuple[list[int], float]:
        """The key as the `int[] key, float jump` of an op's schema."""
        return [int(field) for field in self[:-1]], self.jump

    @staticmethod
    def unpack(key: Sequence[int], jump: float) -> "Key":
        return Key(key[0], key[1], key[2], key[3], key[4], key[5], bool(key[6]), jump)

    def generator(self, device: torch.device | str = "cpu") -> torch.Generator:
        """A torch generator for (seed, purpose, iteration, step), the same on every rank."""
        address = ",".join(str(int(field)) for field in self[:4])
        digest = hashlib.blake2b(address.encode(), digest_size=7).digest()
        # Meta tensors hold no data, and have no generator of their own.
        home = "cpu" if torch.device(device).type == "meta" else device
        return torch.Generator(home).manual_seed(int.from_bytes(digest, "little"))
