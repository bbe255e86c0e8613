"""The cube that a whole mission would make with a perfect instrument, made with no scans."""

from collections.abc import Mapping, Sequence

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.harmonics import alm_indices, alm_lmax, truncate_alm
from pixiefw.core.design.mission import DAY_S
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.engine.chain import random_of
from pixiefw.core.reduce.measured import Cube
from pixiefw.core.reduce.window import map_window
from pixiefw.core.simulate.scan import Scan
from pixiefw.core.simulate.sky import Emission
from pixiefw.schema.config import Config


def emissions_of(config: Config, setup: Setup) -> Sequence[Emission]:
    """Return what the source puts on the sky; nothing if it gives recorded samples."""
    if config.source.recorded:
        return ()
    index, random = setup.mission.scan_indices()[0], random_of(config, config.source)
    scan = Scan(setup, setup.mission.plan(index), config.seed)
    config.source.prepare(setup, random)
    config.source.fill(scan, random.at(index))
    return scan.sky.emissions if scan.sky else ()


def forecast(
    channels: Channels,
    emissions: Sequence[Emission],
    nside: int,
    days: float,
    depth: Mapping[str, Floats],
    rng: np.random.Generator,
) -> Cube:
    """Return the sky through the beam and the channels, with one draw of white noise.

    `depth` has the noise in Jy/sr·√s of each Stokes parameter that is wanted.
    """
    grid = ducc0.healpix.Healpix_Base(nside, "RING")
    # Every great circle passes through the poles, so the time in a pixel goes as 1/sin θ.
    time_s = 1 / np.sin(grid.pix2ang(np.arange(grid.npix()))[:, 0])
    time_s *= days * DAY_S / time_s.sum()
    power, modes = np.linalg.eigh(channels.correlation())
    root = modes * np.sqrt(np.maximum(power, 0))
    patterns = np.reshape(
        [_pattern(e, channels.setup, nside) for e in emissions], (-1, 3, grid.npix())
    )
    maps = {}
    for row, name in enumerate("IQU"):
        if name not in depth:
            continue
        maps[name] = depth[name][:, None] * root @ rng.standard_normal((len(root), time_s.size))
        maps[name] /= np.sqrt(time_s)
        if emissions and (name != "I" or channels.mode == "distortion"):
            spectra = [channels.response(e.spectrum, "Q" if row else "I") for e in emissions]
            maps[name] += np.transpose(spectra) @ patterns[:, row]
    return Cube(channels, maps, time_s, depth)


def _pattern(emission: Emission, setup: Setup, nside: int) -> Floats:
    """Return an emission's (I Q U, pixel) pattern through the beam and the pixels."""
    maps = np.zeros((3, 12 * nside**2))
    if emission.alm is None:
        maps[0] = 1
        return maps
    lmax = min(alm_lmax(emission.alm), 3 * nside - 1)
    window = map_window(setup, nside, lmax)
    alm = (
        truncate_alm(np.atleast_2d(emission.alm), lmax) * (window / window[0])[alm_indices(lmax)[0]]
    )
    options = ducc0.healpix.Healpix_Base(nside, "RING").sht_info() | {"lmax": lmax}
    maps[:1] = ducc0.sht.synthesis(alm=alm[:1].astype(complex), spin=0, **options)
    if len(alm) == 3 and lmax >= 2:
        maps[1:] = ducc0.sht.synthesis(alm=alm[1:].astype(complex), spin=2, **options)
    return maps
