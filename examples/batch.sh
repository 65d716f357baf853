#!/bin/sh
# Fuse the hsi.tif and msi.tif in each folder, and print one CSV row for each.
# A doubtful or failed pair does not stop the loop, but sets the exit status to 1.
# Usage: batch.sh FOLDER...
set -u
row='
import csv, json, sys
report = json.load(sys.stdin)
doubts = " ".join(warning["code"] for warning in report["warnings"] if warning["doubt"])
figures = report["consistency"]["hsi"]["rsnr"], report["predictable_detail"]["overall"]
csv.writer(sys.stdout, lineterminator="\n").writerow([report["output"]["path"], *(f"{v:.2f}" for v in figures), doubts])
'
status=0
echo "output,rsnr_to_hsi,predictable_detail,doubts"
for folder in "$@"; do
    report=$(climb fuse "$folder/hsi.tif" "$folder/msi.tif" -o "$folder/fused.tif" --overwrite --strict --json -q) || status=1
    [ -z "$report" ] || printf '%s\n' "$report" | python3 -c "$row"
done
exit $status
