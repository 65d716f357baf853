#!/bin/sh
# An EnMAP L2A scene and a Sentinel-2 L2A granule, as they were downloaded.
# Usage: enmap_sentinel2.sh ENMAP-SPECTRAL_IMAGE.TIF IMG_DATA_FOLDER OUT.tif
set -eu
enmap=${1:?give the SPECTRAL_IMAGE file, with its METADATA.XML beside it}
granule=${2:?give the IMG_DATA folder of the granule}
out=${3:?give the output}

# The 20 m bands bring the red edge and the SWIR, about which the 10 m bands say little.
set -- "$granule"/R10m/*_B0[2348]_10m.jp2 "$granule"/R20m/*_B0[567]_20m.jp2 \
    "$granule"/R20m/*_B8A_20m.jp2 "$granule"/R20m/*_B1[12]_20m.jp2

climb fuse "$enmap" "$@" -o "$out" --dry-run
climb fuse "$enmap" "$@" -o "$out" --sensor sentinel-2 --co COMPRESS=ZSTD --co PREDICTOR=2 \
    --validate --quality-map "${out%.*}.quality.tif" --html "${out%.*}.html"
