#!/bin/sh
# Run MOM6 from a restart: forecast.sh {input} {output} {seconds}
# Keep it beside MOM6, input.nml, MOM_input, MOM_override, diag_table and the folder INPUT.
set -eu
here=$(dirname "$0")
cp "$here"/MOM_* "$here"/*_table .
ln -s "$here/INPUT" INPUT
# With no ocean_solo.res here, MOM6 takes the restart's Time, in the calendar of input.nml.
mkdir START RESTART
ln -s "$1" START/MOM.res.nc
files="input_filename='r' restart_input_dir='START/' restart_output_dir='RESTART/' output_directory='./'"
length="months=0 days=0 hours=0 minutes=0 seconds=$3"
# The last value in a namelist wins, so these go before the slash that closes their group.
awk -v files="$files" -v span="$length" '{ sub(/[ \t]*(!.*)?$/, "") } $1 ~ /^&/ { group = tolower($1) }
    group == "&mom_input_nml" { sub(/\/$/, " " files " /") }
    group == "&ocean_solo_nml" { added += sub(/\/$/, " " span " /") }
    { print } END { if (!added) print "&ocean_solo_nml " span " /" }' "$here/input.nml" > input.nml
"$here/MOM6"  # On several cores: mpirun "$here/MOM6"
mv RESTART/MOM.res.nc "$2"
