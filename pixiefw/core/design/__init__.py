"""The nominal instrument and mission, which the simulator and the pipeline both know."""
