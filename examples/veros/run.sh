#!/bin/sh
# Breed the ocean model Veros. With xbred and veros installed: sh run.sh FOLDER [CYCLES]
set -eu
forecast="$(cd "$(dirname "$0")" && pwd)/forecast.py"
mkdir -p "$1" && cd "$1"
cp "$forecast" .

# DAYS must be a multiple of 3. Veros's three time levels change places at each half-day step, and
# the states that the cold start subtracts must have them in the same places.
: "${SPIN_UP:=360}" "${DAYS:=30}" "${MEMBERS:=3}"

if [ ! -e start.h5 ]; then
    python forecast.py rest earlier_0.h5 $((SPIN_UP * 86400))
    for n in $(seq "$MEMBERS"); do
        python forecast.py "earlier_$((n - 1)).h5" "earlier_$n.h5" $((DAYS * 86400))
    done
    mv "earlier_$MEMBERS.h5" start.h5
fi

xbred breed --start start.h5 --cycles "${2:-10}" --every "${DAYS}d" --from earlier_*.h5 \
    --run "python forecast.py {input} {output} {seconds}" --members "$MEMBERS" --seed 0 \
    --group core --grid grid.nc --mask temp=maskT \
    --all-fields --measure temp --norm rms --delta 0.01 --out bred
