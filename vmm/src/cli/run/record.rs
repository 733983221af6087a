//! The first line of a recording.

use std::iter;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hedrun_x86::Processor;

use crate::error::Error;
use crate::hedron::{Device, Module, Options};
use crate::message::Printable;
use crate::recording::{Header, RecordedFile, RecordedModule, Recorder, Text, VERSION};

pub fn begin(path: &Path, options: &Options, disks: &[PathBuf]) -> Result<Recorder, Error> {
    let modules = || iter::once(&options.roottask).chain(&options.modules);
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let mut inputs = modules().map(|it| it.image.path()).chain(disks.iter().map(PathBuf::as_path));
    if identity(path).is_some_and(|own| inputs.any(|input| identity(input) == Some(own))) {
        return Err(Error::Usage(format!(
            "--record would overwrite {}, an input of this run",
            Printable(path.display())
        )));
    }
    let module = |Module { image, command_line }: &Module| {
        Ok(RecordedModule {
            command_line: Text::new(command_line),
            file: RecordedFile::of_image(image)?,
        })
    };
    let device = |device: &Device| {
        let (name, slot) = match device {
            Device::Edu { slot } => ("edu", slot),
            Device::Vga { slot } => ("vga", slot),
        };
        slot.map_or_else(|| name.into(), |slot| format!("{name},addr={slot:x}"))
    };
    let header = Header {
        recording: VERSION,
        hedrun: env!("CARGO_PKG_VERSION").into(),
        api: options.api.name().into(),
        cpus: options.cpus,
        memory: options.memory,
        iommu: options.iommu,
        devices: options.devices.iter().map(device).collect(),
        kernel_heap: options.kernel_heap,
        fail_alloc: options.fail_allocation,
        chaos: options.chaos_seed,
        until: options.until.as_deref().map(|text| String::from_utf8_lossy(text).into()),
        input_is_keys: options.live_screen.is_some(),
        has_control_socket: options.control.is_some(),
        modules: modules().map(module).collect::<Result<_, Error>>()?,
        disks: disks.iter().map(|path| RecordedFile::of_path(path)).collect::<Result<_, _>>()?,
        cpuid: Processor::present().0,
    };
    Recorder::create(path, &header)
}
