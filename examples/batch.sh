#!/bin/sh
# Fuse the hsi.tif and msi.tif in each folder, and print one CSV row for each.
# A doubtful or failed pair does not stop the loop, but sets the exit status to 1.
# Usage: batch.sh FOLDER...
set -u
row='
import csv, json, sys
output, text = sys.argv[1], sys.stdin.read().strip()
if output.lstrip().startswith(("=", "+", "-", "@")):  # a spreadsheet would run it as a formula
    output = "./" + output
cells = ["", "", "", "failed"]  # a failed run prints no report; its error is on standard error
if text:
    report = json.loads(text)
    figures = report["consistency"]["hsi"]["rsnr"], report["predictable_detail"]["overall"]
    doubts = " ".join(warning["code"] for warning in report["warnings"] if warning["doubt"])
    cells = ["" if figure is None else f"{figure:.2f}" for figure in figures]
    cells += [doubts, "doubtful" if doubts else "ok"]
csv.writer(sys.stdout, lineterminator="\n").writerow([output, *cells])
'
status=0
echo "output,rsnr_to_hsi,predictable_detail,doubts,status"
for folder in "$@"; do
    output="${folder%/}/fused.tif"
    report=$(climb fuse -o "$output" --overwrite --strict --json -q -- "$folder/hsi.tif" "$folder/msi.tif") || status=1
    printf '%s' "$report" | python3 -c "$row" "$output"
done
exit $status
