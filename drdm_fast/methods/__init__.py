"""Ways of turning residuals into updates. One training loop serves them all."""

from .base import Method
from .strong import Strong
from .tangent import Tangent
from .weak import Weak

METHODS: dict[str, type[Method]] = {"weak": Weak, "strong": Strong, "tangent": Tangent}
