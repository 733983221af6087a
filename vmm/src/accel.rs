//! The choice between KVM and the software CPU.

use hedrun_kvm::KvmError;

use crate::error::Error;
use crate::message::say;

/// What executes guests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Accel {
    /// KVM where it is usable and faster, and else the software CPU
    #[default]
    Auto,
    /// The host's KVM
    Kvm,
    /// The software CPU. /dev/kvm is never opened
    Soft,
}

/// The option, for each command that runs x86 guests.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct AccelOption {
    /// What executes guests
    #[arg(long, value_enum, default_value_t, env = Accel::VARIABLE)]
    pub accel: Accel,
}

impl Accel {
    pub const VARIABLE: &str = "HEDRUN_ACCEL";

    /// What `set_up_kvm` has made, or None if the software CPU is to run everything.
    pub fn choose<T>(
        self,
        set_up_kvm: impl FnOnce() -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        if self == Self::Soft {
            return Ok(None);
        }
        match set_up_kvm() {
            Err(Error::Kvm(error)) if self == Self::Auto => {
                say!("{}", notice(&error));
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}

fn notice(error: &KvmError) -> String {
    let cause = match error {
        KvmError::Open { source, .. } => format!("cannot open {}: {source}", hedrun_kvm::DEVICE),
        error => error.to_string(),
    };
    format!("using the software CPU ({cause}). `--accel soft` chooses it without this notice")
}
