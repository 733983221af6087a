ENTRY(_start)

PHDRS {
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
}

SECTIONS {
    . = 0x400000;
    .text : { *(.text .text.*) } :text
    . = ALIGN(4096);
    .rodata : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.* .got .got.*) } :rodata
    .hedrun_tests : { KEEP(*(.hedrun_tests)) } :rodata
    .eh_frame : { *(.eh_frame) } :rodata
    .gcc_except_table : { *(.gcc_except_table .gcc_except_table.*) } :rodata
    . = ALIGN(4096);
    /* Hedron wants a segment's file size to equal its memory size, so .bss goes into .data. */
    .data : { *(.data .data.* .bss .bss.* COMMON) . = ALIGN(4096); } :data
    image_end = .;
    /DISCARD/ : { *(.eh_frame_hdr .note.* .comment) }
}
