"""The groups that commands other than `run` add to a store."""

STUDIES = ("budget", "sweep", "tolerance", "requirements", "matrix", "false_alarms")
"""They have their own provenance, and outlive the run in the same store."""
DIAGNOSIS_MATRIX = "stand_in_matrix"
"""The detection matrix that a diagnosis made for one run. It goes when that run is replaced."""
ESTIMATES = "estimates"
"""The parameters that were estimated from one run. They go when that run is replaced."""
RESERVED = (*STUDIES, DIAGNOSIS_MATRIX, ESTIMATES)
"""No map maker may take these names."""
