"""A first config, copied from a preset."""

from pathlib import Path

from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.readers.config import presets


def init(path: str | Path = "pixiefw.toml", *, preset: str = "starter") -> Path:
    """Write a commented config to start from. An existing file is never replaced."""
    path = Path(path)
    if preset not in presets():
        raise ConfigError(f"there is no preset {preset!r}. {suggest(preset, presets())}")
    if path.suffix.lower() != ".toml":
        raise ConfigError(f"{path}: the name must end in .toml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(presets()[preset].read_bytes())
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}; choose another name") from None
    return path
