"""Ways of turning residuals into updates. One training loop serves them all."""

from ..settings import Settings
from .base import Method
from .minimax import Minimax
from .sobolev import Sobolev
from .sobolev_minimax import SobolevMinimax
from .strong import Strong
from .tangent import Tangent

METHODS: dict[str, type[Method]] = {"weak": Minimax, "strong": Strong, "tangent": Tangent}
_FOR_WIDE: dict[str, type[Method]] = {"weak": SobolevMinimax, "tangent": Sobolev}


def method_class(name: str, config: Settings) -> type[Method]:
    return (_FOR_WIDE if config.wide else METHODS)[name]
