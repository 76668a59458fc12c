#!/bin/sh
# The breeding of breed.sh, step by step, for a system that runs its forecasts itself.
# With xbred on the PATH: sh run.sh FOLDER [CYCLES]
set -eu
example="$(cd "$(dirname "$0")" && pwd)"
mkdir -p "$1" && cd "$1"
python "$example/analyses.py" "${2:-10}"

# The first vectors come from the differences between states before the first analysis.
xbred cycle --analysis analysis_0.nc --cold-start 3 --from earlier_*.nc --delta 0.5 --seed 0 \
    --out start_0

for now in $(seq "${2:-10}"); do
    before=$((now - 1))
    mkdir -p "forecast_$now"
    for start in "analysis_$before.nc" "start_$before"/member_*.nc; do
        python "$example/model.py" "$start" "forecast_$now/${start##*/}" 0.2
    done
    xbred cycle --analysis "analysis_$now.nc" --control "forecast_$now/analysis_$before.nc" \
        --forecasts "forecast_$now"/member_*.nc --delta 0.5 --out "start_$now"
done
