#!/bin/bash
# Keep this beside wrf.exe and namelist.input. Use: forecast.sh {input} {output} {start} {seconds}
set -euC  # -C spares your namelist.input if this is started in its folder.
here=$(dirname "$0")
# Link the tables and the forcing, but no file that WRF would write through its link.
for file in "$here"/{*.{TBL,tbl,BIN,bin,txt},*{_DATA,.dat,.asc,.formatted}*,CAMtr*,co2_trans,tr??t??} \
    "$here"/wrf{bdy,lowinp,fdda,sfdda}_d01*; do [ ! -e "$file" ] || ln -s "$file" .; done
ln -s "$1" restart_in
IFS=-T: read -r year month day hour minute second <<<"$3"
# A namelist's last value wins, so these go just before the slash that ends &time_control.
settings="start_year=$year, start_month=$month, start_day=$day, start_hour=$hour, \
start_minute=$minute, start_second=$second, run_days=0, run_hours=0, run_minutes=0, run_seconds=$4, \
restart=T, rst_inname='restart_in', rst_outname='restart_out', override_restart_timers=T, \
restart_interval=0, restart_interval_d=0, restart_interval_h=0, restart_interval_m=0, \
restart_interval_s=$4, write_restart_at_0h=F, io_form_history=0,"
sed "/^ *&time_control/I,/^\s*\//s|^\s*/|$settings /|" "$here/namelist.input" >namelist.input
"$here/wrf.exe" 2>&1 | tee wrf.log  # WRF may fail with status 0, so its own word counts.
grep -qs "SUCCESS COMPLETE WRF" wrf.log rsl.error.0000 || { tail rsl.error.0000 2>&-; exit 1; }
mv restart_out "$2"
