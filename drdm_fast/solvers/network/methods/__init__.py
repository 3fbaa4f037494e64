"""Ways of turning residuals into updates. One training loop serves them all."""

from .base import Method
from .minimax import Minimax
from .strong import Strong
from .tangent import Tangent

METHODS: dict[str, type[Method]] = {"weak": Minimax, "strong": Strong, "tangent": Tangent}
