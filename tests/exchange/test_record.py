import healpy as hp
import numpy as np
from helpers import tiny

import pixiefw

EFFECTS = [{"type": name} for name in ("mirror_jitter", "mirror_reading", "photon_noise")]


def test_a_mission_with_warm_scans_and_photon_noise_is_recorded_replayed_and_exported(tmp_path):
    mission = {"scans": 4, "calibrator_k": [2.72, 10.0]}
    config = tiny(effects=EFFECTS, mission=mission, thermal={"surfaces": ["baffle", "wall_t2"]})
    samples = pixiefw.record(config, tmp_path / "tod")
    assert samples.calibrator_setpoint_k.values.tolist() == [2.72, 2.72, 10, 10]
    assert samples.delay_reading_m.notnull().all()
    power_w = samples.power_w.mean(["detector", "stroke", "sample"]).values
    assert power_w[2:].min() > 10 * power_w[:2].max()

    direct = pixiefw.run(config, workers=1)["sky/distortion"]
    source = {"type": "recorded", "path": tmp_path / "tod"}
    replay = pixiefw.run({"seed": 1, "map": config["map"], "source": source}, workers=1)
    (path,) = pixiefw.export(replay, tmp_path / "maps", frequencies_ghz=[100])
    channel = direct.to_dataset().sel(frequency=100, method="nearest")
    assert channel.I.notnull().any()
    expected = [channel[name].astype(float).fillna(hp.UNSEEN) for name in "IQU"]
    np.testing.assert_array_equal(hp.read_map(path, field=range(3)), expected)
