#!/bin/sh
# Breed a program with one command. With xbred on the PATH: sh breed.sh FOLDER [CYCLES]
# A second call with more cycles goes on where the first has ended.
set -eu
example="$(cd "$(dirname "$0")" && pwd)"
mkdir -p "$1" && cd "$1"
cp "$example/model.py" .
python "$example/analyses.py" "${2:-10}"

xbred breed --analyses analysis_*.nc --run "python model.py {input} {output} {seconds}" \
    --members 3 --from earlier_*.nc --delta 0.5 --seed 0 --jobs 2 --out bred
