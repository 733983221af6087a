//! UV_ESMB_GET_FILE, through which a secure VM gets the secrets of its blob.

use zeroize::{Zeroize, Zeroizing};

use super::Step;
use crate::pef::ultravisor::find_svm;
use crate::pef::{Event, Refusal, Registers, Remark, Ultravisor};

/// r4 to r11.
const BYTES_PER_CALL: usize = 64;

/// It can be read once, forwards. What has been passed is wiped.
pub struct SealedFile {
    bytes: Zeroizing<Vec<u8>>,
    position: usize,
}

impl SealedFile {
    pub fn new(bytes: Zeroizing<Vec<u8>>) -> Self {
        Self { bytes, position: 0 }
    }
}

impl Ultravisor {
    pub(in crate::pef) fn get_file(&mut self, registers: &mut Registers) -> Result<Step, Refusal> {
        let [offset, name @ ..] = registers.arguments::<9>();
        let name = name.map(u64::to_be_bytes);
        let name = name.as_flattened().split(|byte| *byte == 0).next().unwrap_or_default();
        let name = String::from_utf8_lossy(name).into_owned();
        let files = &mut find_svm(&mut self.svms, registers.hv.lpidr)?.files;
        let Some(file) = files.get_mut(&name) else { return Err(Refusal::NoSuchFile { name }) };
        let (position, size) = (file.position, file.bytes.len());
        let start = usize::try_from(offset).ok().filter(|start| (position..=size).contains(start));
        let start = start.ok_or(Refusal::BadFileOffset { offset, position, size })?;
        let count = BYTES_PER_CALL.min(size - start);

        let mut chunk = Zeroizing::new([0; BYTES_PER_CALL]);
        chunk[..count].copy_from_slice(&file.bytes[start..][..count]);
        file.position = start + count;
        file.bytes[position..file.position].zeroize();
        registers.gpr[3] = count as u64;
        for (register, bytes) in registers.gpr[4..].iter_mut().zip(chunk.as_chunks().0) {
            *register = u64::from_be_bytes(*bytes);
        }
        self.record(registers, Event::Remark(Remark::FileRead { name, offset, count }));
        Ok(Step::Continue)
    }
}
