import warnings

import helpers
import numpy as np
import pytest
import xarray as xr
import zarr
from crashes import same_bits, start
from helpers import WHITE, cube, observe, seen
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw import record
from pixiefw.api import Observation

PINK = {"type": "one_over_f"}
SLOW = {"type": "time_constant", "tau_s": 0.2}
UNIFORM = {"components": [{"type": "distortion", "y": 1e-5}]}


def tiny(**changes):
    """With few thermometers, since each is an array to write."""
    return helpers.tiny(thermal={"surfaces": ["baffle", "wall_t2"]}, **changes)


def replay(path, **changes):
    return {"seed": 1, "map": {"nside": 2}, "source": {"type": "recorded", "path": path}} | changes


def save(data, path):
    """Write a recording with plain xarray, as one with real data would."""
    data = data.drop_encoding().assign_coords(detector=data.detector.values.astype(object))
    data.drop_vars(["mode", "calibrator_port"]).to_zarr(path, consolidated=False)
    return path


@pytest.fixture(scope="module")
def uniform(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uniform")
    return folder, record(tiny(source=UNIFORM), folder).load()


def test_a_recording_is_labelled_and_opens_in_plain_xarray(tmp_path):
    config = tiny(mission={"mode": "both"}, effects=[WHITE])
    record(config, tmp_path, scans=[3, 2])
    with warnings.catch_warnings(action="error"):
        data = xr.open_zarr(tmp_path / "samples.zarr").load()
    assert data.power_w.dims == data.flags.dims == ("scan", "detector", "stroke", "sample")
    assert data.mode.values.tolist() == ["distortion", "polarization"]
    assert data.calibrator_port.values.tolist() == ["B", ""]
    assert (data.power_w.units, data.baffle_k.units, data.flags.any()) == ("W", "K", False)
    scan = observe(config, 2)
    np.testing.assert_array_equal(data.power_w.sel(scan=2), scan.power_w)
    np.testing.assert_array_equal(data.baffle_k.sel(scan=2), scan.housekeeping["baffle_k"])
    assert data.calibrator_k.sel(scan=3).isnull().all()
    time_s = (data.scan_start_s + data.stroke_start_s + data.sample_time_s).values.ravel()
    np.testing.assert_allclose(time_s, 2 * 768 + (np.arange(time_s.size) + 0.5) / 16)


@pytest.mark.parametrize("scans", [None, [1, 2, 4, 5, 7]])
def test_injecting_into_a_recording_gives_the_bits_of_one_run(tmp_path, scans):
    early = [{"type": "beam_offset"}, {"type": "mirror_offset"}]
    late = [SLOW, WHITE, PINK, {"type": "spin_gain"}]
    config = tiny(mission={"scans": 8, "mode": "both", "only_scans": scans})
    steps = {"transforms": [{"type": "phase_fit", "iterations": 1}]}
    record(config | {"effects": early}, tmp_path)
    found = pixiefw.run(replay(tmp_path, effects=late) | steps, workers=1)
    assert not found["gaps"].flagged_samples.any()
    same_bits(pixiefw.run(config | {"effects": early + late} | steps), found.drop_nodes("gaps"))


def test_gaps_are_flagged_and_counted_and_do_not_spread(uniform, tmp_path):
    data = uniform[1].copy(deep=True)
    data.power_w[0, 0, 10, 5:9] = np.nan
    data.power_w[0, 1, 20] = np.inf
    data.power_w[1, 2] = np.nan
    data.power_w[1, 3, 5::12] = np.nan  # the same stroke of every spin
    data.power_w[2] = np.nan
    data.power_w[3, :, 50, 7], data["flags"][3, :, 50, 7] = 1.0, True
    data.calibrator_k[3, 60:62] = np.nan
    path = save(data.drop_sel(stroke=[100, 101]), tmp_path / "real.zarr")
    results = pixiefw.run(replay(path))
    gaps = results["gaps"]
    strokes = np.array([[2, 3, 2, 2], [2, 2, 192, 17], [192] * 4, [2] * 4])
    np.testing.assert_array_equal(gaps.dropped_strokes, strokes)
    np.testing.assert_array_equal(
        gaps.flagged_samples - 64 * strokes, [[4, 0, 0, 0], [0] * 4, [0] * 4, [1] * 4]
    )
    assert gaps.missing_readings[3] - gaps.missing_readings[0] == 8
    assert gaps.missing_readings[0] == 3 * 2 * 4
    found = seen(results["sky/distortion"].to_dataset())
    lost_s = float(gaps.flagged_samples.sum()) / 4 / 16
    assert found.integration_time.sum() == pytest.approx(4 * 768 - lost_s)
    # A slow detector would carry a bad value into the samples after it, and into the next scan.
    for scans, effects, error in ([0, 1, 3], [], 1e-10), ([1], [SLOW], 1e-4), ([3], [SLOW], 1e-4):
        changes = {"effects": effects, "mission": {"only_scans": scans}}
        clean, found = (cube(replay(p, **changes), workers=1).I for p in (uniform[0], path))
        np.testing.assert_allclose(found, clean, rtol=0, atol=error * float(abs(clean).max()))


@given(st.integers(0, 1000), st.floats(0, 0.999))
def test_gaps_are_bridged_from_good_samples_alone(seed, share):
    setup = pixiefw.load_config(tiny(source=UNIFORM, instrument={"detectors": ["Lx"]})).setup()
    rng = np.random.default_rng(seed)
    values, flags = rng.uniform(1, 2, setup.shape), rng.random(setup.shape) < share
    flags[0, 0, 0], flags[0, :, 1] = False, True
    filled = np.where(flags, np.nan, values)
    Observation(setup, setup.mission.plan(0), filled, {}, flags).fill_gaps()
    assert ((filled >= 1) & (filled <= 2)).all()
    np.testing.assert_array_equal(filled[~flags], values[~flags])
    columns = (array.reshape(16, -1).T[:100] for array in (filled, ~flags))
    for column, good in zip(*columns, strict=True):
        if good.any():
            expected = np.interp(np.arange(16), np.flatnonzero(good), column[good], period=16)
            np.testing.assert_allclose(column, expected)


def test_the_least_that_real_data_needs(uniform, tmp_path):
    own = uniform[1]
    arrays = {name: (own[name].dims, own[name].values) for name in ("power_w", "calibrator_k")}
    arrays["flags"] = ("stroke", np.arange(192) == 7)
    labels = {"scan": own.scan.values, "detector": own.detector.values.astype(object)}
    xr.Dataset(arrays, labels).transpose().to_zarr(tmp_path / "own.zarr", consolidated=False)
    results = pixiefw.run(tiny() | replay(tmp_path / "own.zarr"), workers=1)
    assert (results["gaps"].dropped_strokes == 1).all()
    np.testing.assert_allclose(results["sky/distortion"].I, cube(replay(uniform[0])).I, atol=1e-3)


def test_a_recording_serves_fewer_scans_and_detectors(uniform):
    changes = {"mission": {"scans": 2}, "instrument": {"detectors": ["Ry"], "apodization": "hann"}}
    expected = cube(tiny(source=UNIFORM, **changes))
    xr.testing.assert_equal(cube(replay(uniform[0], **changes)), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mission": {"mode": "both"}}, "mission.mode = 'both' contradicts .* 'distortion'"),
        ({"instrument": {"samples_per_stroke": 32}}, "samples_per_stroke = 32 contradicts"),
        ({"mission": {"scans": 9, "only_scans": [8]}}, "has no scan 8"),
        ({"effects": [{"type": "mirror_offset"}]}, "acts on light"),
    ],
)
def test_a_config_cannot_contradict_its_recording(uniform, changes, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.run(replay(uniform[0], **changes))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("power_w"), "needs power_w"),
        (lambda d: d.assign(power_w=d.power_w.assign_attrs(units="pW")), "'pW'; convert it"),
        (lambda d: d.assign_attrs(format_version=2), "upgrade pixiefw"),
        (lambda d: d.drop_vars("calibrator_k"), "has no calibrator_k"),
        (lambda d: d.isel(sample=slice(32)), "has 32 samples a stroke"),
        (lambda d: d.isel(stroke=slice(9)).drop_vars("stroke"), "lacks strokes"),
        (lambda d: d.assign(power_w=d.power_w * np.nan), "every sample .* missing"),
    ],
)
def test_a_bad_recording_is_refused(uniform, tmp_path, change, message):
    data = uniform[1][["power_w", "calibrator_k", "delay_m"]]
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.run(replay(save(change(data), tmp_path / "bad.zarr")))


