"""Ways of turning residuals into updates. One training loop serves them all."""

from ..settings import Settings
from .base import Method
from .minimax import Minimax
from .sobolev import Sobolev
from .strong import Strong
from .tangent import Tangent

METHODS: dict[str, type[Method]] = {"weak": Minimax, "strong": Strong, "tangent": Tangent}


def method_class(name: str, config: Settings) -> type[Method]:
    return Sobolev if name == "tangent" and config.wide else METHODS[name]
