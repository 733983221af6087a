#!/busybox sh
# With `interactive` on the kernel's command line, this also uses the timer, the clock and input.
/busybox mkdir -p /proc
/busybox mount -t proc proc /proc
# The kernel's messages would cut into lines.
/busybox dmesg -n 1
/busybox sh /workload /busybox | /busybox sed 's/^/result: /'
if [ "$1" = interactive ]; then
    /busybox sleep 0.1
    echo "time: $(/busybox date +%s)"
    echo "say something"
    read -r line
    echo "heard: $line"
    /busybox cat /proc/interrupts
fi
# This waits until all output has left.
/busybox stty sane
/busybox reboot -f
