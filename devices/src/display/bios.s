// The handler of `int 0x10`, for real mode at the start of the ROM's segment. bios.rs has the tables.
// A function that is not here returns with all registers as they were.

        .pushsection .rodata.hedrun_video_bios, "a"
        .globl hedrun_video_bios
        .hidden hedrun_video_bios
hedrun_video_bios:
        .code16
        .skip {entry}
        pushw %ds
        pushw %si
        pushw %di
        pushw %cx
        pushw %dx
        pushw %cs
        popw %ds
        cld
        movw ${mode_port}, %dx
        cmpb $0x00, %ah
        je .Lset_text_mode
        cmpb $0x0f, %ah
        je .Lget_text_mode
        // Without a framebuffer there are no modes, and no VBE.
        cmpw $0xffff, {mode_list}
        je .Lreturn
        cmpw $0x4f00, %ax
        je .Ldescribe_controller
        cmpw $0x4f01, %ax
        je .Ldescribe_mode
        cmpw $0x4f02, %ax
        je .Lset_mode
        cmpw $0x4f03, %ax
        jne .Lreturn
        inw %dx, %ax
        movw %ax, %bx
.Lsucceed:
        movw $0x004f, %ax
        jmp .Lreturn
.Lfail:
        movw $0x014f, %ax
.Lreturn:
        popw %dx
        popw %cx
        popw %di
        popw %si
        popw %ds
        iretw

.Lset_text_mode:
        pushw %ax
        movw ${text_mode}, %ax
        outw %ax, %dx
        popw %ax
        jmp .Lreturn

.Lget_text_mode:
        movw ${columns} << 8 | {text_mode}, %ax
        movb $0, %bh
        jmp .Lreturn

.Ldescribe_controller:
        movw ${controller}, %si
        jmp .Lcopy

.Ldescribe_mode:
        andw $0x1ff, %cx
        movw ${mode_list}, %si
        movw ${descriptions}, %dx
.Lnext_mode:
        lodsw
        cmpw %ax, %cx
        je .Lfound
        addw ${description_size}, %dx
        cmpw $0xffff, %ax
        jne .Lnext_mode
        jmp .Lfail
.Lfound:
        movw %dx, %si
        // The caller has 256 bytes at ES:DI.
.Lcopy:
        movw ${description_size}, %cx
        rep movsb
        movw $256 - {description_size}, %cx
        movb $0, %al
        rep stosb
        jmp .Lsucceed

.Lset_mode:
        movw %bx, %ax
        outw %ax, %dx
        inw %dx, %ax
        xorw %bx, %ax
        testw $0x1ff, %ax
        jne .Lfail
        jmp .Lsucceed

        .org hedrun_video_bios + {code_size}
        .code64
        .popsection
