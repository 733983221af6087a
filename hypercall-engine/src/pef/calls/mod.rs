//! The handlers, a file for each family. One that a guest calls returns a [`Step`].

mod entry;
mod faults;
mod files;
mod paging;
mod partition;
mod sharing;

pub use entry::Entry;
pub use files::SealedFile;
pub use sharing::{Sharing, Unsharing};

use super::abi::PAGE_ORDER;
use super::svm::{Task, Waiting};
use super::{Call, Death, EntryFailure, Fault, Purpose, Refusal};

/// What happens next to the caller.
pub enum Step {
    /// It goes on with its registers as they are.
    Continue,
    /// Its ultracall returns.
    Finish(Result<(), Refusal>),
    /// It waits for the hypervisor.
    Ask {
        request: Request,
        task: Task,
    },
    /// It is the hypervisor, and gives way to the VM that was waiting.
    Resume(Waiting),
    /// It stays a normal VM.
    Abort(EntryFailure),
    /// It starts again in secure mode.
    Restart {
        kernel: u64,
        fdt: u64,
    },
    Kill(Death),
}

pub enum Request {
    Hypercall(Call, Purpose),
    Interrupt(u64),
    Fault(Fault),
}

impl Step {
    /// Makes H_SVM_PAGE_IN or H_SVM_PAGE_OUT.
    fn ask_about_page(number: u64, gfn: u64, flags: u64, purpose: Purpose, task: Task) -> Self {
        let call = Call::hypercall(number, &[gfn << PAGE_ORDER, flags, PAGE_ORDER]);
        Self::Ask { request: Request::Hypercall(call, purpose), task }
    }
}
