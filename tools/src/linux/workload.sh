# Processes, pipes, integer code and floating point. $1 is busybox.
set -e -o pipefail
count=0
for _ in $("$1" seq 20); do "$1" true && count=$((count + 1)); done
echo "$count processes"
"$1" sha256sum <"$1"
"$1" head -c 500000 "$1" | "$1" gzip | "$1" gunzip | "$1" md5sum
"$1" awk 'BEGIN { for (i = 1; i < 2000; i++) sum += 1 / i; printf "%.12f\n", sum }'
