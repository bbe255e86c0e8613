import gc
import json
import subprocess
import sys
import weakref

import numpy as np
import pytest
import xarray as xr
from crashes import same_bits
from helpers import NO_SKY, WHITE, added_w, cube, observe, seen, tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import Binned, Correction, Injector, Jackknife, Source, Stage
from pixiefw.core.base.arrays import ArrayPool
from pixiefw.core.simulate.sky import Sky

SMALL_BUDGET = {"repeats": 2, "cut_deg": 0, "foregrounds": {}, "polarized_foregrounds": {}}
PINK = {"type": "one_over_f"}
SINE = {"type": "periodic", "detectors": ["Lx"], "amplitude_w": 1e-15}


def test_results_are_bit_identical_for_any_workers():
    config = tiny(mission={"scans": 22, "mode": "both"}, effects=[WHITE, PINK, SINE])
    one = pixiefw.run(config, workers=1)
    for workers in (2, 5):
        same_bits(one, pixiefw.run(config, workers=workers))
    assert not one["sky/distortion"].I.equals(pixiefw.run(config | {"seed": 2})["sky/distortion"].I)


def test_full_size_scans_are_bit_identical_for_two_workers():
    config = {"seed": 1, "mission": {"scans": 6}, "map": {"nside": 8}, "effects": [WHITE, PINK]}
    same_bits(pixiefw.run(config, workers=1), pixiefw.run(config, workers=2))


@given(st.permutations([WHITE, PINK, SINE]), st.integers(0, 2**40), st.integers(0, 100))
def test_adding_an_effect_leaves_the_others_draws_alone(effects, seed, scan):
    alone = [added_w(tiny(seed=seed, source=NO_SKY, effects=[e]), scan) for e in effects]
    together = added_w(tiny(seed=seed, source=NO_SKY, effects=effects), scan)
    np.testing.assert_allclose(together, sum(alone), rtol=0, atol=2e-25)


def test_a_detectors_noise_does_not_depend_on_the_others():
    config = tiny(source=NO_SKY, effects=[WHITE, PINK])
    alone = config | {"instrument": config["instrument"] | {"detectors": ["Rx"]}}
    np.testing.assert_array_equal(observe(config).power_w[2], observe(alone).power_w[0])


def test_an_effect_listed_twice_draws_twice():
    twice = added_w(tiny(source=NO_SKY, effects=[WHITE, WHITE]))
    assert twice.var() / added_w(tiny(source=NO_SKY, effects=[WHITE])).var() == pytest.approx(
        2, 0.05
    )


def test_the_store_opens_in_plain_xarray(tmp_path):
    config = tiny(
        effects=[WHITE], transforms=[{"type": "direct_binning"}, {"type": "spin_moments"}]
    )
    same_bits(pixiefw.run(config), pixiefw.run(config, tmp_path))
    script = (
        "import sys, xarray as xr; t = xr.open_datatree(sys.argv[1]).load();"
        "xr.open_zarr(sys.argv[1], group='sky/distortion').load();"
        "assert 'pixiefw' not in sys.modules;"
        "print(*t['direct_binning/distortion'].detector.values)"
    )
    command = [sys.executable, "-W", "error", "-c", script, tmp_path / "results.zarr"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("Lx Ly Rx Ry\n", "")


def test_the_cube_follows_the_contract(tmp_path):
    results = pixiefw.run(tiny(effects=[WHITE], map={"nside": 8}), tmp_path)
    found = results["sky/distortion"]
    unseen = found.integration_time.values == 0
    assert 0 < unseen.sum() < 768
    for name in (s + p + n for s in "IQU" for p in ("", "_imag") for n in ("", "_noise")):
        assert found[name].dims == ("frequency", "pixel")
        assert found[name].units == "Jy/sr"
        assert (np.isnan(found[name].values) == unseen).all()
    assert found.pixel.standard_name == "healpix_index"
    assert found.crs.grid_mapping_name == "healpix"
    assert (found.crs.indexing_scheme, found.crs.refinement_level) == ("ring", 3)
    assert (results.format_version, results.seed) == (1, 1)
    plugins = json.loads(results.attrs["plugins"])
    assert plugins["effect/white_noise"] == {"package": "pixiefw", "version": pixiefw.__version__}
    assert "component/dust" in plugins
    same_bits(results, pixiefw.run(json.loads(results.attrs["config"]), tmp_path / "again"))


def test_results_are_replaced_only_on_request_and_only_by_whole_ones(tmp_path):
    first = pixiefw.run(tiny(), tmp_path).load()
    with pytest.raises(pixiefw.ConfigError, match="--overwrite"):
        pixiefw.run(tiny(seed=2), tmp_path)
    with pytest.raises(pixiefw.PluginError, match="'spoiler' from test_runner failed in scan 2"):
        pixiefw.run(tiny(effects=[Spoiler(), WHITE]), tmp_path, overwrite=True)
    same_bits(first, pixiefw.open_results(tmp_path))
    assert pixiefw.run(tiny(seed=2), tmp_path, overwrite=True).seed == 2


def test_a_run_too_large_for_the_machine_is_refused(monkeypatch):
    import psutil

    small = psutil.virtual_memory()._replace(total=10**8)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: small)
    with pytest.raises(pixiefw.ConfigError, match=r"GB of memory.*lower map\.nside"):
        pixiefw.run(tiny())


