#!/bin/sh
# Breed with a model that runs outside Python. With xbred on the PATH: sh run.sh FOLDER [CYCLES]
set -eu
model="$(cd "$(dirname "$0")" && pwd)/model.py"
mkdir -p "$1" && cd "$1"

# The first vectors come from the model's own changes over three cycles before the first analysis.
mkdir -p past_0 && python "$model" start past_0/state.nc
for step in 1 2 3; do
    python "$model" forecast "past_$step" "past_$((step - 1))/state.nc"
done
cp past_3/state.nc analysis_0.nc
xbred cycle --analysis analysis_0.nc --cold-start 3 --from past_*/state.nc --delta 0.5 --seed 0 \
    --out start_0

for now in $(seq "${2:-10}"); do
    before=$((now - 1))
    python "$model" forecast "forecast_$now" "analysis_$before.nc" "start_$before"/member_*.nc
    python "$model" analyse "forecast_$now/analysis_$before.nc" "analysis_$now.nc"
    xbred cycle --analysis "analysis_$now.nc" --control "forecast_$now/analysis_$before.nc" \
        --forecasts "forecast_$now"/member_*.nc --delta 0.5 --out "start_$now"
done
