#!/busybox sh
# The start of each rig's init.sh, which is process 1. Its own output goes to the kernel's console,
# which is shown only if the rig fails. Any error ends it, so the kernel panics and the emulator exits.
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
        *-kvm_*.ko) insmod "$module" "$kvm_parameter" ;;
        *) insmod "$module" ;;
    esac
done
[ -c /dev/kvm ] || { echo "the modules made no /dev/kvm"; exit 1; }