class Spoiler(Injector):
    name = "spoiler"
    stage = Stage.NOISE

    def apply(self, scan, random):
        scan.power_w[0, 3, 3] = np.nan if scan.plan.index == 2 else scan.power_w[0, 3, 3]


class Flat(Source):
    name = "flat"
    recorded = True

    def fill(self, scan, random):
        scan.load(1e-10)


class Mirror(Injector):
    name = "mirror"
    stage = Stage.MIRROR

    def apply(self, scan, random):
        scan.delay_error_m += 1e-6


def test_a_source_of_samples_takes_late_effects_and_refuses_early_ones():
    config = tiny(mission={"mode": "polarization"}, effects=[WHITE]) | {"source": Flat()}
    assert observe(config).power_w.mean() == pytest.approx(1e-10, rel=1e-6, abs=0)
    with pytest.raises(pixiefw.ConfigError, match="'mirror' acts on light"):
        pixiefw.run(config | {"effects": [Mirror()]})


class SineFit(Correction):
    """Fits the amplitude of sin 2γ in Lx."""

    name = "sine_fit"
    undoes = Stage.NOISE

    @property
    def passes(self):
        return 1

    def wave(self):
        return np.sin(4 * np.pi * (np.arange(192 * 64).reshape(192, 64) + 0.5) / 768)

    def correct_samples(self, observation, fit):
        if fit is not None:
            observation.power_w[0] -= float(fit.amplitude_w) * self.wave()

    def measure(self, ring, fit):
        power_w = ring.observation.power_w[0]
        return {"amplitude_w": 2 * np.mean((power_w - power_w[0, 0]) * self.wave())}

    def solve(self, scans, setup, fit):
        return xr.Dataset({"amplitude_w": np.mean([s["amplitude_w"] for s in scans.values()])})


def test_a_fit_is_made_applied_and_stored():
    config = tiny(source=NO_SKY, effects=[SINE])
    results = pixiefw.run(config | {"transforms": [SineFit()]})
    assert float(results["fits/sine_fit"].amplitude_w) == pytest.approx(1e-15, rel=1e-6, abs=0)
    assert abs(results["sky/distortion"].U).max() < 1e-5 * abs(cube(config).U).max()


def test_each_effects_cube_is_the_run_with_it_less_the_run_without():
    effects = {"white_noise": WHITE, "periodic": SINE, "mirror": Mirror()}
    config = tiny(effects=list(effects.values()), transforms=[SineFit()])
    results = pixiefw.run(config | {"output": {"effect_cubes": True}})
    xr.testing.assert_equal(results["sky/distortion"].to_dataset(), cube(config))
    for label in effects:
        without = {"effects": [effect for key, effect in effects.items() if key != label]}
        for suffix, changes in (("", {}), ("/uncorrected", {"transforms": []})):
            expected = cube(config | changes) - cube(config | changes | without)
            for name in ("I", "U", "I_imag"):
                found = results[f"effects/{label}/distortion{suffix}"][name]
                np.testing.assert_allclose(found, expected[name], rtol=0, atol=1e-7)


