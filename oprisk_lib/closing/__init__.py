"""What the last chapters print. They speak of a whole run, and so take a `Run`, not a model."""

from oprisk_lib.chapters.commentary import Commentary
from oprisk_lib.chapters.limits import Limits
from oprisk_lib.chapters.movement import Movement
from oprisk_lib.chapters.summary import Summary
from oprisk_lib.closing.appendix import Appendix

__all__ = ["Appendix", "Commentary", "Limits", "Movement", "Summary"]
