/* Every status that a guest can get from the ultravisor and the built-in hypervisor. */
#include "pef.h"

enum { PAGE = 0x100000, GFN = PAGE >> PAGE_ORDER, MEMORY = 64 << 20, LAST = MEMORY / PAGE_SIZE - 1 };

static long ucall_from_user_mode(u64 number)
{
    register u64 r3 asm("r3") = number;
    install_handler(0xc00);
    mtspr(SRR1, mfmsr() | MSR_PR);
    asm volatile("bl 1f; 1: mflr 9; addi 9,9,16; mtsrr0 9; rfid; sc 2; sc"
                 : "+r"(r3) : : "r9", "lr", "memory");
    return r3;
}

static void for_either_kind_of_vm(void)
{
    static const u64 only_for_the_hypervisor[] = {
        UV_WRITE_PATE, UV_REGISTER_MEM_SLOT, UV_UNREGISTER_MEM_SLOT, UV_SVM_TERMINATE,
        UV_PAGE_IN,    UV_PAGE_OUT,          UV_PAGE_INVAL,
    };
    for (int i = 0; i < 7; i++)
        expect(ucall(only_for_the_hypervisor[i], 1), U_PERMISSION);
    expect(ucall(UV_RETURN), U_INVALID);
    expect(ucall(0xf1fc), U_FUNCTION);
    expect(hcall(0x1234), H_FUNCTION);
    expect(hcall(H_SVM_INIT_DONE), H_UNSUPPORTED);
    expect(ucall_from_user_mode(UV_ESM), U_PERMISSION);
}

static void as_normal_vm(u64 fdt, u64 base)
{
    expect(ucall(UV_SHARE_PAGE, GFN, 1), U_INVALID);
    expect(ucall(UV_UNSHARE_PAGE, GFN, 1), U_INVALID);
    expect(ucall(UV_UNSHARE_ALL_PAGES), U_INVALID);
    expect(ucall(UV_ESMB_GET_FILE), U_INVALID);
    expect(ucall(UV_ESM, 0, fdt), U_PARAMETER);
    expect(ucall(UV_ESM, base, 0), U_P2);
    expect(ucall(UV_ESM, base, base), U_P2);
    /* An abort, after which the VM can try again. */
    expect(ucall(UV_ESM, base + 4, fdt), H_PARAMETER);
    expect(hcall(H_SVM_INIT_START), H_UNSUPPORTED);
    expect(hcall(H_SVM_INIT_ABORT), H_UNSUPPORTED);
    expect(hcall(H_SVM_PAGE_IN, PAGE, 0, PAGE_ORDER), H_UNSUPPORTED);

    asm volatile("mtmsrd %0" : : "r"(mfmsr() | MSR_S | MSR_HV));
    expect(mfmsr(), MSR_KERNEL);
}

static void as_secure_vm(u64 fdt, u64 base)
{
    expect(ucall(UV_ESM, base, fdt), U_SUCCESS);
    for (u64 call = UV_SHARE_PAGE; call <= UV_UNSHARE_PAGE; call += 4) {
        expect(ucall(call, LAST + 1, 1), U_PARAMETER);
        expect(ucall(call, LAST, 2), U_P2);
        expect(ucall(call, LAST, -1), U_P2);
        expect(ucall(call, LAST, 0), U_P2);
        expect(ucall_from_user_mode(call), U_PERMISSION);
        expect(ucall(call, LAST, 1), U_SUCCESS);
    }
    expect(ucall(UV_UNSHARE_ALL_PAGES), U_SUCCESS);

    expect(hcall(H_SVM_INIT_START), H_STATE);
    expect(hcall(H_SVM_INIT_ABORT), H_STATE);
    for (u64 call = H_SVM_PAGE_OUT; call >= H_SVM_PAGE_IN; call -= 4) {
        expect(hcall(call, MEMORY, 0, PAGE_ORDER), H_PARAMETER);
        expect(hcall(call, PAGE, 2, PAGE_ORDER), H_P2);
        expect(hcall(call, PAGE, 0, 12), H_P3);
        expect(hcall(call, PAGE, 0, PAGE_ORDER), H_SUCCESS);
    }

    asm volatile("mtmsrd %0" : : "r"(MSR_KERNEL | MSR_HV));
    expect(mfmsr(), MSR_KERNEL | MSR_S);
}

int guest_main(u64 fdt, u64 base, UNUSED u64 first_sp)
{
    for_either_kind_of_vm();
    if (!is_secure())
        as_normal_vm(fdt, base);
    become_secure(fdt, base);
    as_secure_vm(fdt, base);
    return 0;
}
