"""The code blocks of the manual."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]


class Block(NamedTuple):
    language: str
    code: str

    @property
    def file(self):
        """The file that the block is, if its first line is a comment that names one."""
        match = re.match(r"# (\S+\.(py|toml))\n", self.code)
        return match and match[1]


def blocks(page):
    text = page.read_text("utf-8")
    return [Block(*found) for found in re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", text)]
