/* A guest that does what its hypervisor, puppeteer.c, tells it to. */
#include "puppet.h"
#include "pef.h"

int guest_main(UNUSED u64 fdt, UNUSED u64 base, UNUSED u64 first_sp)
{
    for (u64 result = is_secure();;) {
        struct call next = hcall_results(H_NEXT_ORDER, result);
        u64 order = next.r[1], first = next.r[2], second = next.r[3];
        if (order == LOAD) {
            result = *at(first);
        } else if (order == STORE) {
            result = *at(first) = second;
        } else if (order == WAIT_FOR_INTERRUPT) {
            install_handler(first);
            asm volatile("mtmsrd %0,1" : : "r"(MSR_EE));
            while (!(result = mfspr(SPRG1)))
                continue;
        } else {
            result = ucall(order, first, second);
        }
    }
}
