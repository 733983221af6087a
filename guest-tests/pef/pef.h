/* What freestanding programs for `hedrun pef` share. The numbers are those of docs/pef-calls.md. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef uint64_t u64;

enum { PAGE_ORDER = 16, PAGE_SIZE = 1 << PAGE_ORDER };

#define MSR_KERNEL (1ul << 63 | 1)
#define MSR_HV (1ul << 60)
#define MSR_S (1ul << 22)
#define MSR_EE (1ul << 15)
#define MSR_PR (1ul << 14)
#define SECURE_ADDRESS (1ul << 48)

enum {
    UV_WRITE_PATE = 0xf104,
    UV_ESM = 0xf110,
    UV_RETURN = 0xf11c,
    UV_REGISTER_MEM_SLOT = 0xf120,
    UV_UNREGISTER_MEM_SLOT = 0xf124,
    UV_PAGE_IN = 0xf128,
    UV_PAGE_OUT = 0xf12c,
    UV_SHARE_PAGE = 0xf130,
    UV_UNSHARE_PAGE = 0xf134,
    UV_PAGE_INVAL = 0xf138,
    UV_SVM_TERMINATE = 0xf13c,
    UV_UNSHARE_ALL_PAGES = 0xf140,
    UV_ESMB_GET_FILE = 0xf14c,

    H_GET_TERM_CHAR = 0x54,
    H_PUT_TERM_CHAR = 0x58,
    H_EOI = 0x64,
    H_CEDE = 0xe0,
    H_RANDOM = 0x300,
    H_SVM_PAGE_IN = 0xef00,
    H_SVM_PAGE_OUT = 0xef04,
    H_SVM_INIT_START = 0xef08,
    H_SVM_INIT_DONE = 0xef0c,
    H_SVM_INIT_ABORT = 0xef14,
    /* Invented by hedrun. */
    H_EXIT = 0xf0f4,
    H_PLUG_MEMORY = 0xf0f8,
    H_UNPLUG_MEMORY = 0xf0fc,
};

enum {
    U_SUCCESS = 0, U_BUSY = 1, U_FUNCTION = -2, U_PARAMETER = -4, U_RETRY = -5,
    U_PERMISSION = -11, U_P2 = -55, U_P3 = -56, U_P4 = -57, U_P5 = -58,
    /* Invented by hedrun. */
    U_INVALID = -1000, U_NO_KEY = -1001,

    H_SUCCESS = 0, H_FUNCTION = -2, H_PARAMETER = -4, H_P2 = -55, H_P3 = -56,
    H_UNSUPPORTED = -67, H_STATE = -75,
};

enum {
    H_PAGE_IN_SHARED = 1,
    /* Invented by hedrun. */
    UV_SNAPSHOT = 1,
    CACHE_INHIBITED = 1, CACHE_ENABLED = 2, WRITE_PROTECTION = 4,
};

/* r3 to r12. */
struct call { u64 r[10]; };

struct call system_call(int level, struct call in);

/* These take the number and the arguments. The first two give all registers, the others r3. */
#define hcall_results(...) system_call(1, (struct call){{__VA_ARGS__}})
#define ucall_results(...) system_call(2, (struct call){{__VA_ARGS__}})
#define hcall(...) ({ (long)hcall_results(__VA_ARGS__).r[0]; })
#define ucall(...) ({ (long)ucall_results(__VA_ARGS__).r[0]; })

#define SPR_NAME(number) #number
#define mfspr(spr) ({ u64 value; asm volatile("mfspr %0," SPR_NAME(spr) : "=r"(value)); value; })
#define mtspr(spr, value) asm volatile("mtspr " SPR_NAME(spr) ",%0" : : "r"((u64)(value)) : "memory")
#define DEC 22
#define SRR0 26
#define SRR1 27
#define TB 268
#define SPRG1 273
#define SPRG2 274
#define HDAR 307
#define HDEC 310
#define HSRR0 314
#define HSRR1 315
#define LPIDR 319

static inline u64 mfmsr(void)
{
    u64 value;
    asm volatile("mfmsr %0" : "=r"(value));
    return value;
}

static inline bool is_secure(void) { return mfmsr() & MSR_S; }

/* The word at an address. */
static inline volatile u64 *at(u64 address)
{
    asm("" : "+r"(address)); /* Otherwise gcc takes low addresses for null pointers. */
    return (volatile u64 *)address;
}

void print(const char *text);
void print_number(long value);
_Noreturn void exit(int status);

/* Exits with 1 and names the line, unless the values are equal. */
#define expect(actual, wanted) expect_at(__FILE__, __LINE__, #actual, (long)(actual), (long)(wanted))
void expect_at(const char *file, int line, const char *what, long actual, long wanted);

/* Returns only in secure mode. If UV_ESM fails, it prints the status and exits with 2. */
void become_secure(u64 fdt, u64 base);
/* The value of the first property with this name, or NULL. */
const void *find_property(u64 fdt, const char *name);
bool same_text(const char *left, const char *right);

/* Makes interrupts at this vector count in SPRG1. For guests only. */
static inline void install_handler(u64 vector)
{
    extern const uint32_t counting_handler[], counting_handler_end[];
    volatile uint32_t *to = (volatile uint32_t *)at(vector);
    for (const uint32_t *from = counting_handler; from != counting_handler_end; from++)
        *to++ = *from;
}

/* Its result is the exit status. `first_sp` is 0 under hedrun. */
int guest_main(u64 fdt, u64 base, u64 first_sp);
#define UNUSED __attribute__((unused))
