/* Keeps a sealed secret in memory and registers. With the command line `leak`, it gives it away. */
#include "pef.h"

enum { FIRST = 0x100000, PAGES = 6, ROUNDS = 24 };

/* The hypervisor runs meanwhile, for the hypercall and whenever its decrementer expires. */
static void hold_in_registers(u64 secret)
{
    mtspr(SPRG2, secret);
    asm volatile(".irp n,0,5,6,7,8,9,10,11,12,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28\n"
                 "mr \\n,%0\n.endr\n"
                 "mtlr %0; mtctr %0; mtsrr0 %0; mtdar %0; li 3,%1; li 4,0; sc 1\n"
                 ".rept 200\nnop\n.endr"
                 : : "r"(secret), "i"(H_EOI)
                 : "r0", "r3", "r4", "r5", "r6", "r7", "r8", "r9", "r10", "r11", "r12", "r14",
                   "r15", "r16", "r17", "r18", "r19", "r20", "r21", "r22", "r23", "r24", "r25",
                   "r26", "r27", "r28", "lr", "ctr", "memory");
}

int guest_main(u64 fdt, u64 base, UNUSED u64 first_sp)
{
    become_secure(fdt, base);
    u64 secret = ucall_results(UV_ESMB_GET_FILE, 0, 0x6b6579ul << 40 /* "key" */).r[1];
    bool holds_secret[PAGES] = {0}, is_shared[PAGES] = {0};

    for (int round = 0; round < ROUNDS; round++) {
        u64 choice = hcall_results(H_RANDOM).r[1], page = choice % PAGES;
        u64 gpa = FIRST + page * PAGE_SIZE, call = is_shared[page] ? UV_UNSHARE_PAGE : UV_SHARE_PAGE;
        if (is_shared[page]) {
            *at(gpa) = round;
        } else {
            expect(*at(gpa), holds_secret[page] ? secret : 0);
            *at(gpa) = secret;
            holds_secret[page] = true;
        }
        if (choice >> 62 == 0 && ucall(call, gpa >> PAGE_ORDER, 1) == U_SUCCESS) {
            is_shared[page] = !is_shared[page];
            holds_secret[page] = false;
        }
        hold_in_registers(secret);
    }

    if (same_text(find_property(fdt, "bootargs"), "leak")) {
        while (ucall(UV_SHARE_PAGE, FIRST >> PAGE_ORDER, 1) != U_SUCCESS)
            continue;
        *at(FIRST) = secret;
        hcall(H_EOI, secret);
    }
    return 0;
}
