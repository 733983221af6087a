/* What programs for `hedrun pef --hypervisor` share. */
#pragma once

#include "pef.h"

enum { LPID = 1 };
enum { HV_DECREMENTER = 0x980, HYPERCALL = 0xc00, DATA_FAULT = 0xe00 };
#define RADIX (1ul << 63)

/* What the guest ran with, or what the ultravisor passed instead. */
extern struct guest_registers {
    u64 gpr[32], lr, ctr, cr, xer;
} guest;

/* Each returns the vector through which the hypervisor is entered next, or 0 if `sc 2` failed. */
u64 enter_with_hrfid(void);
u64 enter_with_ultracall(void);

static inline u64 run_normal_vm(u64 pc, u64 msr)
{
    mtspr(HSRR0, pc);
    mtspr(HSRR1, msr);
    return enter_with_hrfid();
}

static inline u64 start_guest(u64 entry, u64 fdt, u64 base)
{
    mtspr(LPIDR, LPID);
    guest = (struct guest_registers){.gpr = {[3] = fdt, [4] = base}};
    return run_normal_vm(entry, MSR_KERNEL);
}

/* r31 and HSRR0 must still hold the ultravisor's cookie, unless HSRR0 names a vector to inject. */
static inline u64 uv_return(long status)
{
    guest.gpr[0] = status;
    guest.gpr[2] = mfspr(SRR1);
    guest.gpr[3] = UV_RETURN;
    return enter_with_ultracall();
}

/* Ends a hypercall. */
static inline u64 answer(long status)
{
    if (mfspr(SRR1) & MSR_S)
        return uv_return(status);
    guest.gpr[3] = status;
    return run_normal_vm(mfspr(SRR0), mfspr(SRR1));
}

/* `memory` is the real address of the guest's address 0. The result is the exit status. */
int hypervisor_main(u64 memory, u64 size, u64 entry, u64 fdt, u64 base, u64 dw0);
