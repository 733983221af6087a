#!/busybox sh
# Process 1 of the rig. Its own output goes to the kernel's console, which is shown only if the rig
# fails. Any error ends it, so the kernel panics and QEMU exits.
set -eu
/busybox mkdir -p /bin /dev /proc /sys /host /scratch
/busybox mount -t proc proc /proc
/busybox --install -s /bin
export PATH=/bin
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
. /job

for module in /modules/*; do
    case $module in
        *-kvm_amd.ko) insmod "$module" "npt=$npt" ;;
        *) insmod "$module" ;;
    esac
done
[ -c /dev/kvm ] || { echo "kvm_amd made no /dev/kvm"; exit 1; }
for device in $vfio_devices; do
    echo vfio-pci > "/sys/bus/pci/devices/$device/driver_override"
    echo "$device" > /sys/bus/pci/drivers/vfio-pci/bind
done
ip link set lo up

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
# An overlay makes /tmp writable and hides nothing that the host keeps there.
mount -t tmpfs tmpfs /scratch
mkdir -m 1777 /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/host/tmp,upperdir=/scratch/upper,workdir=/scratch/work overlay /host/tmp
mkdir /dev/pts /dev/shm
mount -t devpts devpts /dev/pts
mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
mount -o rbind /dev /host/dev
mount -o rbind /sys /host/sys

# Prints the device of a virtio port. Ports get their names a moment after the driver has loaded.
port() {
    until name_file=$(grep -lx "$1" /sys/class/virtio-ports/*/name); do sleep 0.05; done
    echo "/dev/$(basename "${name_file%/name}")"
}
exec 3> "$(port control)" 4> "$(port stdout)" 5> "$(port stderr)"

# Copies a pipe to descriptor $2 and counts the bytes, so that the host knows when it has them all.
relay() {
    mkfifo "/$1" "/$1.copy"
    wc -c < "/$1.copy" > "/$1.count" &
    tee "/$1.copy" < "/$1" >&"$2" &
}
relay stdout 4
relay stderr 5

echo started >&3
status=0
# The end of the PID namespace kills what the command left behind, and so closes the pipes. The
# command is not the namespace's first process, which would be immune to signals.
unshare --pid --fork sh -c '
    mount -t proc proc /host/proc
    (exec chroot /host "$@" < /dev/null > /stdout 2> /stderr)
    exit $?' sh "$@" 3>&- 4>&- 5>&- || status=$?
wait
echo "exited $status $(cat /stdout.count) $(cat /stderr.count)" >&3
# The host ends QEMU.
while :; do sleep 60; done
