#!/bin/sh
# Wald's protocol: degrade a reference cube, fuse the pair blind, and score the result.
# Usage: wald.sh REFERENCE FOLDER [SENSOR]
set -eu
reference=${1:?give a reference cube}
out=${2:?give a folder for the results}
mkdir -p "$out"

climb degrade "$reference" --hsi "$out/hsi.tif" --msi "$out/msi.tif" \
    --ratio 4 --sensor "${3:-landsat}" --snr 35 --overwrite
climb fuse "$out/hsi.tif" "$out/msi.tif" -o "$out/fused.tif" --html "$out/fused.html" --overwrite
climb evaluate "$out/fused.tif" "$reference"
