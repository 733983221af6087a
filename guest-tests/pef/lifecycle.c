/* The whole life of a secure VM under the built-in hypervisor. */
#include "pef.h"

enum { PRIVATE = 0x100000, SHARED = 0x200000, FRESH = 0x300000, PLUGGED_SIZE = 2 << 20 };

static u64 unmeasured;

static void check_entry(u64 fdt)
{
    expect(unmeasured, 0);
    expect(*at(PRIVATE), 0);
    expect(find_property(fdt, "linux,esm-blob-start"), NULL);
    expect(same_text(find_property(fdt, "bootargs"), "life"), true);
    const u64 *initrd = find_property(fdt, "linux,initrd-start");
    expect(same_text((const char *)__builtin_bswap64(*initrd), "an initrd"), true);

    struct call file = ucall_results(UV_ESMB_GET_FILE, 0, 0x6b6579ul << 40 /* "key" */);
    expect(file.r[0], 2);
    expect(file.r[1], 0x3432ul << 48 /* "42" */);
    expect(hcall_results(H_RANDOM).r[1] == hcall_results(H_RANDOM).r[1], false);
    print("entered\n");
}

static void share_and_unshare(void)
{
    u64 gfn = SHARED >> PAGE_ORDER;
    *at(SHARED) = 1;
    expect(ucall(UV_SHARE_PAGE, gfn, 3), U_SUCCESS);
    expect(*at(SHARED), 0);
    *at(SHARED) = 2;
    expect(ucall(UV_SHARE_PAGE, gfn, 1), U_SUCCESS);
    expect(*at(SHARED), 0);

    *at(SHARED) = *at(SHARED + PAGE_SIZE) = 3;
    expect(ucall(UV_UNSHARE_PAGE, gfn, 1), U_SUCCESS);
    expect(*at(SHARED), 0);
    expect(*at(SHARED + PAGE_SIZE), 3);
    *at(SHARED) = 4;
    expect(ucall(UV_UNSHARE_ALL_PAGES), U_SUCCESS);
    expect(*at(SHARED), 4);
    expect(*at(SHARED + PAGE_SIZE), 0);
    expect(ucall(UV_UNSHARE_PAGE, gfn, 1), U_SUCCESS);
    expect(*at(SHARED), 0);
    print("shared and unshared\n");
}

static void page_out_and_in(void)
{
    *at(PRIVATE) = 5;
    expect(hcall(H_SVM_PAGE_OUT, PRIVATE, 0, PAGE_ORDER), H_SUCCESS);
    expect(*at(PRIVATE), 5);
    /* More pages than the test gives the machine. */
    for (u64 page = 0; page < 12; page++)
        *at(FRESH + page * PAGE_SIZE) = page + 1;
    for (u64 page = 0; page < 12; page++)
        expect(*at(FRESH + page * PAGE_SIZE), page + 1);
    print("paged out and in\n");
}

static void hot_plug(void)
{
    for (int round = 0; round < 2; round++) {
        struct call plugged = hcall_results(H_PLUG_MEMORY, PLUGGED_SIZE);
        u64 gpa = plugged.r[1], gfn = gpa >> PAGE_ORDER;
        expect(plugged.r[0], H_SUCCESS);
        /* Accepts that what was here before is gone. */
        expect(ucall(UV_UNSHARE_PAGE, gfn, PLUGGED_SIZE / PAGE_SIZE), U_SUCCESS);
        expect(*at(gpa), 0);
        *at(gpa) = 6;
        expect(*at(gpa), 6);
        expect(hcall(H_UNPLUG_MEMORY, gpa), H_SUCCESS);
        expect(ucall(UV_SHARE_PAGE, gfn, 1), U_PARAMETER);
    }
    print("plugged and unplugged\n");
}

static void sleep(void)
{
    install_handler(0x900);
    u64 before = mfspr(TB);
    mtspr(DEC, 1 << 30);
    expect(hcall(H_CEDE), H_SUCCESS);
    expect(mfspr(SPRG1), 1);
    expect(mfspr(TB) - before > 1 << 30, true);
    print("slept\n");
}

int guest_main(u64 fdt, u64 base, UNUSED u64 first_sp)
{
    if (!is_secure()) {
        unmeasured = *at(PRIVATE) = 1;
        print("normal\n");
    }
    become_secure(fdt, base);
    check_entry(fdt);
    share_and_unshare();
    page_out_and_in();
    hot_plug();
    sleep();
    return 0;
}
