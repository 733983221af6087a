
# The end of each rig's init.sh. It has opened descriptor 3 for control, 4 and 5 for the command's
# output, and has the command's root directory in /host.
mkdir /dev/pts /dev/shm
mount -t devpts devpts /dev/pts
mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
mount -o rbind /dev /host/dev
mount -o rbind /sys /host/sys
ip link set lo up

# Copies a pipe to descriptor $2 and counts the bytes, so that the host knows when it has them all.
relay() {
    mkfifo "/$1" "/$1.copy"
    wc -c < "/$1.copy" > "/$1.count" &
    tee "/$1.copy" < "/$1" >&"$2" &
}
relay stdout 4
relay stderr 5

echo "rig: started" >&3
status=0
# The end of the PID namespace kills what the command left behind, and so closes the pipes. The
# command is not the namespace's first process, which would be immune to signals.
unshare --pid --fork sh -c '
    mount -t proc proc /host/proc
    (exec chroot /host "$@" < /dev/null > /stdout 2> /stderr)
    exit $?' sh "$@" 3>&- 4>&- 5>&- || status=$?
wait
echo "rig: exited $status $(cat /stdout.count) $(cat /stderr.count)" >&3
# The host ends the emulator.
while :; do sleep 60; done
