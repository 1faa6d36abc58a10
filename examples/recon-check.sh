#!/bin/sh
# Usage: recon-check.sh PEER TABLE TOLERANCE
#
# Compares a local table with the peer's, and exits as cmp does: 0 if they are equal, 1 if they
# differ, 2 if the comparison failed. PGHOST, PGDATABASE and the like name the local server.

if [ $# -ne 3 ]; then
    echo "usage: $0 PEER TABLE TOLERANCE" >&2
    exit 2
fi

# The arguments go in as psql variables, so that they stay values whatever they hold.
differences=$(
    psql -XAtq -v ON_ERROR_STOP=1 -v peer="$1" -v rel="$2" -v tolerance="$3" <<'SQL'
SELECT count(*) FROM recon.diff(:'peer', :'rel', :'tolerance');
SQL
) || exit 2

[ "$differences" -eq 0 ] && exit 0
echo "$2: $differences rows differ"
exit 1
