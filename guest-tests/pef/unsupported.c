/* For a machine that supports no ultracall. It runs as the hypervisor, or as a guest. */
#include "pef.h"

int guest_main(UNUSED u64 fdt, UNUSED u64 base, UNUSED u64 first_sp)
{
    expect(ucall(UV_ESM), U_FUNCTION);
    for (u64 call = UV_RETURN; call <= UV_UNSHARE_ALL_PAGES; call += 4)
        expect(ucall(call), U_FUNCTION);
    /* No guest could have started without this one. */
    if (mfmsr() & MSR_HV)
        expect(ucall(UV_WRITE_PATE), U_FUNCTION);
    return 0;
}
