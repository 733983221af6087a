/* The smallest secure VM. With the command line `echo`, it also repeats a line of its input. */
#include "pef.h"

int guest_main(u64 fdt, u64 base, UNUSED u64 first_sp)
{
    become_secure(fdt, base);
    print("hello from secure mode\n");
    if (!same_text(find_property(fdt, "bootargs"), "echo"))
        return 0;
    for (;;) {
        struct call got = hcall_results(H_GET_TERM_CHAR, 0);
        hcall(H_PUT_TERM_CHAR, 0, got.r[1], got.r[2], got.r[3]);
        for (u64 i = 0; i < got.r[1]; i++)
            if ((char)(got.r[2 + i / 8] >> (56 - 8 * (i % 8))) == '\n')
                return 0;
    }
}
