/* Counts in private pages and a shared one, and says what became of the shared one. */
#include "pef.h"

enum { PRIVATE = 0x100000, PAGES = 4, SHARED = 0x200000 };

int guest_main(u64 fdt, u64 base, UNUSED u64 first_sp)
{
    become_secure(fdt, base);
    if (ucall(UV_SHARE_PAGE, SHARED >> PAGE_ORDER, 1) != U_SUCCESS)
        print("not shared\n");
    for (u64 round = 0; round < 3; round++) {
        for (u64 page = 0; page < PAGES; page++)
            expect((*at(PRIVATE + page * PAGE_SIZE))++, round);
        *at(SHARED) = round;
        print(".");
        if (*at(SHARED) != round)
            print("!");
    }
    return 0;
}
