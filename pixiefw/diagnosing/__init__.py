"""Reading null tests: their verdicts, what they can detect, and what would explain them."""

from pixiefw.diagnosing.false_alarms import false_alarms
from pixiefw.diagnosing.matrix import detection_matrix
from pixiefw.diagnosing.ranking import diagnose
from pixiefw.diagnosing.table import jackknife_table

__all__ = ["detection_matrix", "diagnose", "false_alarms", "jackknife_table"]
