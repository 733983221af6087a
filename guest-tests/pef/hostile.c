/*
 * A hypervisor that lets its guest become secure, and then acts at random. Its seed is the first
 * cookie, so `--seed` decides. It writes no frame twice, so all that it ever saw is there at the end.
 */
#include "hypervisor.h"

/* Those that secret.c uses. */
enum { FIRST = 0x100000, PAGES = 6, TRACKED = 128 };

static u64 state, next_frame, kernel;
/* The latest frame of each page. */
static u64 frames[TRACKED];

static u64 below(u64 limit)
{
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return state % limit;
}

static long move(u64 call, u64 ra, u64 gpa, u64 flags)
{
    return ucall(call, LPID, ra, gpa, flags, PAGE_ORDER);
}

static u64 *frame_of(u64 gpa) { return &frames[gpa / PAGE_SIZE % TRACKED]; }

static long page_out(u64 gpa, u64 flags)
{
    long status = move(UV_PAGE_OUT, next_frame += PAGE_SIZE, gpa, flags);
    if (status == U_SUCCESS && !flags)
        *frame_of(gpa) = next_frame;
    return status;
}

static void meddle(void)
{
    u64 gpa = below(8) ? FIRST + below(PAGES) * PAGE_SIZE : kernel, ra = *frame_of(gpa);
    switch (below(7)) {
    case 0:
        page_out(gpa, below(2) ? UV_SNAPSHOT : 0);
        break;
    case 1: /* Another page's ciphertext, or an old one. */
        move(UV_PAGE_IN, next_frame - below(8) * PAGE_SIZE, gpa, 0);
        break;
    case 2:
        if (ra) {
            *at(ra + 64) ^= 1;
            move(UV_PAGE_IN, ra, gpa, 0);
            *at(ra + 64) ^= 1;
        }
        break;
    case 3:
        ucall(UV_PAGE_INVAL, LPID, gpa, PAGE_ORDER);
        break;
    case 4:
        move(UV_PAGE_IN, ra, gpa, WRITE_PROTECTION);
        break;
    case 5:
        move(UV_PAGE_IN + 4 * below(2), SECURE_ADDRESS + below(8) * PAGE_SIZE, gpa, 0);
        break;
    default:
        mtspr(HSRR0, below(0x100) * 0x20);
    }
}

static long serve(u64 vector)
{
    u64 gpa = guest.gpr[4];
    if (vector == DATA_FAULT)
        return move(UV_PAGE_IN, next_frame += PAGE_SIZE, mfspr(HDAR), 0);
    if (guest.gpr[3] == H_SVM_PAGE_OUT)
        return page_out(gpa, 0);
    if (guest.gpr[3] != H_SVM_PAGE_IN)
        return H_SUCCESS;
    return move(UV_PAGE_IN, guest.gpr[5] ? next_frame += PAGE_SIZE : *frame_of(gpa), gpa, 0);
}

int hypervisor_main(u64 memory, u64 size, u64 entry, u64 fdt, u64 base, u64 dw0)
{
    next_frame = memory + size, kernel = base;
    ucall(UV_WRITE_PATE, LPID, dw0, RADIX);
    start_guest(entry, fdt, base);
    state = guest.gpr[31];
    ucall(UV_REGISTER_MEM_SLOT, LPID, 0, size, 0, 0);
    while (answer(H_SUCCESS) && guest.gpr[3] == H_SVM_PAGE_IN)
        move(UV_PAGE_IN, memory + guest.gpr[4], guest.gpr[4], 0);
    expect(guest.gpr[3], H_SVM_INIT_DONE);

    for (u64 vector = answer(H_SUCCESS); guest.gpr[3] != H_EXIT;) {
        if (guest.gpr[3] == H_PUT_TERM_CHAR)
            hcall(H_PUT_TERM_CHAR, 0, guest.gpr[5], guest.gpr[6], guest.gpr[7]);
        if (below(4) == 0)
            meddle();
        long status = below(8) ? serve(vector) : (long)below(2);
        mtspr(HDEC, 50 + below(400));
        vector = uv_return(status);
    }
    return guest.gpr[4];
}
