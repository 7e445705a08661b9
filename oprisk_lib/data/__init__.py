"""From a bank's loss files to the losses that are modelled."""

from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.load import load_losses
from oprisk_lib.data.settings import DataSettings

__all__ = ["DataSettings", "LossHistory", "load_losses"]
