//! Tests that run `hedrun pef` on real ppc64le guests. They need no KVM, but Debian's `make`,
//! `gcc-powerpc64le-linux-gnu` and `qemu-user`.

mod bad_input;
mod endings;
mod harness;
mod hostile;
mod interpreter;
mod life;
mod sealing;
mod sequences;
mod statuses;
