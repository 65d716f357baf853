#!/bin/sh
# What `make demo` runs: a Wald experiment on Indian Pines, and a picture of it.
# Usage: demo.sh FOLDER
set -eu
here=$(dirname "$0")
out=${1:?give a folder for the results}
mkdir -p "$out"

python "$here/indian_pines.py" "$out/reference.tif"
sh "$here/wald.sh" "$out/reference.tif" "$out"
python "$here/before_and_after.py" "$out/demo.png" \
    "HSI, 80 m=$out/hsi.tif" "Fused, 20 m=$out/fused.tif" "Truth, 20 m=$out/reference.tif"
echo "Look at $out/demo.png and $out/fused.html"
