"""Commands in processes of their own, held at a chosen moment so that they can be killed."""

import pkgutil
import subprocess
import sys
from contextlib import contextmanager
from itertools import count


@contextmanager
def start(line, folder, hold="", call=1, before=""):
    """Yield a command's process, once the function `hold` has returned for the `call`-th time.

    It saves a checkpoint after every batch, and goes on when its input is closed.
    `before` is code to run first.
    """
    command = [sys.executable, __file__, hold, str(call), before, *line.split()]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as process:
        try:
            assert not hold or "held\n" in process.stdout, process.stderr.read()
            yield process
        finally:
            process.kill()


def same_bits(first, second):
    assert set(first.groups) == set(second.groups)
    for node in first.subtree:
        assert set(node.data_vars) == set(second[node.path].data_vars)
        for name, values in node.data_vars.items():
            other = second[node.path][name].values
            if values.dtype.kind in "OUT":
                assert values.values.tolist() == other.tolist(), name
            else:
                assert values.values.tobytes() == other.tobytes(), name


def _hold(name, call):
    path, _, attribute = name.rpartition(".")
    owner, calls = pkgutil.resolve_name(path), count(1)
    original = getattr(owner, attribute)

    def held(*args, **options):
        result = original(*args, **options)
        if next(calls) == call:
            print("held", flush=True)
            sys.stdin.read()
        return result

    setattr(owner, attribute, held)


if __name__ == "__main__":
    import signal

    from pixiefw import cli
    from pixiefw.core.engine import runner

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    runner.CHECKPOINT_S = 0
    hold, call, before = sys.argv[1:4]
    del sys.argv[1:4]
    exec(before)
    if hold:
        _hold(hold, int(call))
    cli.main()
