/* A hypervisor's vectors. To its C code, running the guest looks like a call that returns. */

#define GUEST 0x1000 /* struct guest_registers */
#define HOST 0x1200
#define ALL 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31

    .macro save area
    .irp n, ALL
    std     \n, \area + 8 * \n(0)
    .endr
    mflr    0
    std     0, \area + 256(0)
    mfctr   0
    std     0, \area + 264(0)
    mfcr    0
    std     0, \area + 272(0)
    mfxer   0
    std     0, \area + 280(0)
    .endm

    .macro restore area
    ld      0, \area + 256(0)
    mtlr    0
    ld      0, \area + 264(0)
    mtctr   0
    ld      0, \area + 272(0)
    mtcr    0
    ld      0, \area + 280(0)
    mtxer   0
    .irp n, ALL
    ld      \n, \area + 8 * \n(0)
    .endr
    .endm

    .macro come_back vector
    mtspr   304, 0 /* HSPRG0 */
    li      0, \vector
    b       back
    .endm

    .abiversion 2
    .section .text.start, "ax"
    .org 0x100
    .globl _start
_start:
    lis     1, (stack_top - 128)@ha
    addi    1, 1, (stack_top - 128)@l
    lis     2, .TOC.@ha
    addi    2, 2, .TOC.@l
    bl      hypervisor_main
    nop
    bl      exit
    nop

    .irp vector, 0x980, 0xc00, 0xe00, 0xe20
    .org \vector
    come_back \vector
    .endr

    .org GUEST
    .globl guest
guest:

    .org 0x1400
    .globl enter_with_hrfid, enter_with_ultracall
enter_with_hrfid:
    save    HOST
    restore GUEST
    hrfid

enter_with_ultracall:
    save    HOST
    restore GUEST
    sc      2
    come_back 0

back:
    std     0, HOST + 8 * 3(0)
    mfspr   0, 304
    save    GUEST
    restore HOST
    blr
