"""The simulator's truth: the sky, and one scan on its way down the signal chain."""
