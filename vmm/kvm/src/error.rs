//! What can go wrong with KVM, and how to fix it.

use std::io;

use thiserror::Error;

/// The file through which KVM is reached.
pub const DEVICE: &str = "/dev/kvm";

/// A failure of the host. Its text names the cause, and the fix where one is known.
#[derive(Debug, Error)]
pub enum KvmError {
    #[error("cannot open {DEVICE}: {source}. {advice}. `--accel soft` needs no KVM")]
    Open { source: io::Error, advice: String },
    #[error("this kernel's KVM lacks {capability}. hedrun needs Linux 5.16 or later")]
    Lacks { capability: &'static str },
    #[error("this host's processor lacks {feature}, which Hedron needs")]
    CpuLacks { feature: &'static str },
    #[error(
        "Linux has turned XSAVE off, which KVM needs. Boot it without `noxsave`, or see `dmesg` for \
         its reason"
    )]
    XsaveIsOff,
    #[error("KVM cannot {action}: {source}{}", busy_hint(source))]
    Call { action: &'static str, source: io::Error },
    #[error("KVM stopped a CPU for a reason that hedrun cannot serve: {0}")]
    UnexpectedExit(String),
}

impl KvmError {
    pub(crate) fn of_opening(source: io::Error) -> Self {
        Self::Open { advice: crate::advice::for_open_error(DEVICE, &source), source }
    }
}

fn busy_hint(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::ResourceBusy => ". Stop any other hypervisor, such as VirtualBox",
        _ => "",
    }
}

/// For `map_err`: names what KVM was asked for, in words that follow "cannot".
pub(super) fn cannot<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> KvmError {
    move |source| KvmError::Call { action, source: source.into() }
}
