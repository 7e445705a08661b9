"""What a quant holds: the losses, the choices, the fitted model, and its results.

A result's noun methods give DataFrames of numbers, `plot_` methods give matplotlib figures, and
`describe` methods give the report's sentences. What does not apply to a study gives None, or no
text.
"""

from oprisk_lib.lda.fitted import FittedModel
from oprisk_lib.lda.lda import LDA
from oprisk_lib.lda.losses import Losses, read_losses

__all__ = ["LDA", "FittedModel", "Losses", "read_losses"]
