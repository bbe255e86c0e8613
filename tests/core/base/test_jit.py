"""The cache of compiled kernels. Each case needs new processes, as a user's next command is."""

import subprocess
import sys
from pathlib import Path

from pixiefw.core.base import jit

# Importing all of pixiefw would take several times as long as these cases do.
KERNEL = f"import runpy\nkernel = runpy.run_path({str(Path(jit.__file__))!r})['kernel']\n"
INNER = KERNEL + "@kernel\ndef value():\n    return {}\n"
OUTER = KERNEL + (
    "import inner\nimport numpy as np\nfrom sizes import SIZE\n"
    "@kernel\ndef total():\n    return np.full(SIZE, inner.value())\n"
)
AS_LOCAL_PLUGIN = """
import sys, types
module = sys.modules["pixiefw_local"] = types.ModuleType("pixiefw_local")
module.__file__ = "outer.py"
exec(compile(open("outer.py").read(), "outer.py", "exec"), vars(module))
sys.path.remove("")
print(module.total().sum())
"""
IMPORTED = "import outer; print(outer.total().sum(), sum(outer.total.stats.cache_hits.values()))"


def test_the_cache_follows_other_files_and_the_name_of_the_module(tmp_path):
    def output(code):
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(1))
    (tmp_path / "sizes.py").write_text("SIZE = 1")
    assert output(IMPORTED) == ["1", "0"]
    assert output(IMPORTED) == ["1", "1"]
    assert output(AS_LOCAL_PLUGIN) == ["1"]
    (tmp_path / "inner.py").write_text(INNER.format(20))
    assert output(IMPORTED) == ["20", "0"]
    (tmp_path / "sizes.py").write_text("SIZE = 3")
    assert output(IMPORTED) == ["60", "0"]
