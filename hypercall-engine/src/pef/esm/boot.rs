//! The parts of a guest's device tree that the ultravisor understands.

use std::ops::Range;

use super::tree::{Builder, Node, TreeError, optional};

const INITRD: [&str; 2] = ["linux,initrd-start", "linux,initrd-end"];
const BLOB: [&str; 2] = ["linux,esm-blob-start", "linux,esm-blob-end"];
const RTAS_BASE: &str = "linux,rtas-base";
const RTAS_SIZE: &str = "slof,rtas-size";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BootInfo {
    /// Only written. When it reads a tree, the ultravisor goes by the memory slots instead.
    pub memory: Vec<Range<u64>>,
    pub bootargs: Vec<u8>,
    pub initrd: Option<Range<u64>>,
    pub blob: Option<Range<u64>>,
    pub rtas: Option<Range<u64>>,
}

impl BootInfo {
    pub(super) fn parse(tree: &[u8]) -> Result<Self, TreeError> {
        let root = Node::root(tree)?;
        let chosen = root.child("chosen")?;
        let range = |[start, end]: [&'static str; 2]| {
            let Some(first) = optional(chosen.number(start))? else { return Ok(None) };
            let bytes = first..chosen.number(end)?;
            if bytes.end < bytes.start { Err(TreeError::BadValue(end)) } else { Ok(Some(bytes)) }
        };
        let rtas = root.child("rtas").and_then(|rtas| {
            let base = rtas.number(RTAS_BASE)?;
            let end = base.checked_add(rtas.number(RTAS_SIZE)?);
            Ok(base..end.ok_or(TreeError::BadValue(RTAS_SIZE))?)
        });
        Ok(Self {
            memory: Vec::new(),
            bootargs: optional(chosen.text("bootargs"))?.unwrap_or_default().into(),
            initrd: range(INITRD)?,
            blob: range(BLOB)?,
            rtas: optional(rtas)?,
        })
    }

    pub fn to_tree(&self) -> Vec<u8> {
        let ranges = [(INITRD, &self.initrd), (BLOB, &self.blob)];
        let ranges = ranges.into_iter().filter_map(|(names, bytes)| Some((names, bytes.clone()?)));
        let chosen = Builder::new("chosen").text("bootargs", &self.bootargs).with(
            ranges,
            |node, ([start, end], bytes)| {
                node.bytes(start, bytes.start.to_be_bytes()).bytes(end, bytes.end.to_be_bytes())
            },
        );
        let memory = self.memory.iter().map(|bytes| {
            let reg = [bytes.start, bytes.end - bytes.start].map(u64::to_be_bytes);
            Builder::new(&format!("memory@{:x}", bytes.start))
                .text("device_type", "memory")
                .bytes("reg", reg.as_flattened())
        });
        let rtas = self.rtas.as_ref().map(|bytes| {
            Builder::new("rtas")
                .bytes(RTAS_BASE, bytes.start.to_be_bytes())
                .bytes(RTAS_SIZE, (bytes.end - bytes.start).to_be_bytes())
        });
        Builder::new("")
            .bytes("#address-cells", 2u32.to_be_bytes())
            .bytes("#size-cells", 2u32.to_be_bytes())
            .with([chosen].into_iter().chain(memory).chain(rtas), Builder::child)
            .flatten()
    }
}
