mkdir -p /host/bin /host/usr/bin /host/dev /host/proc /host/sys /host/tmp
chmod 1777 /host/tmp
cp /busybox /host/bin/busybox
chroot /host /bin/busybox --install -s /bin
[ -e /host/usr/bin/env ] || ln -s /bin/busybox /host/usr/bin/env

# Only two serial ports have an interrupt to themselves, so the kernel's polled console carries control.
exec < /dev/null > /dev/kmsg 2>&1 3>&1 4> /dev/ttyS0 5> /dev/ttyS1
for port in 4 5; do stty 115200 raw clocal <&$port; done
