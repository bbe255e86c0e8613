"""A first config, copied from a preset."""

from pathlib import Path

from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.readers.config import presets


def init(path: str | Path = "pixiefw.toml", *, preset: str = "starter") -> Path:
    """Write a commented config to start from. An existing file is never replaced.

    Parameters
    ----------
    path
        The TOML file to write. A table that the preset reads is copied beside it.
    preset
        The name of the preset to copy.

    Returns
    -------
    pathlib.Path
        The config's file.

    Examples
    --------
    >>> pixiefw.init("my.toml", preset="tour").name
    'my.toml'
    """
    path = Path(path)
    if preset not in presets():
        raise ConfigError(f"there is no preset {preset!r}. {suggest(preset, presets())}")
    if path.suffix.lower() != ".toml":
        raise ConfigError(f"{path}: the name must end in .toml")
    source = presets()[preset]
    text = source.read_bytes()
    tables = [table for table in source.parent.glob("*.csv") if table.name.encode() in text]
    try:
        copies = {path.with_name(table.name): table.read_bytes() for table in tables}
        for copy, content in copies.items():
            if copy.exists() and copy.read_bytes() != content:
                raise ConfigError(f"{copy} is not the preset's table; choose another folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(text)
        for copy, content in copies.items():
            copy.write_bytes(content)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}; choose another name") from None
    return path
