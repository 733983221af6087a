# Builds guests and hypervisors for `hedrun pef`. Needs Debian's gcc-powerpc64le-linux-gnu.
#
#     make OUT=/tmp/pef /tmp/pef/lifecycle.elf /tmp/pef/hostile.hv.elf

SOURCES ?= .
VPATH = $(SOURCES)
OUT ?= out
CC = powerpc64le-linux-gnu-gcc
TUNING ?= -O2
CFLAGS = $(TUNING) -g -Wall -Wextra -Werror -ffreestanding -fno-stack-protector -fno-pie \
	-fno-asynchronous-unwind-tables -msoft-float -mno-altivec -mno-vsx
LDFLAGS = -nostdlib -static -no-pie -T $(SOURCES)/image.ld -Wl,--build-id=none,--no-warn-rwx-segments

SHARED = $(wildcard $(SOURCES)/*.h) image.ld Makefile
GUESTS = hello lifecycle paging puppet secret statuses unsupported workload
HYPERVISORS = hostile puppeteer

all: $(GUESTS:%=$(OUT)/%.elf) $(HYPERVISORS:%=$(OUT)/%.hv.elf)

$(OUT)/%.hv.elf: hypervisor_start.S %.c runtime.c $(SHARED)
	@mkdir -p $(OUT)
	$(CC) $(CFLAGS) $(LDFLAGS) -Wl,--defsym=BASE=0 -o $@ $(filter %.S %.c,$^) -lgcc

$(OUT)/%.elf: start.S %.c runtime.c $(SHARED)
	@mkdir -p $(OUT)
	$(CC) $(CFLAGS) $(LDFLAGS) -Wl,--defsym=BASE=0x400000 -o $@ $(filter %.S %.c,$^) -lgcc
