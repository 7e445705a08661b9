"""Chapter 3: the distribution of the number of losses."""

from oprisk_lib.chapters.frequency.frequency import FrequencyFit

__all__ = ["FrequencyFit"]
