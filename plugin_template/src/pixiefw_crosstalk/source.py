"""The source."""

from pixiefw.api import Emission, Random, Scan, Sky, Source, Spectrum
from pydantic import Field


class CrosstalkLamp(Source):
    """A laboratory lamp in place of the sky: one narrow line on the 2.725 K blackbody."""

    name = "crosstalk_lamp"

    frequency_ghz: float = Field(230.0, gt=0, description="Of the line.")
    line_jy_sr_ghz: float = Field(
        1e7, ge=0, description="Its integral.", json_schema_extra={"units": "Jy/sr GHz"}
    )

    def fill(self, scan: Scan, random: Random) -> None:
        line = Spectrum(lines=((self.frequency_ghz, self.line_jy_sr_ghz),))
        scan.sky = scan.setup.once(("sky", self.key), lambda: Sky([Emission(line)]))
