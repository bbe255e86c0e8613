"""What a short flight's null tests show of a sky that its maps never see.

The dust is cut in two: the part near the rings, and the rest. Only a far sidelobe sees the rest, so
no correction can predict its leak from the maps. The instrument has the true scans and beam, but
wide channels. Its NEP keeps the dust's signal-to-noise ratio within a quarter of the true one.
"""

import argparse

import ducc0
import numpy as np

import pixiefw
from pixiefw.api import CO_GHZ, Emission
from pixiefw.plugins.components.foregrounds import Dust

LMAX = 127
MARGIN_RAD, TAPER_RAD = np.radians([2, 4])
"""The sky is dark this far beyond the outermost rings, and then rises over so much more."""


class UnseenDust(Dust):
    """Unpolarized dust, but none between two ecliptic longitudes or opposite them."""

    name = "unseen_dust"
    longitudes_rad: tuple[float, float] = (0.0, 0.0)

    def emissions(self, lmax, random):
        grid = {"spin": 0, "lmax": lmax, "geometry": "F1"}
        theta, phi = (np.arange(4 * lmax) + 0.5) / (4 * lmax), np.arange(8 * lmax) / (4 * lmax)
        first, last = self.longitudes_rad
        from_middle = (np.pi * phi - (first + last) / 2 + np.pi / 2) % np.pi - np.pi / 2
        beyond = np.maximum(abs(from_middle) - (last - first) / 2, 0)
        distance = np.arcsin(np.outer(np.sin(np.pi * theta), np.sin(beyond)))
        mask = np.sin(np.pi / 2 * np.clip((distance - MARGIN_RAD) / TAPER_RAD, 0, 1)) ** 2
        for emission in super().emissions(lmax, random):
            size = {"ntheta": theta.size, "nphi": phi.size}
            pattern = ducc0.sht.synthesis_2d(alm=emission.alm[:1], **size, **grid)
            yield Emission(emission.spectrum, ducc0.sht.analysis_2d(map=pattern * mask, **grid)[0])


def fly(scans, component, effects):
    config = {
        "seed": 1,
        "mission": {"mode": "both", "scans": scans},
        "instrument": {
            "samples_per_stroke": 64,
            "distortion_channel_ghz": CO_GHZ,
            "polarization_channel_ghz": CO_GHZ,
            "passband": {"high_ghz": 3400},
        },
        "source": {"lmax": LMAX, "components": [component]},
        "map": {"nside": 16, "noise_moment": 5},
        "effects": [{"type": "white_noise", "nep_w_rthz": 4e-16}, *effects],
        "transforms": [{"type": "baseline_removal"}],
        "jackknives": [
            {"type": test.name, "mask_latitude_deg": 20}
            for test in pixiefw.load_config("flight").jackknives
        ],
    }
    return pixiefw.run(config, workers=1)


def peak_jy_sr(results):
    return float(abs(results["sky/distortion"].I.sel(frequency=1600, method="nearest")).max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=128)
    scans = parser.parse_args().scans
    mission = pixiefw.load_config("flight").mission
    ends = [mission.plan(index).longitude_rad for index in (0, scans - 1)]
    unseen, lobe = UnseenDust(longitudes_rad=tuple(np.unwrap(ends))), [{"type": "far_sidelobe"}]
    for title, component, effects in (
        ("All the dust, with the sidelobe", {"type": "dust"}, lobe),
        ("The unseen dust, with the sidelobe", unseen, lobe),
        ("The unseen dust, without it", unseen, []),
    ):
        results = fly(scans, component, effects)
        table = pixiefw.jackknife_table(results)
        failed = table[table.status == "fail"].sigma.round()
        print(f"{title}: the map's peak is {peak_jy_sr(results):.2g} Jy/sr at 1.6 THz")
        print(f"  {len(failed)} tests fail: {failed.to_dict()}", flush=True)