class Dropout(Injector):
    name = "dropout"
    stage = Stage.READOUT

    def apply(self, scan, random):
        scan.flags = np.zeros(scan.power_w.shape, bool)
        scan.flags[:, 30] = scan.flags[0, 96:] = True
        scan.power_w[scan.flags] = 1.0


def test_flagged_samples_lose_their_weight_and_do_not_spread():
    config = tiny(source={"components": [{"type": "distortion", "y": 1e-5}]})
    clean, flagged = seen(cube(config)), seen(cube(config | {"effects": [Dropout()]}))
    np.testing.assert_allclose(flagged.I, clean.I, atol=1e-3)
    assert flagged.integration_time.sum() == 4 * 4 * (192 - 1 - 96 / 4)


class Hits(Jackknife):
    name = "hits"

    def bin(self, ring):
        return {"all": Binned(1, np.array([3]), {"scans": np.ones(1)})}

    def finish(self, sums, setup):
        return {"": xr.Dataset({"scans": ("pixel", sums["all"].read("scans"))})}


def test_a_jackknife_is_summed_in_the_same_pass():
    assert pixiefw.run(tiny(jackknives=[Hits()]))["jackknives/hits"].scans[3] == 4


def test_the_pool_reuses_only_what_nobody_holds():
    pool = ArrayPool()
    view = pool.empty((4, 4))[1]
    other = pool.empty((4, 4))
    assert not np.shares_memory(view, other)
    del view, other
    pool.empty((4, 4))
    assert pool.nbytes == 2 * 128


def test_arrays_of_like_size_share_the_pools_memory():
    pool = ArrayPool()
    for shape in [(4, 4), (3, 8), (16,), (2, 4)]:
        assert pool.empty(shape).shape == shape
    assert pool.nbytes == 8 * 24
    small = pool.empty((2,))  # must not keep the large block from its next user
    assert not np.shares_memory(small, pool.empty((24,)))
    assert pool.nbytes == 8 * 26


@pytest.mark.parametrize("label", ["fits", "sky", "budget", "matrix"])
def test_a_product_cannot_take_the_name_of_another_group(label):
    with pytest.raises(pixiefw.ConfigError, match=f"the group '{label}' is taken"):
        pixiefw.run(tiny(transforms=[{"type": "direct_binning", "label": label}]))


@pytest.mark.parametrize(
    "work",
    [
        lambda config: pixiefw.run(config | {"jackknives": "all"}),
        lambda config: pixiefw.check(config | {"jackknives": "all"}),
        lambda config: pixiefw.false_alarms(config | {"jackknives": "all"}, seeds=2),
        lambda config: pixiefw.budget(config | {"budget": SMALL_BUDGET}),
    ],
    ids=["run", "check", "false_alarms", "budget"],
)
def test_the_sky_is_freed_without_waiting_for_the_garbage_collector(work, monkeypatch):
    skies, build = [], Sky.__init__
    monkeypatch.setattr(
        Sky, "__init__", lambda sky, *args: skies.append(weakref.ref(sky)) or build(sky, *args)
    )
    config = tiny(effects=[WHITE, {"type": "mirror_offset"}], mission={"scans": 32})
    work(config)  # a first import or compilation leaves frames behind
    skies.clear()
    gc.disable()
    try:
        result = work(config)
        assert skies
        assert not [sky for sky in skies if sky()], result
    finally:
        gc.enable()


def test_samples_do_not_depend_on_what_the_skys_cache_holds(monkeypatch):
    # Another thread can replace or evict a view between two calls.
    cached = observe(tiny()).power_w
    monkeypatch.setattr("pixiefw.core.simulate.sky._CACHED_VIEWS", 0)
    np.testing.assert_array_equal(observe(tiny()).power_w, cached)
