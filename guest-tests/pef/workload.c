/*
 * Ordinary integer code. The same file runs under hedrun, as a secure VM, and as a Linux process,
 * so that the results can be compared. The command line is the number of rounds.
 */
#include "pef.h"

enum { COUNT = 256 };

static u64 state;

static u64 next(void)
{
    u64 z = state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

static void quicksort(int32_t *values, int count)
{
    if (count < 2)
        return;
    int32_t pivot = values[count / 2];
    int low = 0, high = count - 1;
    for (;; low++, high--) {
        while (values[low] < pivot)
            low++;
        while (values[high] > pivot)
            high--;
        if (low >= high)
            break;
        int32_t swapped = values[low];
        values[low] = values[high], values[high] = swapped;
    }
    quicksort(values, low);
    quicksort(values + low, count - low);
}

static u64 sorting(void)
{
    int32_t values[COUNT];
    u64 sum = 0;
    for (int i = 0; i < COUNT; i++)
        values[i] = next();
    quicksort(values, COUNT);
    for (int i = 0; i < COUNT; i++)
        sum = sum * 31 + values[i];
    return sum;
}

static u64 checksum(void)
{
    uint32_t crc = -1;
    for (int i = 0; i < COUNT; i++) {
        crc ^= (uint8_t)next();
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (0xedb88320 & -(crc & 1));
    }
    return crc;
}

static u64 sieve(void)
{
    bool composite[2048] = {0};
    u64 sum = 0;
    for (unsigned n = 2; n < sizeof composite; n++) {
        sum += composite[n] ? 0 : n;
        for (unsigned multiple = n * n; !composite[n] && multiple < sizeof composite; multiple += n)
            composite[multiple] = true;
    }
    return sum;
}

static u64 wide_arithmetic(void)
{
    unsigned __int128 total = 0;
    __int128 balance = 0;
    for (int i = 0; i < COUNT; i++) {
        u64 a = next(), b = next() >> i % 60 | 1;
        total += (unsigned __int128)a * b + a / b + a % b + (uint32_t)a % (uint32_t)b;
        balance -= (__int128)(long)a * (long)b >> i % 100;
        balance += (long)a / (long)b + (int)a % ((int)b >> 8 | 2) + (int16_t)a / 7;
    }
    return (total ^ balance) >> 64 ^ total ^ balance;
}

static u64 small_types(void)
{
    struct __attribute__((packed)) { int8_t a; int16_t b; unsigned c : 5; int d : 19; u64 e; } items[16];
    u64 sum = 0;
    for (int i = 0; i < 16; i++)
        items[i].a = next(), items[i].b = next(), items[i].c = next(), items[i].d = next(),
        items[i].e = next() | 1;
    for (int i = 0; i < COUNT; i++) {
        typeof(items[0]) item = items[next() % 16];
        switch (next() % 8) {
        case 0: sum += item.a * item.b; break;
        case 1: sum ^= item.d >> item.c; break;
        case 2: sum += __builtin_popcountl(item.e) + __builtin_parityl(sum); break;
        case 3: sum -= __builtin_clzl(item.e) * __builtin_ctzl(item.e << item.c); break;
        case 4: sum = __builtin_bswap64(sum) + __builtin_bswap16(item.b); break;
        case 5: sum = sum << item.c | sum >> (-item.c & 63); break;
        case 6: sum += __builtin_mul_overflow((long)sum, item.d, &(long){0}); break;
        default: sum += __atomic_fetch_add(&state, item.a < item.b, __ATOMIC_SEQ_CST);
        }
    }
    return sum;
}

static void linux_call(u64 number, u64 first, const void *second, u64 third)
{
    register u64 r0 asm("r0") = number, r3 asm("r3") = first, r4 asm("r4") = (u64)second,
        r5 asm("r5") = third;
    asm volatile("sc" : "+r"(r0), "+r"(r3), "+r"(r4), "+r"(r5) : : "r6", "r7", "r8", "r9", "r10",
                 "r11", "r12", "ctr", "xer", "cr0", "memory");
}

int guest_main(u64 fdt, u64 base, u64 first_sp)
{
    enum { LINUX_EXIT = 1, LINUX_WRITE = 4 };
    static u64 (*const parts[])(void) = {sorting, checksum, sieve, wide_arithmetic, small_types};
    bool on_linux = first_sp != 0;
    if (!on_linux)
        become_secure(fdt, base);
    const char *digits = on_linux ? ((char **)first_sp)[2] : find_property(fdt, "bootargs");
    u64 rounds = 0;
    while (*digits)
        rounds = rounds * 10 + *digits++ - '0';

    for (int part = 0; part < 5; part++) {
        u64 result = 0;
        for (u64 round = 0; round < rounds; round++)
            result = result * 33 + parts[part]();
        char line[18] = {[16] = '\n'};
        for (int i = 0; i < 16; i++)
            line[i] = "0123456789abcdef"[result >> (60 - 4 * i) & 15];
        on_linux ? linux_call(LINUX_WRITE, 1, line, 17) : print(line);
    }
    if (on_linux)
        linux_call(LINUX_EXIT, 0, NULL, 0);
    return 0;
}
