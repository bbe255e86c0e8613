"""Tests between scans (§4.4 to §4.8)."""

from dataclasses import replace

import numpy as np

from pixiefw.api import Null, NullTest, Ring, Setup, Split

_NO_CALIBRATOR = 'the calibrator is always stowed; set mission.mode to "distortion" or "both"'


def _first_moment(ring: Ring, side: int | tuple[int, int]) -> dict[str, Null]:
    cosine = Null(ring.intensity_weights, 1, side=side, leaky=ring.plan.mode == "distortion")
    return {"I cos γ": cosine, "I sin γ": replace(cosine, phase="sin")}


def _not_retraced(setup: Setup) -> str | None:
    if setup.mission.scan_count > setup.mission.scans_per_orbit // 2:
        return None
    return "no ring is retraced within half an orbit; raise mission.days above 183"


class AB(Split):
    """The sky through port A minus the sky through port B; for the optics' transmission.

    (A − B)/2 ≈ D (2B + sky + calibrator)
    """

    name = "a_b"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for the calibrator on both sides."""
        if "distortion" not in setup.mission.modes:
            return _NO_CALIBRATOR
        if len(set(setup.mission.calibrator_ports)) < 2:
            return "the calibrator stays on one side; list both in mission.calibrator_ports"
        return None

    def side(self, ring: Ring) -> int:
        """Return +1 if the sky is in port A."""
        return {"B": 1, "A": -1, None: 0}[ring.plan.calibrator_port]


class HotColdCalibrator(Split):
    """The sky against a hot calibrator minus against a cold one; for nonlinearity and gain."""

    name = "hot_cold_calibrator"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for two temperatures."""
        if "distortion" not in setup.mission.modes:
            return _NO_CALIBRATOR
        if len(set(setup.mission.calibrator_k)) < 2:
            return "the calibrator has one temperature; list two in mission.calibrator_k"
        return None

    def side(self, ring: Ring) -> int:
        """Return +1 if the calibrator is above the middle of its range."""
        setpoints_k, now_k = ring.setup.mission.calibrator_k, ring.plan.calibrator_setpoint_k
        middle_k = (min(setpoints_k) + max(setpoints_k)) / 2
        return 0 if now_k is None else int(np.sign(round(now_k - middle_k, 9)))


class HotColdOptics(NullTest):
    """For each surface of `[thermal]`, I when it is hot minus when it is cold; for stray light.

    The surfaces' patterns are orthogonal only over the whole sky, so only the mean is tested.
    """

    name = "hot_cold_optics"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for surfaces that change."""
        if setup.thermal.step_k and setup.thermal.surfaces:
            return None
        return "no surface changes its temperature; set thermal.step_k"

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return I on each surface's side, in each port's own sign."""
        thermal = ring.setup.thermal
        setpoints_k = thermal.setpoints_k(ring.setup.mission, ring.plan.index)
        # What a surface emits into one port changes sign in I when the calibrator swaps sides.
        port = ring.plan.sky_sign
        middles_k = [[thermal.offset_k.get(name, 0.0)] for name in thermal.surfaces]
        sides = (port * np.sign(setpoints_k - middles_k)).astype(int).tolist()
        return {
            name: Null(ring.intensity_weights, side=(down, up), mean_only=True)
            for name, (down, up) in zip(thermal.surfaces, sides, strict=True)
        }


class AscendingDescending(Split):
    """Each meridian scanned northwards minus southwards; for sky gradients and thermal effects.

    It compares I, Q, U, and spin moment 1 on the instrument's axes.
    """

    name = "ascending_descending"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for retraced rings."""
        return _not_retraced(setup)

    def side(self, ring: Ring) -> tuple[int, int]:
        """Return −1 for the first half, which starts at the north pole."""
        return -1, 1

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Add moment 1."""
        return super().nulls(ring) | _first_moment(ring, self.side(ring))


class SpinDirection(Split):
    """One direction of the spin minus the other; for far sidelobes and thermal lags.

    It compares I, Q, U and spin moment 1, in which a lag shows. It also compares the sine
    in time order and on the sky's axes, which a sidelobe reverses with the spin.
    """

    name = "spin_direction"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for a reversal."""
        mission = setup.mission
        if 0 < mission.spin_reversal_orbits * mission.scans_per_orbit < mission.scan_count:
            return None
        return "the spin never reverses; raise mission.days, or lower mission.spin_reversal_orbits"

    def side(self, ring: Ring) -> int:
        """Return the direction."""
        return ring.plan.spin_direction

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Add moment 1."""
        turn = ring.plan.spin_direction
        nulls = super().nulls(ring) | _first_moment(ring, turn)
        timed = replace(nulls["I sin γ"], weights=turn * ring.intensity_weights, side=(turn, -turn))
        return nulls | {"I sin Ωt": timed}


class HalfMission(Split):
    """The first half of the mission minus the second; for anything that drifts."""

    name = "half_mission"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for retraced rings."""
        return _not_retraced(setup)

    def side(self, ring: Ring) -> int:
        """Return +1 in the first half."""
        return 1 if 2 * ring.plan.index < ring.setup.mission.scan_count else -1
