import numpy as np
import pytest
import reference as ref
from helpers import NO_SKY, WHITE, added_w, cube, observe, rms, seen, sky_mean, tiny
from scipy import signal, stats
from verdicts import differing

import pixiefw
from pixiefw.api import Injector, Random, Stage
from pixiefw.plugins.effects.cosmic_rays import CosmicRay
from pixiefw.plugins.transforms.cosmic_ray_cleaning import CosmicRayCleaning
from pixiefw.studies.paper.claims import noise as claims

HITS = {"type": "cosmic_ray"}
CLEANING = {"type": "cosmic_ray_cleaning"}
NOISE = [WHITE, {"type": "one_over_f"}]
ENERGY_J = 1.8e3 * 1.602176634e-19
SIGMA_W = 2e-16 * np.sqrt(128)


def short(effects, **changes):
    """The paper's instrument, on short scans."""
    return tiny(effects=effects, **{"source": NO_SKY} | changes) | {"instrument": {}}


def events(effect, config, scan, detector="Lx"):
    setup = pixiefw.load_config(config).setup()
    return effect.events(setup, Random(config["seed"], f"effect/{effect.name}", scan), detector)


def test_pulses_are_the_plain_sum_and_cross_scan_borders():
    effect = CosmicRay(rate_hz=0.3, tau_s=9.0, distribution="exponential")
    config = tiny(source=NO_SKY, effects=[effect])
    time_s = (np.arange(768 * 16) + 0.5) / 16
    expected = 0
    for scan in (1, 2):
        start_s, size = events(effect, config, scan)
        since_s = time_s[:, None] - start_s - 768 * (scan - 2)
        expected += np.where(since_s >= 0, np.exp(-abs(since_s) / 9), 0) @ size * ENERGY_J / 9
    np.testing.assert_allclose(added_w(config, 2)[0], expected, rtol=0, atol=1e-25)


@pytest.mark.parametrize(
    ("name", "law"),
    [("exponential", stats.expon()), ("lognormal", stats.lognorm(0.5, scale=np.exp(-1 / 8)))],
)
def test_times_are_poisson_and_energies_follow_their_law(name, law):
    start_s, size = events(CosmicRay(distribution=name), {"seed": 1}, 0)
    assert stats.kstest(np.diff(start_s) * 1.5, "expon").pvalue > 1e-3
    assert stats.kstest(start_s * 256 % 1, "uniform").pvalue > 1e-3
    assert stats.kstest(size, law.cdf).pvalue > 1e-3
    assert size.mean() == pytest.approx(1, abs=0.03)


def test_claim_10_size_and_number_of_hits():
    peak, matched, in_two_years, above = claims.hits()
    print(peak, matched, in_two_years, above)
    assert peak == pytest.approx(18.2, abs=0.15)
    assert matched == pytest.approx(17.2, abs=0.4)
    assert in_two_years == pytest.approx(1.5 * 6.31e7, rel=0.03)
    assert above == pytest.approx(0.05, abs=0.01)
    assert differing(claims.cosmic_rays) == ["S/N of the whole pulse", "Hits in two years"]


@pytest.mark.parametrize("rate_hz", [1, 2])
def test_claim_11_uncleaned_hits(rate_hz):
    ratio = claims.power_over_noise("cosmic_ray", rate_hz=rate_hz)
    hz = np.arange(512) / 4
    expected = 2 * rate_hz * ENERGY_J**2 / 2e-16**2 / (1 + (2 * np.pi * hz * 0.007) ** 2)
    print(f"{rate_hz} Hz: {ratio[3:30].mean():.2f} times the noise's power below 600 GHz")
    # Sampling the sharp rise at points adds 2.6% of the power at zero frequency everywhere.
    assert ratio[3:30].mean() == pytest.approx(
        expected[3:30].mean() + 0.026 * expected[0], rel=0.06
    )


def test_claim_11_the_papers_model_of_the_residual():
    model = {"type": "cosmic_ray_residual_model"}
    whole, left = (
        added_w(short([e | {"tau_s": 0.05, "rate_hz": 0.2}]), 0, 1, 2, 3) for e in (HITS, model)
    )
    assert left.var() / whole.var() == pytest.approx(0.01, rel=0.1)
    ratio = claims.power_over_noise(model["type"])[3:30].mean()
    print(f"the model leaves {ratio:.2%} of the noise's power")
    assert ratio == pytest.approx(6.24 * 0.022 * (np.pi / (1 + np.pi**2)) ** 2, rel=0.2)
    assert len(differing(claims.cosmic_ray_noise)) == 2


def test_frame_heating_has_its_spectrum_and_no_mean():
    flicker_w = added_w(short([{"type": "frame_heating"}]), 0, 1, 2, 3)
    hz, psd = signal.welch(flicker_w, 256, nperseg=2**14)
    ratio = psd.mean(axis=0) * (1 + (2 * np.pi * hz) ** 2) / (4e-9 * 1e-8) ** 2
    assert ratio[2:20].mean() == pytest.approx(1, abs=0.08)
    assert ratio[20:600].mean() == pytest.approx(1, abs=0.04)
    assert abs(flicker_w.mean()) < 0.05 * flicker_w.std()


@pytest.mark.parametrize(
    ("scan", "mode"), [(1, "distortion"), (410, "distortion"), (7, "polarization")]
)
def test_cleaning_with_noise_and_the_built_in_sky(scan, mode):
    """Scan 410 runs through the Galactic centre."""
    config = {"seed": 1, "mission": {"mode": mode}, "instrument": {"detectors": ["Lx"]}}
    clean = observe(config | {"effects": NOISE}, scan)
    spared = observe(config | {"effects": NOISE}, scan)
    hit = observe(config | {"effects": [*NOISE, HITS]}, scan)
    sky_w = observe(config, scan).power_w
    cleaning = CosmicRayCleaning()
    truth = np.ceil(events(CosmicRay(), config, scan)[0] * 256 - 0.5)
    found = cleaning.find(hit.power_w[0], hit.setup).pulses.start
    for observation in (hit, spared):
        cleaning.correct_samples(observation, None)
    fit = cleaning.solve({hit.plan: {"notes": hit.notes[cleaning.key]}}, hit.setup, None)
    power = np.var(hit.power_w - sky_w) / np.var(clean.power_w - sky_w)
    fringe_w = 5e-3 * ref.WATTS / 2 * ref.interferogram(ref.dplanck, ref.delays_m(mode))
    fringe_w -= fringe_w.mean()
    change = [
        (o.power_w - clean.power_w)[0].mean(0) @ fringe_w / (fringe_w @ fringe_w)
        for o in (hit, spared)
    ]
    share, false = np.isin(truth, found).mean(), (~np.isin(found, truth)).sum()
    print(f"{share:.3%} found, {false} false", fit.tau_s.item(), power, change)
    assert share > 0.99
    assert false < 20
    assert fit.tau_s.item() == pytest.approx(0.007, rel=0.02)
    assert power == pytest.approx(1, abs=0.05)
    assert max(map(abs, change)) < 1e-5
    assert np.count_nonzero(spared.power_w != clean.power_w) < 100


def test_cleaning_in_the_cubes():
    config = {"seed": 1, "mission": {"scans": 2, "calibrator_k": [2.73]}, "map": {"nside": 16}}
    plain = seen(cube(config | {"effects": NOISE}))
    cleaned = seen(cube(config | {"effects": [*NOISE, HITS], "transforms": [CLEANING]}))
    for band in (slice(2, 30), slice(30, 500)):
        power = rms(cleaned.Q_imag.values[band] / plain.Q_imag_noise.values[band]) ** 2
        print(f"cleaned over hit-free noise power: {power:.3f}")
        assert power == pytest.approx(1, abs=0.05)
    calibrator = 5e-3 * ref.channels(ref.dplanck)
    change = (sky_mean(cleaned) - sky_mean(plain)) @ calibrator / (calibrator @ calibrator)
    assert abs(change) < 1e-5


@pytest.mark.parametrize(
    "changes", [{"tau_s": 0.012}, {"distribution": "exponential"}, {"rate_hz": 8}]
)
def test_cleaning_learns_other_pulses(changes):
    config = short([WHITE, HITS | changes], transforms=[CLEANING | {"template_s": 0.1}], source={})
    results = pixiefw.run(config)
    fit = results["fits/cosmic_ray_cleaning"]
    np.testing.assert_allclose(fit.tau_s, changes.get("tau_s", 0.007), rtol=0.03)
    plain = cube(short([WHITE])).Q_noise[3:100, 0]
    assert rms(results["sky/distortion"].Q_noise[3:100, 0] / plain) == pytest.approx(1, abs=0.06)


class Burst(Injector):
    name = "burst"
    stage = Stage.NOISE

    def apply(self, scan, random):
        scan.power_w[0, 50, 300:308] += 60 * SIGMA_W * np.array([1, 0.1, 1, 0, -1, 1, 0, -1])


@pytest.mark.parametrize("others", [[], [HITS]])
def test_what_cannot_be_fitted_is_flagged_and_loses_weight(others):
    config = short([WHITE, Burst(), *others], transforms=[CLEANING], mission={"scans": 1})
    scan = observe(config)
    CosmicRayCleaning().correct_samples(scan, None)
    assert rms((scan.power_w - observe(short([])).power_w)[0, 50, 295:315]) < 2 * SIGMA_W
    results = pixiefw.run(config)
    flagged = results["fits/cosmic_ray_cleaning"].flagged_share.values
    assert 8 <= flagged[0] * 192 * 1024 < 60
    assert results["sky/distortion"].integration_time.sum() == pytest.approx(
        768 * (1 - flagged.mean()), abs=1e-9
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effects": [HITS | {"rate_hz": -1}]}, "rate_hz"),
        ({"effects": [HITS | {"tau_s": 100}]}, "tau_s must lie between"),
        ({"transforms": [CLEANING]}, "template_s spans 1 samples"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.run(tiny(**changes))
