//! Reading and writing flattened device trees, with errors that name what is missing.

use dtoolkit::fdt::{Fdt, FdtNode};
use dtoolkit::model::{DeviceTree, DeviceTreeNode, DeviceTreeProperty};
use dtoolkit::{Node as _, Property as _};
use thiserror::Error;

pub const TREE_MAGIC: [u8; 4] = [0xd0, 0x0d, 0xfe, 0xed];

/// Each message follows the name of the tree.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum TreeError {
    #[error("is not a well-formed flattened device tree: {0}")]
    Malformed(String),
    #[error("has no `{0}`")]
    Missing(&'static str),
    #[error("has a bad value in `{0}`")]
    BadValue(&'static str),
}

#[derive(Clone, Copy)]
pub struct Node<'a>(FdtNode<'a>);

impl<'a> Node<'a> {
    /// Bytes after the size that the header states are ignored.
    pub fn root(bytes: &'a [u8]) -> Result<Self, TreeError> {
        let bytes = stated_size(bytes).and_then(|size| bytes.get(..size as usize)).unwrap_or(bytes);
        let tree = Fdt::new(bytes).map_err(|error| TreeError::Malformed(error.to_string()))?;
        Ok(Self(tree.root()))
    }

    pub fn name(self) -> &'a str {
        self.0.name()
    }

    pub fn child(self, name: &'static str) -> Result<Self, TreeError> {
        self.0.child(name).map(Self).ok_or(TreeError::Missing(name))
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        self.0.children().map(Self)
    }

    pub fn bytes(self, name: &'static str) -> Result<&'a [u8], TreeError> {
        let property = self.0.property(name).ok_or(TreeError::Missing(name))?;
        property.value_as().map_err(|_| TreeError::BadValue(name))
    }

    /// Without the final NUL.
    pub fn text(self, name: &'static str) -> Result<&'a [u8], TreeError> {
        self.bytes(name)?.strip_suffix(b"\0").ok_or(TreeError::BadValue(name))
    }

    pub fn array<const N: usize>(self, name: &'static str) -> Result<[u8; N], TreeError> {
        self.bytes(name)?.try_into().map_err(|_| TreeError::BadValue(name))
    }

    /// Of one cell or two.
    pub fn number(self, name: &'static str) -> Result<u64, TreeError> {
        let short = self.array(name).map(|bytes| u32::from_be_bytes(bytes).into());
        short.or_else(|_| self.array(name).map(u64::from_be_bytes))
    }
}

pub fn optional<T>(result: Result<T, TreeError>) -> Result<Option<T>, TreeError> {
    match result {
        Err(TreeError::Missing(_)) => Ok(None),
        other => other.map(Some),
    }
}

pub fn stated_size(header: &[u8]) -> Option<u64> {
    Some(u32::from_be_bytes(*header.strip_prefix(&TREE_MAGIC)?.first_chunk()?).into())
}

/// The caller vouches for the names of nodes and properties.
pub struct Builder(DeviceTreeNode);

impl Builder {
    pub fn new(name: &str) -> Self {
        Self(DeviceTreeNode::new_unchecked(name))
    }

    pub fn bytes(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.0.add_property(DeviceTreeProperty::new_unchecked(name, value.as_ref()));
        self
    }

    pub fn text(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.bytes(name, [value.as_ref(), b"\0"].concat())
    }

    pub fn child(mut self, child: Self) -> Self {
        self.0.add_child(child.0);
        self
    }

    pub fn with<T>(
        self,
        values: impl IntoIterator<Item = T>,
        add: impl FnMut(Self, T) -> Self,
    ) -> Self {
        values.into_iter().fold(self, add)
    }

    pub fn flatten(self) -> Vec<u8> {
        let mut tree = DeviceTree::new();
        tree.root = self.0;
        tree.to_dtb()
    }
}
