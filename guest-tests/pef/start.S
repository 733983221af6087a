/* A guest starts here twice: as a normal VM, and again after UV_ESM. */

    .abiversion 2
    .section .text.start, "ax"
    .globl _start
_start:
    mr      5, 1
    lis     1, (stack_top - 64)@ha
    addi    1, 1, (stack_top - 64)@l
    lis     2, .TOC.@ha
    addi    2, 2, .TOC.@l
    bl      guest_main
    nop
    bl      exit
    nop

/* For install_handler. It counts in SPRG1, and returns to the kernel with interrupts off. */
    .globl counting_handler, counting_handler_end
counting_handler:
    mtsprg  0, 9
    mfsprg  9, 1
    addi    9, 9, 1
    mtsprg  1, 9
    mfsrr1  9
    ori     9, 9, 0xc000
    xori    9, 9, 0xc000
    mtsrr1  9
    mfsprg  9, 0
    rfid
counting_handler_end:
