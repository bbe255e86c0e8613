"""The nominal conversion from intensity to power on a detector."""

from pixiefw.core.base.spectrum import JANSKY_W_M2_HZ
from pixiefw.core.design.fringes import Fringes
from pixiefw.core.design.instrument import Detector
from pixiefw.core.design.light import BLACKBODY
from pixiefw.core.design.setup import Setup


def watts_per_jy_sr_ghz(setup: Setup, detector: Detector) -> float:
    """Return ½ ε AΩ of eq. 2.1, times the ½ of a Stokes I that one polarization holds."""
    instrument = setup.instrument
    etendue_m2_sr = instrument.etendue_cm2_sr * 1e-4
    return instrument.efficiency[detector] * etendue_m2_sr * JANSKY_W_M2_HZ * 1e9 / 4


def blackbody_total(setup: Setup) -> float:
    """Return ∫ T(ν) B(ν) dν of the 2.725 K blackbody, in Jy/sr·GHz."""
    return setup.once("blackbody_total", lambda: Fringes(setup, BLACKBODY).total)


def nominal_load_w(setup: Setup, detector: Detector) -> float:
    """Return the power on a detector when both ports are at 2.725 K.

    Parameters
    ----------
    setup
        The run's setup, such as ``scan.setup``.
    detector
        Its name.

    Returns
    -------
    float
        In W.

    Examples
    --------
    >>> round(nominal_load_w(Setup(), "Lx") * 1e12)
    157
    """
    ports = sum(setup.instrument.transmission.values())
    return watts_per_jy_sr_ghz(setup, detector) * blackbody_total(setup) * ports
