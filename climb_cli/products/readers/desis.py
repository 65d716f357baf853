"""DESIS L2A, and L1C radiance."""

from climb_cli.products.delivery import Delivery
from climb_cli.products.product import Mask, Product
from climb_cli.products.readers import dlr
from climb_cli.raster.reader import FillRules
from climb_cli.raster.source import subset

METADATA = r"DESIS[^/]*METADATA\.xml"

_QUALITY = "QL_QUALITY-2"
# Its bands, from 0. The others flag land, snow, haze and water, or hold aerosol and water vapour.
_LEFT_OUT = {"shadow": 0, "cloud over land": 5, "cloud over water": 6}


def read(delivery: Delivery, metadata: str, rules: FillRules) -> Product:
    return dlr.read("DESIS", delivery, metadata, rules, _masks)


def _masks(delivery: Delivery, pattern: dlr.LayerPattern) -> list[Mask]:
    layer = delivery.quality_layer(pattern(_QUALITY), _QUALITY, count=max(_LEFT_OUT.values()) + 1)
    if layer is None:
        return []
    return [Mask(f"{_QUALITY} {name}", subset(layer, [band])) for name, band in _LEFT_OUT.items()]
