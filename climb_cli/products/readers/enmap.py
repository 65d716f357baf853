"""EnMAP L2A, and L1C radiance."""

from climb_cli.products.delivery import Delivery
from climb_cli.products.product import Mask, Product
from climb_cli.products.readers import dlr
from climb_cli.raster.layers import Classes, Flagged
from climb_cli.raster.reader import FillRules
from climb_cli.raster.source import subset

METADATA = r"ENMAP[^/]*METADATA\.XML"

# QL_PIXELMASK is not among these: the pixels that it flags have been interpolated.
_LEFT_OUT = {
    "QL_QUALITY_CLOUD": Classes(values=(1,)),
    "QL_QUALITY_CLOUDSHADOW": Classes(values=(1,)),
    "QL_QUALITY_CIRRUS": Classes(values=(2, 3)),  # medium and thick: the ground shows through thin
    "QL_QUALITY_CLASSES": Classes(values=(3,)),  # background
}


def read(delivery: Delivery, metadata: str, rules: FillRules) -> Product:
    return dlr.read("EnMAP", delivery, metadata, rules, _masks)


def _masks(delivery: Delivery, pattern: dlr.LayerPattern) -> list[Mask]:
    masks = []
    for name, classes in _LEFT_OUT.items():
        if layer := delivery.quality_layer(pattern(name), name):
            masks.append(Mask(name, Flagged(subset(layer, [0]), classes)))
    return masks
