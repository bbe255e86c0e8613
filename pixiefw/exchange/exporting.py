"""Channels of a cube as HEALPix FITS maps."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import ducc0
import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError, PixiefwError, suggest
from pixiefw.core.base.harmonics import to_ecliptic
from pixiefw.core.engine.cost import require_disk
from pixiefw.core.storage.store import open_results

_UNSEEN = -1.6375e30
_COORDSYS = {"ecliptic": "E", "galactic": "G"}
_COLUMNS = {
    **{f"{name}_STOKES": "Jy/sr" for name in "IQU"},
    **{f"{name}_SIGMA": "Jy/sr" for name in "IQU"},
    "TIME": "s",
}


def export(
    results: xr.DataTree | str | Path,
    out: str | Path,
    *,
    cube: str | None = None,
    frequencies_ghz: Iterable[float] | None = None,
    frame: Literal["ecliptic", "galactic"] = "ecliptic",
    overwrite: bool = False,
) -> list[Path]:
    """Write a HEALPix FITS map of I, Q and U for each channel of a cube.

    Parameters
    ----------
    results
        A run, or its folder.
    out
        The folder for the files.
    cube
        A path in the results, such as ``"sky/distortion"``. Default: each sky cube.
    frequencies_ghz
        Each picks the nearest channel. Default: all channels that see the sky.
    frame
        ``"ecliptic"`` keeps the cube's own pixels, and ``"galactic"`` resamples them.
    overwrite
        Whether files of the same names may be replaced.

    Returns
    -------
    list of pathlib.Path
        The files. They hold I, Q, U and their noise in Jy/sr, and the time in s.

    Examples
    --------
    >>> files = pixiefw.export("out", "maps", frequencies_ghz=[100])  # doctest: +SKIP
    >>> i, q, u = healpy.read_map(files[0], field=(0, 1, 2))  # doctest: +SKIP
    """
    tree = results if isinstance(results, xr.DataTree) else open_results(results)
    if frame not in _COORDSYS:
        raise ConfigError(f"there is no frame {frame!r} to export in. {suggest(frame, _COORDSYS)}")
    folder = Path(out)
    wanted = None if frequencies_ghz is None else list(frequencies_ghz)
    cubes = _cubes(tree, cube)
    files = {
        Path(folder, f"{path.replace('/', '_')}_{ghz:07.2f}GHz_{frame}.fits"): (path, ghz)
        for path, data in cubes.items()
        for ghz in _channels(path, data, wanted)
    }
    if not overwrite and (taken := [file for file in files if file.exists()]):
        raise ConfigError(f"{taken[0]} exists; choose another folder, or use --overwrite")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        pixels = sum(cubes[path].sizes["pixel"] for path, _ in files.values())
        require_disk(folder, 8 * len(_COLUMNS) * pixels, "choose channels")
        turns = {path: _ToGalactic(data.nside) for path, data in cubes.items()}
        for file, (path, ghz) in files.items():
            data = cubes[path].sel(frequency=ghz)
            names = [*"IQU", "I_noise", "Q_noise", "U_noise", "integration_time"]
            maps = np.array([data[name].values for name in names], float)
            cards = _cards(tree, path, data, frame)
            if frame == "galactic":
                maps, method = turns[path](maps)
                cards.append(("RESAMPLE", method, "from ecliptic pixels"))
            _write(file, maps, cards)
    except OSError as error:
        raise PixiefwError(f"cannot write to {folder}: {error.strerror or error}") from None
    return list(files)


def _cubes(tree: xr.DataTree, chosen: str | None) -> dict[str, xr.Dataset]:
    cubes = {n.path[1:]: n.to_dataset() for n in tree.root.subtree if "I_noise" in n.data_vars}
    if chosen is None and (sky := {k: v for k, v in cubes.items() if k.startswith("sky/")}):
        return sky
    if (path := (chosen or "sky").strip("/")) not in cubes:
        raise ConfigError(f"the results have no cube {path!r}. {suggest(path, cubes)}")
    return {path: cubes[path]}


def _channels(path: str, cube: xr.Dataset, wanted: list[float] | None) -> list[float]:
    ghz = cube.frequency.values
    if wanted is None:
        return list(ghz[cube.has_sky.values])
    half = ghz[1] / 2 if ghz.size > 1 else 0
    for value in wanted:
        if not half < value <= ghz[-1] + half:
            raise ConfigError(
                f"{path} has no channel at {value:g} GHz; its channels run from {2 * half:.1f} "
                f"to {ghz[-1]:.1f} GHz"
            )
    return [ghz[abs(ghz - value).argmin()] for value in wanted]


def _cards(tree: xr.DataTree, path: str, data: xr.Dataset, frame: str) -> list[tuple[Any, ...]]:
    return [
        ("EXTNAME", "IQU"),
        ("BAD_DATA", _UNSEEN),
        ("COORDSYS", _COORDSYS[frame]),
        ("POLAR", True),
        ("POLCCONV", "COSMO"),
        ("FREQ", float(data.frequency), "[GHz] centre of the channel"),
        ("CUBE", path),
        ("STOKES_I", data.intensity),
        ("SEED", tree.root.attrs["seed"]),
        ("CREATOR", f"pixiefw {tree.root.attrs['pixiefw_version']}"),
    ]


def _write(file: Path, maps: Floats, cards: list[tuple[Any, ...]]) -> None:
    import healpy

    draft = file.with_suffix(".partial")
    try:
        healpy.write_map(
            draft,
            np.where(np.isnan(maps), _UNSEEN, maps),
            dtype=np.float64,
            fits_IDL=False,
            column_names=list(_COLUMNS),
            column_units=list(_COLUMNS.values()),
            extra_header=cards,
            overwrite=True,
        )
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


class _ToGalactic:
    """Puts ecliptic maps on Galactic pixels, with Q and U referred to Galactic meridians.

    Each pixel takes the value of the nearest one, which does not smooth the noise. If the
    whole sky is seen, the multipoles up to 2·NSIDE are moved to the exact place.
    """

    def __init__(self, nside: int) -> None:
        self._grid = grid = ducc0.healpix.Healpix_Base(nside, "RING")
        self._lmax = 2 * nside
        pixels, rotation = np.arange(grid.npix()), to_ecliptic("galactic")
        centres = grid.pix2vec(pixels) @ rotation.T
        axes = _axes(grid.pix2ang(pixels)) @ rotation.T
        self._places = ducc0.healpix.vec2ang(centres)
        self._places[:, 1] %= 2 * np.pi
        self._nearest = grid.vec2pix(centres)
        self._exact_turn = _turn(_axes(self._places), axes)
        self._nearest_turn = _turn(_axes(grid.pix2ang(self._nearest)), axes)

    def __call__(self, maps: Floats) -> tuple[Floats, str]:
        """Return maps in the order of `_COLUMNS`, and the name of the method."""
        moved = maps[:, self._nearest]
        exact = np.zeros_like(maps[:3])
        whole = bool(np.isfinite(maps[:3]).all())
        for spin, rows in ((0, slice(0, 1)), (2, slice(1, 3))) if whole else ():
            sizes = {"lmax": self._lmax, "spin": spin}
            grid = self._grid.sht_info() | sizes
            alm = ducc0.sht.pseudo_analysis(map=maps[rows], maxiter=50, epsilon=1e-10, **grid)[0]
            moved[rows] -= ducc0.sht.synthesis(alm=alm, **grid)[:, self._nearest]
            exact[rows] = ducc0.sht.synthesis_general(
                alm=alm, loc=self._places, epsilon=1e-11, **sizes
            )
        polarization = (moved[1] + 1j * moved[2]) * self._nearest_turn
        polarization += (exact[1] + 1j * exact[2]) * self._exact_turn
        moved[:3] = moved[0] + exact[0], polarization.real, polarization.imag
        kept = self._nearest_turn.real**2
        moved[4:6] = np.sqrt(kept * moved[4:6] ** 2 + (1 - kept) * moved[5:3:-1] ** 2)
        return moved, "HARMONIC" if whole else "NEAREST"


def _axes(angles: Floats) -> Any:
    """Return θ̂ + iφ̂ at each (θ, φ)."""
    theta, phi = angles.T
    down = [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    return np.array(down).T + 1j * np.array([-np.sin(phi), np.cos(phi), 0 * phi]).T


def _turn(old: Any, new: Any) -> Any:
    """Return the factor that refers Q + iU to new axes, at the same point or one close by."""
    return np.exp(2j * np.angle((old.conj() * new).sum(axis=1)))
