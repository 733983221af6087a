/* Calls, the console, and what gcc expects of a freestanding program. */
#include "pef.h"

struct call system_call(int level, struct call in)
{
    register u64 r3 asm("r3") = in.r[0], r4 asm("r4") = in.r[1], r5 asm("r5") = in.r[2],
        r6 asm("r6") = in.r[3], r7 asm("r7") = in.r[4], r8 asm("r8") = in.r[5],
        r9 asm("r9") = in.r[6], r10 asm("r10") = in.r[7], r11 asm("r11") = in.r[8],
        r12 asm("r12") = in.r[9];
    asm volatile("cmpwi %10,1; beq 1f; sc 2; b 2f; 1: sc 1; 2:"
                 : "+r"(r3), "+r"(r4), "+r"(r5), "+r"(r6), "+r"(r7), "+r"(r8), "+r"(r9),
                   "+r"(r10), "+r"(r11), "+r"(r12)
                 : "r"(level)
                 : "r0", "ctr", "xer", "cr0", "memory");
    return (struct call){{r3, r4, r5, r6, r7, r8, r9, r10, r11, r12}};
}

void print(const char *text)
{
    while (*text) {
        u64 words[2] = {0, 0}, length = 0;
        for (; *text && length < 16; length++)
            words[length / 8] |= (u64)(uint8_t)*text++ << (56 - 8 * (length % 8));
        hcall(H_PUT_TERM_CHAR, 0, length, words[0], words[1]);
    }
}

void print_number(long value)
{
    char digits[22] = {0}, *first = &digits[21];
    u64 rest = value < 0 ? -(u64)value : (u64)value;
    do
        *--first = '0' + rest % 10;
    while (rest /= 10);
    if (value < 0)
        *--first = '-';
    print(first);
}

void exit(int status)
{
    for (;;)
        hcall(H_EXIT, status);
}

void expect_at(const char *file, int line, const char *what, long actual, long wanted)
{
    if (actual == wanted)
        return;
    print(file), print(":"), print_number(line), print(": "), print(what);
    print(" is "), print_number(actual), print(", not "), print_number(wanted), print("\n");
    exit(1);
}

void become_secure(u64 fdt, u64 base)
{
    if (is_secure())
        return;
    long status = ucall(UV_ESM, base, fdt);
    print("UV_ESM failed: "), print_number(status), print("\n");
    exit(2);
}

bool same_text(const char *left, const char *right)
{
    for (; *left == *right; left++, right++)
        if (!*left)
            return true;
    return false;
}

const void *find_property(u64 fdt, const char *name)
{
    enum { BEGIN_NODE = 1, PROPERTY = 3, END = 9 };
    const uint32_t *header = (const uint32_t *)fdt;
    const uint32_t *word = (const uint32_t *)(fdt + __builtin_bswap32(header[2]));
    const char *names = (const char *)(fdt + __builtin_bswap32(header[3]));
    for (uint32_t token; (token = __builtin_bswap32(*word++)) != END;) {
        if (token == BEGIN_NODE) {
            while (*word++ >> 24)
                continue;
        } else if (token == PROPERTY) {
            if (same_text(names + __builtin_bswap32(word[1]), name))
                return word + 2;
            word += 2 + (__builtin_bswap32(word[0]) + 3) / 4;
        }
    }
    return NULL;
}

void *memset(void *to, int byte, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((volatile uint8_t *)to)[i] = byte;
    return to;
}

void *memcpy(void *to, const void *from, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((volatile uint8_t *)to)[i] = ((const uint8_t *)from)[i];
    return to;
}
