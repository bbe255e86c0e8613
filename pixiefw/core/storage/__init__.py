"""Results and checkpoints on disk, and the record of what made them."""
