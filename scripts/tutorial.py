"""Run the first tutorial as a notebook, and put what it prints and draws into its page."""

import base64
import re
from pathlib import Path

import nbclient
import nbformat
from nbformat import v4

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
_CODE = re.compile(r"(?ms)^```python\n(.*?)\n```$")
_PRINTED = re.compile(r"(?ms)^```text\n(.*?)^```$")
_PICTURE = re.compile(r"(?m)^!\[.*\]\((.*)\)$")


def notebook():
    """Return the page as a notebook with no outputs."""
    text = _PICTURE.sub("", _PRINTED.sub("", PAGE.read_text("utf-8")))
    parts = (re.sub(r"\n{3,}", "\n\n", part).strip() for part in _CODE.split(text))
    cells = [
        (v4.new_code_cell if index % 2 else v4.new_markdown_cell)(part, id=f"cell-{index}")
        for index, part in enumerate(parts)
        if part
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def notebook_text():
    return nbformat.writes(notebook()) + "\n"


def shown_on_the_page():
    return _PRINTED.findall(PAGE.read_text("utf-8"))


def outputs(executed):
    """Return what each cell printed, and the pictures as PNG."""
    cells = [cell.outputs for cell in executed.cells if cell.cell_type == "code"]
    printed = ["".join(output.get("text", "") for output in cell) for cell in cells]
    drawn = [output.data["image/png"] for cell in cells for output in cell if "data" in output]
    return list(filter(None, printed)), list(map(base64.b64decode, drawn))


if __name__ == "__main__":
    printed, drawn = outputs(nbclient.execute(notebook()))
    text, each = PAGE.read_text("utf-8"), iter(printed)
    PAGE.write_text(_PRINTED.sub(lambda _: f"```text\n{next(each)}```", text), "utf-8")
    for path, picture in zip(_PICTURE.findall(text), drawn, strict=True):
        (PAGE.parent / path).write_bytes(picture)
