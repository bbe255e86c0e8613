"""``python -m pixiefw``."""

from pixiefw.cli import main

main()
