/* Enters Linux by its 32-bit boot protocol, on the first CPU of a Jailhouse cell. */

#define PARAMETERS 0x1000
#define CODE32_START (PARAMETERS + 0x214)
#define FIRST_APIC_ID (0x2000 + 16 + 25)

        .code16
        .globl _start
_start: mov $1, %eax
        cpuid
        shr $24, %ebx
        cmp FIRST_APIC_ID, %bl
        je first
        /* Linux starts the others with INIT and SIPI. */
1:      hlt
        jmp 1b

first:  lgdtl gdt_pointer
        mov $0x11, %eax
        mov %eax, %cr0
        ljmpl $0x10, $protected

        .code32
protected:
        mov $0x18, %eax
        mov %eax, %ds
        mov %eax, %es
        mov %eax, %ss
        mov $PARAMETERS, %esi
        xor %ebx, %ebx
        jmp *CODE32_START

        .balign 8
gdt:    .quad 0, 0, 0x00cf9b000000ffff, 0x00cf93000000ffff
gdt_pointer:
        .short . - gdt - 1
        .long gdt

        .section .note.GNU-stack, "", @progbits
