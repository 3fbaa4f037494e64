"""Domains. Each file has what a user writes, and its geometry on a device."""

from .ball import Ball, BallRegion
from .base import Region, Shape
from .box import Box, BoxRegion
from .custom import Domain, DomainRegion
from .shell import Shell, ShellRegion
from .torus import TorusRegion

# By the name that a stored model gives.
REGIONS: dict[str, type[Region]] = {
    region.name: region
    for region in (BallRegion, BoxRegion, ShellRegion, DomainRegion, TorusRegion)
}

__all__ = [
    "REGIONS",
    "Ball",
    "Box",
    "Domain",
    "DomainRegion",
    "Region",
    "Shape",
    "Shell",
    "TorusRegion",
]
