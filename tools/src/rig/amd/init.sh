for device in $vfio_devices; do
    echo vfio-pci > "/sys/bus/pci/devices/$device/driver_override"
    echo "$device" > /sys/bus/pci/drivers/vfio-pci/bind
done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
# An overlay makes /tmp writable and hides nothing that the host keeps there.
mount -t tmpfs tmpfs /scratch
mkdir -m 1777 /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/host/tmp,upperdir=/scratch/upper,workdir=/scratch/work overlay /host/tmp

# Prints the device of a virtio port. Ports get their names a moment after the driver has loaded.
port() {
    until name_file=$(grep -lx "$1" /sys/class/virtio-ports/*/name); do sleep 0.05; done
    echo "/dev/$(basename "${name_file%/name}")"
}
exec 3> "$(port control)" 4> "$(port stdout)" 5> "$(port stderr)"
