/* UV_ESM restarts a guest at its lowest address, so the entry code comes first. */
ENTRY(_start)

SECTIONS {
    . = BASE;
    .text : { *(.text.start) *(.text .text.*) *(.sfpr) }
    .rodata : { *(.rodata .rodata.*) }
    /* Measured, so a guest must not change it before UV_ESM. */
    .data : { *(.data .data.*) }
    .got : ALIGN(256) { *(.got .toc) }
    /* Not measured. It reads as zeros again after UV_ESM. */
    .bss : { *(.bss .bss.*) *(COMMON) . = ALIGN(16) + 0x4000; stack_top = .; }
}
