"""The statistics of null tests. docs/jackknives.md gives the method."""
