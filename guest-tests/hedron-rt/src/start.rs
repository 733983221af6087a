//! How a roottask and its ECs begin and end.

use core::{
    cell::UnsafeCell,
    sync::atomic::{AtomicU64, Ordering},
};

use crate::{Crd, PAGE_SIZE, Utcb, console, hip::Hip, hypercall, port};

/// hedrun's exit port, and QEMU's with `-device isa-debug-exit,iobase=0xf4`.
pub const EXIT_PORT: u16 = 0xf4;

static HIP_ADDRESS: AtomicU64 = AtomicU64::new(0);

/// Panics in a program that [`roottask!`](crate::roottask) did not start.
pub fn hip() -> &'static Hip {
    let address = HIP_ADDRESS.load(Ordering::Relaxed) as *const Hip;
    // SAFETY: Null, or the read-only page that the kernel passed at entry.
    unsafe { address.as_ref() }.expect("not a roottask")
}

/// The UTCB of the EC that runs `main`.
pub fn root_utcb() -> &'static Utcb {
    // SAFETY: The kernel maps it just below the HIP.
    unsafe { Utcb::at(hip().address() - PAGE_SIZE) }
}

/// Ends the machine. Where nothing listens on [`EXIT_PORT`], this spins.
pub fn exit(status: u8) -> ! {
    loop {
        port::write(EXIT_PORT, status);
    }
}

/// Memory for one EC's stack. It has no guard page.
#[repr(C, align(16))]
pub struct Stack<const BYTES: usize>(UnsafeCell<[u8; BYTES]>);

// SAFETY: It hands out an address, never its content.
unsafe impl<const BYTES: usize> Sync for Stack<BYTES> {}

impl<const BYTES: usize> Stack<BYTES> {
    pub const fn new() -> Self {
        Self(UnsafeCell::new([0; BYTES]))
    }

    /// The first stack pointer.
    pub fn top(&self) -> u64 {
        self.0.get() as u64 + size_of::<Self>() as u64
    }
}

impl<const BYTES: usize> Default for Stack<BYTES> {
    fn default() -> Self {
        Self::new()
    }
}

#[doc(hidden)]
pub fn run(hip: &'static Hip, main: fn()) -> ! {
    HIP_ADDRESS.store(hip.address(), Ordering::Relaxed);
    for ports in [console::PORTS, Crd::ports(EXIT_PORT, 0)] {
        hypercall::take(ports, ports).expect("the root PD may take any port");
    }
    main();
    exit(0)
}

/// Yields an entry address for `create_pt` that runs an `extern "C" fn(portal_id)` and replies.
///
/// The kernel does not reset a handler's stack pointer, so the reply has to come after the
/// function has returned.
#[macro_export]
macro_rules! portal_entry {
    ($handler:path) => {{
        #[allow(unsafe_code)]
        #[unsafe(naked)]
        extern "C" fn portal_entry() -> ! {
            ::core::arch::naked_asm!("call {}", "mov edi, 1", "syscall", "ud2", sym $handler)
        }
        portal_entry as *const () as u64
    }};
}

/// Makes a `#![no_std]`, `#![no_main]` crate a roottask that runs `main` on a 32 KiB stack.
///
/// `main` can print at once. Its return exits with status 0, a panic with status 101.
#[macro_export]
macro_rules! roottask {
    ($main:path) => {
        #[allow(unsafe_code)]
        const _: () = {
            const STACK_BYTES: usize = 32 << 10;
            // With one section of real data, the linker stores the zeros of .bss in the file too.
            #[unsafe(link_section = ".data.stack")]
            static STACK: $crate::start::Stack<STACK_BYTES> = $crate::start::Stack::new();

            // The kernel passes the HIP in rsp, and no stack.
            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            extern "C" fn _start() -> ! {
                ::core::arch::naked_asm!(
                    "mov rdi, rsp",
                    "lea rsp, [rip + {stack} + {bytes}]",
                    "call {start}",
                    stack = sym STACK,
                    bytes = const STACK_BYTES,
                    start = sym start,
                )
            }

            extern "C" fn start(hip: &'static $crate::hip::Hip) -> ! {
                $crate::start::run(hip, $main)
            }

            #[panic_handler]
            fn panic(panic: &::core::panic::PanicInfo<'_>) -> ! {
                $crate::println!("{panic}");
                $crate::exit(101)
            }

            // The precompiled `core` names this, although nothing unwinds.
            #[unsafe(no_mangle)]
            extern "C" fn rust_eh_personality() {}
        };
        $crate::c_memory_functions!();
    };
}

/// On a Linux target the compiler expects these of the C library.
#[doc(hidden)]
#[macro_export]
macro_rules! c_memory_functions {
    () => {
        #[allow(unsafe_code)]
        mod c_memory_functions {
            ::core::arch::global_asm!(
                ".globl memcpy, memmove, memset, memcmp, bcmp, strlen",
                "memmove:",
                "    mov rax, rdi",
                "    sub rax, rsi",
                "    cmp rax, rdx",
                "    jae memcpy",
                "    mov rax, rdi",
                "    mov rcx, rdx",
                "    lea rdi, [rdi + rdx - 1]",
                "    lea rsi, [rsi + rdx - 1]",
                "    std",
                "    rep movsb",
                "    cld",
                "    ret",
                "memcpy:",
                "    mov rax, rdi",
                "    mov rcx, rdx",
                "    rep movsb",
                "    ret",
                "memset:",
                "    mov r8, rdi",
                "    mov eax, esi",
                "    mov rcx, rdx",
                "    rep stosb",
                "    mov rax, r8",
                "    ret",
                "memcmp:",
                "bcmp:",
                "    xor eax, eax",
                "    mov rcx, rdx",
                "    repe cmpsb",
                "    je 2f",
                "    movzx eax, byte ptr [rdi - 1]",
                "    movzx ecx, byte ptr [rsi - 1]",
                "    sub eax, ecx",
                "2:  ret",
                "strlen:",
                "    xor eax, eax",
                "    mov rcx, -1",
                "    repne scasb",
                "    not rcx",
                "    lea rax, [rcx - 1]",
                "    ret",
            );
        }
    };
}
