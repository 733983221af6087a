/*
 * A Jailhouse cell that does what a script says, in 32-bit or 64-bit code. src/puppet.rs writes the
 * scripts, and has the map of the image.
 *
 * A step is four words: an operation and its operands, which arrive in EAX, EDI and ESI. Its result
 * goes to EBX. EBP points at the next step. It is assembly because kvm_pvm cannot run a compiler's
 * SSE in ring 0.
 */

#define SCRIPTS 0x8000
#define SCRIPT_SHIFT 12
#define STACKS 0x20000
#define COM1 0x3f8
#define GATES 64

#if BITS == 64
#define WIDE(name) %r##name
#else
#define WIDE(name) %e##name
#endif

        .code16
        .globl _start
_start: lgdtl gdt_pointer
        mov $0x11, %eax
        mov %eax, %cr0
        ljmpl $0x08, $protected

        .code32
protected:
        mov $0x10, %eax
        mov %eax, %ds
        mov %eax, %es
        mov %eax, %ss
#if BITS == 64
        mov $0x20, %eax
        mov %eax, %cr4
        mov $level4, %eax
        mov %eax, %cr3
        mov $0xc0000080, %ecx
        rdmsr
        or $0x100, %eax
        wrmsr
        mov $0x80000011, %eax
        mov %eax, %cr0
        ljmp $0x18, $long_mode
        .code64
long_mode:
#endif
        lidt idt_pointer
        mov $1, %eax
        cpuid
        shr $24, %ebx
        shl $SCRIPT_SHIFT, %ebx
        lea SCRIPTS(WIDE(bx)), %ebp
        xor %ebx, %ebx

next:   lea STACKS-SCRIPTS+0x1000(WIDE(bp)), %esp
        and $~0xfff, %esp
        mov (WIDE(bp)), %ecx
        mov 4(WIDE(bp)), %eax
        mov 8(WIDE(bp)), %edi
        mov 12(WIDE(bp)), %esi
        add $16, %ebp
        mov operations(, WIDE(cx), 4), %ecx
        jmp *WIDE(cx)
result: mov %eax, %ebx
        jmp next

stop:   cli
        hlt
        jmp stop
with_vmcall:
        vmcall
        jmp result
with_vmmcall:
        vmmcall
        jmp result

await_result:
        mov -12(WIDE(bp)), %eax
        vmmcall
        cmp %esi, %eax
        jne await_result
        jmp next

print:  mov $8, %ecx
        mov $COM1, %edx
1:      rol $4, %ebx
        mov %ebx, %eax
        and $15, %eax
        mov digits(WIDE(ax)), %al
        out %al, %dx
        loop 1b
        mov $'\n', %al
        out %al, %dx
        jmp next

in8:    mov %eax, %edx
        xor %eax, %eax
        in %dx, %al
        jmp result
in32:   mov %eax, %edx
        in %dx, %eax
        jmp result
out8:   mov %eax, %edx
        mov %edi, %eax
        out %al, %dx
        jmp next
out32:  mov %eax, %edx
        mov %edi, %eax
        out %eax, %dx
        jmp next

load8:  movzbl (WIDE(ax)), %ebx
        jmp next
load32: mov (WIDE(ax)), %ebx
        jmp next
store32:
        mov %edi, (WIDE(ax))
        jmp next
keep:   mov %ebx, (WIDE(ax))
        jmp next
add_to: add %edi, (WIDE(ax))
        jmp next
copy:   mov %eax, %ecx
        rep movsl
        jmp next
await:  pause
        cmp %edi, (WIDE(ax))
        jne await
        jmp next

read_msr:
        mov %eax, %ecx
        rdmsr
        jmp result
write_msr:
        mov %eax, %ecx
        mov %edi, %eax
        mov %esi, %edx
        wrmsr
        jmp next

/* EDI selects EAX, EBX, ECX or EDX. */
identify:
        xor %ecx, %ecx
        cpuid
        push WIDE(dx)
        push WIDE(cx)
        push WIDE(bx)
        push WIDE(ax)
        mov (WIDE(sp), WIDE(di), BITS / 8), %ebx
        jmp next

/* The callee gets EDI and ESI, and returns EAX. */
invoke: call *WIDE(ax)
        jmp result

sleep:  sti
        hlt
        jmp sleep
spin:   sti
1:      jmp 1b

/* The loop of the benchmark. Its result is TSC ticks, divided by 256. */
compute:
        mov %eax, %ecx
        rdtsc
        mov %eax, %esi
        mov %edx, %edi
1:      imul $1664525, %ebx, %ebx
        add %ecx, %ebx
        dec %ecx
        jnz 1b
        rdtsc
        sub %esi, %eax
        sbb %edi, %edx
        shrd $8, %edx, %eax
        jmp result

/* An interrupt or an exception ends the step, with its vector as the result. */
        .balign 16
handlers:
        .set vector, 0
        .rept GATES
        mov $vector, %ebx
        jmp next
        .balign 16
        .set vector, vector + 1
        .endr

operations:
        .long stop, with_vmcall, with_vmmcall, print, in8, in32, out8, out32, load8, load32
        .long store32, add_to, copy, await, read_msr, write_msr, identify, invoke, sleep, spin
        .long compute, await_result, keep
digits: .ascii "0123456789abcdef"

        .balign 8
gdt:    .quad 0, 0x00cf9b000000ffff, 0x00cf93000000ffff, 0x00af9b000000ffff
gdt_pointer:
        .short . - gdt - 1
        .long gdt
idt_pointer:
        .short GATES * BITS / 4 - 1
        .quad idt

        .balign 16
idt:    .set vector, 0
        .rept GATES
#if BITS == 64
        .short handlers - _start + 16 * vector, 0x18, 0x8e00, 0, 0, 0, 0, 0
#else
        .short handlers - _start + 16 * vector, 0x08, 0x8e00, 0
#endif
        .set vector, vector + 1
        .endr

/* The page at 0x1000 is left for a command line. The first 4 GiB map to themselves. */
        .org 0x2000
level4: .quad level3 + 0x23
        .balign 0x1000, 0
level3: .quad level2 + 0x23, level2 + 0x1023, level2 + 0x2023, level2 + 0x3023
        .balign 0x1000, 0
level2: .set page, 0
        .rept 2048
        .quad page << 21 | 0xe3
        .set page, page + 1
        .endr

        .section .note.GNU-stack, "", @progbits
