"""The choices of estimator, apart from it so that commands and the config need not import it."""

from typing import Literal

Weights = Literal["uniform", "inverse-variance", "auto"]
