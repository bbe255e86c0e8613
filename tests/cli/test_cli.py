import json

import numpy as np
import pytest
import reference as ref
from helpers import WHITE, tiny

import pixiefw
from pixiefw import plot


@pytest.fixture(autouse=True)
def config_file(tmp_path):
    (tmp_path / "tiny.json").write_text(json.dumps(tiny(effects=[WHITE])))


def test_run_then_plot(command, tmp_path):
    status, out, err = command("run tiny.json -o out --workers 1 --set mission.mode=both")
    assert (status, "sky/polarization: 16 frequency × 48 pixel" in out) == (0, True)
    assert "4/4" in err
    assert command("run tiny.json -o out")[0] == 2
    assert command("plot out")[0] == 0
    assert len(list(tmp_path.glob("out/plots/*.png"))) == 6
    assert "no channel at 9000" in command("plot out maps --frequency-ghz 9000")[2]
    assert "was not seen" in command("plot out spectra --pixel 9999")[2]
    assert "Did you mean 'sky/distortion'" in command("plot out --cube sky/distort")[2]


def test_init_copies_the_table_that_a_preset_reads_and_spares_another(tmp_path):
    pixiefw.load_config(pixiefw.init(tmp_path / "a.toml", preset="extended"))
    (table,) = tmp_path.glob("*.csv")
    table.write_text("mine")
    with pytest.raises(pixiefw.ConfigError, match="is not the preset's table"):
        pixiefw.init(tmp_path / "b.toml", preset="extended")
    assert (table.read_text(), (tmp_path / "b.toml").exists()) == ("mine", False)


def test_init_writes_a_valid_config_once(command):
    assert command("init")[0] == 0
    status, out, _ = command("check pixiefw.toml --set mission.spins_per_scan=8")
    assert status == 0
    assert all(word in out for word in ("is valid", "time", "memory", "disk"))
    assert "exists" in command("init")[2]


def test_check_knows_the_size_of_the_results():
    config = tiny(mission={"mode": "both"})
    cost, results = pixiefw.check(config), pixiefw.run(config)
    assert (cost.scans, cost.samples, cost.disk_bytes) == (4, 4 * 4 * 192 * 64, results.nbytes)


def test_errors_are_one_line_and_a_status(command, tmp_path):
    status, out, err = command("run tiny.json -o out --set map.nsides=4")
    assert (status, out) == (2, "")
    assert err == "error: tiny.json: map.nsides: unknown key. Did you mean 'nside'?\n"
    assert not (tmp_path / "out").exists()
    assert "no finished results.zarr" in command("plot .")[2]
    assert "Did you mean 'demo'" in command("check dem")[2]


def test_plugins_are_listed_and_described(command, tmp_path):
    (tmp_path / "bad.py").write_text("raise ValueError('[bold]oops')")
    status, out, err = command("plugins --file bad.py")
    assert (status, "one_over_f" in out, "[bold]oops" in err) == (0, True, True)
    assert "knee_hz" in command("plugins one_over_f")[1]
    assert "Did you mean 'one_over_f'" in command("plugins one_over_g")[2]


def test_the_drawn_interferogram_is_the_apodized_one():
    results = pixiefw.run(tiny(source={"components": [{"type": "distortion", "y": 1e-5}]}))
    delay_mm, drawn = plot.interferograms(results).axes[0].lines[0].get_data()
    window = ref.WINDOWS["quartic"](delay_mm / 7.802)
    fringes = 1e-5 * ref.interferogram(ref.y_shape, delay_mm / 1e3, 580.0)
    expected = window * (fringes - np.average(fringes, weights=window))
    np.testing.assert_allclose(drawn, expected, atol=1e-3 * abs(expected).max())
