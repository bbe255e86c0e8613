"""Reading null tests: their verdicts, what they can detect, and what would explain them."""

from pixiefw.studies.diagnosis.false_alarms import false_alarms
from pixiefw.studies.diagnosis.matrix import detection_matrix
from pixiefw.studies.diagnosis.ranking import diagnose
from pixiefw.studies.diagnosis.table import jackknife_table

__all__ = ["detection_matrix", "diagnose", "false_alarms", "jackknife_table"]
