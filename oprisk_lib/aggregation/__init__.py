"""The model, and four engines that turn it into an annual loss.

The engines are the modules `fft`, `monte_carlo`, `panjer` and `single_loss`. They load on demand,
as two of them need the compiler. Each adds up independent units; `total` honours any dependence.
"""

from oprisk_lib.aggregation.dependence import Dependence
from oprisk_lib.aggregation.model import Band, Estimate, Model, Unit

__all__ = ["Band", "Dependence", "Estimate", "Model", "Unit"]
