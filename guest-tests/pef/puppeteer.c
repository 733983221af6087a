/* A hypervisor that gets every status of its own ultracalls. Its guest is puppet.c. */
#include "hypervisor.h"
#include "puppet.h"

enum { PRIVATE = 0x100000, SHARED = 0x200000, SPARE_FRAME = 0x800000, NO_VM = 7 };

static u64 memory, size;

static u64 give_order(u64 order, u64 first, u64 second)
{
    guest.gpr[4] = order, guest.gpr[5] = first, guest.gpr[6] = second;
    return answer(H_SUCCESS);
}

static long move(u64 call, u64 gpa, u64 flags)
{
    return ucall(call, LPID, memory + gpa, gpa, flags, PAGE_ORDER);
}

/* Serves the ultravisor until this hypercall comes. */
static void serve_until(u64 hypercall)
{
    while (guest.gpr[3] != hypercall) {
        if (guest.gpr[3] == H_SVM_INIT_START)
            expect(ucall(UV_REGISTER_MEM_SLOT, LPID, 0, size, 0, 0), U_SUCCESS);
        else if (guest.gpr[3] == H_SVM_PAGE_IN)
            expect(move(UV_PAGE_IN, guest.gpr[4], 0), U_SUCCESS);
        else
            expect(guest.gpr[3], H_SVM_INIT_DONE);
        expect(answer(H_SUCCESS), HYPERCALL);
    }
}

static long result(void)
{
    serve_until(H_NEXT_ORDER);
    return guest.gpr[4];
}

static long have_done(u64 order, u64 first, u64 second)
{
    expect(give_order(order, first, second), HYPERCALL);
    return result();
}

static void before_there_is_a_guest(u64 dw0)
{
    expect(ucall(UV_WRITE_PATE, 4096, dw0, RADIX), U_PARAMETER);
    expect(ucall(UV_WRITE_PATE, LPID, dw0 | SECURE_ADDRESS, RADIX), U_P2);
    expect(ucall(UV_WRITE_PATE, LPID, dw0 & ~RADIX, RADIX), U_P2);
    expect(ucall(UV_WRITE_PATE, LPID, dw0, RADIX | SECURE_ADDRESS), U_P3);
    expect(ucall(UV_WRITE_PATE, LPID, dw0, RADIX), U_SUCCESS);
    expect(ucall(UV_SVM_TERMINATE, NO_VM), U_PARAMETER);
    expect(ucall(UV_SVM_TERMINATE, LPID), U_INVALID);
    expect(ucall(UV_ESM, PRIVATE, SHARED), U_INVALID);
    expect(ucall(UV_RETURN), U_PARAMETER);
}

static void enter_secure_mode(u64 fdt, u64 base, u64 dw0)
{
    expect(give_order(UV_ESM, base, fdt), HYPERCALL);
    serve_until(H_SVM_INIT_DONE);
    expect(ucall(UV_WRITE_PATE, LPID, dw0, RADIX), U_BUSY);
    expect(move(UV_PAGE_IN, base, 0), U_BUSY);
    expect(move(UV_PAGE_OUT, base, 0), U_BUSY);
    expect(result(), true);
    expect(ucall(UV_WRITE_PATE, LPID, dw0, RADIX), U_PERMISSION);
}

static void slots(void)
{
    u64 start = size + PAGE_SIZE;
    expect(ucall(UV_REGISTER_MEM_SLOT, NO_VM, start, PAGE_SIZE, 0, 1), U_PARAMETER);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, start + 1, PAGE_SIZE, 0, 1), U_P2);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, PRIVATE, PAGE_SIZE, 0, 1), U_P2);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, start, 0, 0, 1), U_P3);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, start, -PAGE_SIZE, 0, 1), U_P3);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, start, PAGE_SIZE, 1, 1), U_P4);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, start, PAGE_SIZE, 0, 512), U_P5);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, start, PAGE_SIZE, 0, 0), U_P5);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, start, PAGE_SIZE, 0, 511), U_SUCCESS);
    expect(ucall(UV_REGISTER_MEM_SLOT, LPID, size, 2 * PAGE_SIZE, 0, 1), U_P3);
    expect(have_done(LOAD, start, 0), 0);
    expect(ucall(UV_UNREGISTER_MEM_SLOT, NO_VM, 511), U_PARAMETER);
    expect(ucall(UV_UNREGISTER_MEM_SLOT, LPID, 1), U_P2);
    expect(ucall(UV_UNREGISTER_MEM_SLOT, LPID, 511), U_SUCCESS);
}