def test_noise_is_not_drawn_twice_from_one_stream(tmp_path):
    record(tiny(source=UNIFORM, effects=[WHITE]), tmp_path, scans=[0])
    with pytest.raises(pixiefw.ConfigError, match="repeat its random draws"):
        pixiefw.load_config(replay(tmp_path, effects=[WHITE]))
    assert pixiefw.load_config(replay(tmp_path, effects=[WHITE | {"label": "more"}])).effects


def test_a_killed_recording_resumes(uniform, tmp_path, command):
    (tmp_path / "a.json").write_text(pixiefw.load_config(tiny(source=UNIFORM)).model_dump_json())
    line = "record a.json -o out --scans 0-2,3"
    with start(line, tmp_path, "pixiefw.exchange.recording._put", 12):
        pass
    for path in (tmp_path / "out", *tmp_path.glob("out/*/*.partial")):
        with pytest.raises(pixiefw.ConfigError, match="finished"):
            pixiefw.load_config(replay(path))
    assert "4 scan × 4 detector × 192 stroke × 64 sample" in command(line)[1]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out/samples.zarr"), uniform[1])
    assert "--overwrite" in command(line)[2]
    assert "rising ranges" in command("record a.json -o other --scans 3-1")[2]


def test_the_reading_of_the_mirror_is_recorded_and_a_missing_one_is_flagged(tmp_path):
    config = tiny(effects=[{"type": "mirror_jitter"}, {"type": "mirror_reading"}])
    pixiefw.record(config, tmp_path, scans=[0])
    zarr.open_array(tmp_path / "samples.zarr/delay_reading_m", mode="r+")[0, 3, 5] = np.nan
    replay = observe({"seed": 1, "source": {"type": "recorded", "path": tmp_path / "samples.zarr"}})
    expected_m = observe(config).delay_reading_m.copy()
    expected_m[3, 5] = 0
    np.testing.assert_array_equal(replay.delay_reading_m, expected_m)
    assert np.argwhere(replay.flags[0]).tolist() == [[3, 5]]
