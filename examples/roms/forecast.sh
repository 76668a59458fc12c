#!/bin/sh
# Run ROMS from a restart: forecast.sh {input} {output} {seconds}
# Keep it beside romsS and roms.in, whose input files have absolute paths or lie in Data/.
# With PERFECT_RESTART, a restart is exact only after an even number of time steps.
set -eu
here=$(dirname "$0")
ln -s "$here/Data" Data
cp "$1" start.nc
setting() { sed -n "s/^ *$1 *==* *\([^ !]*\).*/\1/p" "$here/roms.in" | tr dD ee; }
now=$(ncdump -v ocean_time start.nc | sed '1,/^data:/d' | grep -Eo '[-0-9][-+.e0-9]*' | sort -g | tail -1)
steps=$(awk "BEGIN { printf \"%.0f\", $3 / $(setting DT) }")
# ROMS writes a restart when NRST divides the step's number, which counts from DSTART.
last=$(awk "BEGIN { printf \"%.0f\", ($now + $3 - 86400 * $(setting DSTART)) / $(setting DT) }")
sed -e "s/^ *NTIMES *=.*/NTIMES == $steps/" -e "s/^ *NRST *=.*/NRST == $last/" \
    -e "s/^ *ININAME *=.*/ININAME == start.nc/" -e "s/^ *NRREC *=.*/NRREC == -1/" \
    -e "s/^ *RSTNAME *=.*/RSTNAME == end.nc/" -e "s/^ *LDEFOUT *=.*/LDEFOUT == T/" \
    "$here/roms.in" > roms.in
"$here/romsS" < roms.in  # With MPI: mpirun "$here/romsM" roms.in
mv end.nc "$2"
