"""Lower the user's code to the IR. `Analysis.transform` is the way in."""

from .functions import Analysis, default_variables
from .handlers import HANDLERS
from .library import known_names

__all__ = ["HANDLERS", "Analysis", "default_variables", "known_names"]