static void paging(void)
{
    u64 ra = memory + PRIVATE;
    for (u64 call = UV_PAGE_IN; call <= UV_PAGE_OUT; call += 4) {
        expect(ucall(call, NO_VM, ra, PRIVATE, 0, PAGE_ORDER), U_PARAMETER);
        expect(ucall(call, LPID, SECURE_ADDRESS, PRIVATE, 0, PAGE_ORDER), U_P2);
        expect(ucall(call, LPID, ra + 8, PRIVATE, 0, PAGE_ORDER), U_P2);
        expect(ucall(call, LPID, ra, size, 0, PAGE_ORDER), U_P3);
        expect(ucall(call, LPID, ra, PRIVATE, 8, PAGE_ORDER), U_P4);
        expect(ucall(call, LPID, ra, PRIVATE, 0, 12), U_P5);
    }
    expect(move(UV_PAGE_IN, PRIVATE, CACHE_ENABLED | CACHE_INHIBITED), U_P4);

    have_done(STORE, PRIVATE, 42);
    expect(move(UV_PAGE_OUT, PRIVATE, UV_SNAPSHOT), U_SUCCESS);
    expect(*at(ra) == 42 || *at(ra) == 0, false);
    expect(move(UV_PAGE_IN, PRIVATE, 0), U_P2);
    give_order(LOAD, PRIVATE, 0);
    expect(guest.gpr[3], H_NEXT_ORDER);

    expect(move(UV_PAGE_OUT, PRIVATE, 0), U_SUCCESS);
    expect(move(UV_PAGE_OUT, PRIVATE, 0), U_P3);
    *at(ra) ^= 1;
    expect(move(UV_PAGE_IN, PRIVATE, 0), U_P3);
    *at(ra) ^= 1;
    expect(have_done(LOAD, PRIVATE, 0), 42);

    expect(move(UV_PAGE_OUT, PRIVATE, 0), U_SUCCESS);
    expect(move(UV_PAGE_IN, PRIVATE, WRITE_PROTECTION), U_SUCCESS);
    expect(have_done(LOAD, PRIVATE, 0), 42);
    expect(give_order(STORE, PRIVATE, 43), DATA_FAULT);
    expect(move(UV_PAGE_IN, PRIVATE, CACHE_ENABLED), U_SUCCESS);
    expect(uv_return(0), HYPERCALL);
    expect(have_done(LOAD, PRIVATE, 0), 43);
}

static void sharing(void)
{
    expect(ucall(UV_PAGE_INVAL, NO_VM, SHARED, PAGE_ORDER), U_PARAMETER);
    expect(ucall(UV_PAGE_INVAL, LPID, size, PAGE_ORDER), U_P2);
    expect(ucall(UV_PAGE_INVAL, LPID, PRIVATE, PAGE_ORDER), U_P2);
    expect(ucall(UV_PAGE_INVAL, LPID, SHARED, 12), U_P3);

    *at(memory + SHARED) = 1;
    give_order(UV_SHARE_PAGE, SHARED >> PAGE_ORDER, 1);
    expect(guest.gpr[5], H_PAGE_IN_SHARED);
    expect(ucall(UV_PAGE_INVAL, LPID, SHARED, PAGE_ORDER), U_BUSY);
    expect(move(UV_PAGE_OUT, SHARED, 0), U_BUSY);
    expect(result(), U_SUCCESS);
    expect(*at(memory + SHARED), 0);
    have_done(STORE, SHARED, 2);
    expect(move(UV_PAGE_OUT, SHARED, 0), U_SUCCESS);
    expect(*at(memory + SHARED), 2);

    expect(ucall(UV_PAGE_INVAL, LPID, SHARED, PAGE_ORDER), U_SUCCESS);
    *at(SPARE_FRAME + 8) = 3;
    expect(give_order(LOAD, SHARED + 8, 0), DATA_FAULT);
    expect(mfspr(HDAR), SHARED);
    expect(ucall(UV_PAGE_IN, LPID, SPARE_FRAME, SHARED, 0, PAGE_ORDER), U_SUCCESS);
    expect(uv_return(0), HYPERCALL);
    expect(result(), 3);

    expect(have_done(UV_UNSHARE_PAGE, SHARED >> PAGE_ORDER, 1), U_SUCCESS);
    have_done(STORE, SHARED + 8, 4);
    expect(*at(SPARE_FRAME + 8), 3);
}

static void interrupts(void)
{
    mtspr(HDEC, 5000);
    expect(give_order(WAIT_FOR_INTERRUPT, 0x500, 0), HV_DECREMENTER);
    mtspr(HDEC, INT32_MAX);
    for (int n = 0; n < 31; n++)
        expect(guest.gpr[n], 0);
    expect(guest.lr | guest.ctr | guest.cr | guest.xer, 0);
    guest.gpr[31] ^= 1;
    expect(uv_return(0), 0);
    expect(guest.gpr[3], U_PARAMETER);
    guest.gpr[31] ^= 1;
    mtspr(HSRR0, 0x500);
    expect(uv_return(0), HYPERCALL);
    expect(result(), 1);
}

int hypervisor_main(u64 guest_memory, u64 guest_size, u64 entry, u64 fdt, u64 base, u64 dw0)
{
    memory = guest_memory, size = guest_size;
    before_there_is_a_guest(dw0);
    expect(start_guest(entry, fdt, base), HYPERCALL);
    enter_secure_mode(fdt, base, dw0);
    slots();
    paging();
    sharing();
    interrupts();

    /* hrfid cannot set MSR[S]: this starts the normal VM that the image was. */
    guest.gpr[3] = fdt, guest.gpr[4] = base;
    expect(run_normal_vm(entry, MSR_KERNEL | MSR_S), HYPERCALL);
    expect(result(), false);
    expect(have_done(UV_ESM, base, fdt), U_RETRY);

    expect(ucall(UV_SVM_TERMINATE, LPID), U_SUCCESS);
    expect(move(UV_PAGE_OUT, PRIVATE, 0), U_PARAMETER);
    expect(have_done(UV_ESM, base, fdt), true);
    expect(have_done(LOAD, PRIVATE, 0), 0);
    print("done\n");
    return 0;
}
