//! Storage for kernel objects under ids that are never used twice.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::ops::{Index, IndexMut};

use rustc_hash::FxHashMap;

/// Ids count up in the order of creation, so they also name objects in traces.
pub trait Id: Copy + Ord + Hash {
    fn from_serial(serial: u64) -> Self;
}

/// Indexing is for ids that hold their object alive, and `get` for those that do not.
#[derive(Clone)]
pub struct ObjectTable<I, T> {
    /// A hypercall makes dozens of lookups. Guests cannot choose ids, so a weak hash will do.
    objects: FxHashMap<I, Box<T>>,
    in_order: BTreeSet<I>,
    next_serial: u64,
}

impl<I: Id, T> ObjectTable<I, T> {
    pub fn counting_from(first_serial: u64) -> Self {
        Self { objects: FxHashMap::default(), in_order: BTreeSet::new(), next_serial: first_serial }
    }

    pub fn insert(&mut self, object: T) -> I {
        let id = I::from_serial(self.next_serial);
        self.next_serial += 1;
        self.objects.insert(id, Box::new(object));
        self.in_order.insert(id);
        id
    }

    pub fn remove(&mut self, id: I) -> Option<Box<T>> {
        self.in_order.remove(&id);
        self.objects.remove(&id)
    }

    pub fn get(&self, id: I) -> Option<&T> {
        self.objects.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.objects.get_mut(&id).map(Box::as_mut)
    }

    pub fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        self.in_order.iter().map(|id| (*id, &self[*id]))
    }

    pub fn count(&self) -> u64 {
        self.objects.len() as u64
    }
}

impl<I: Id, T> Index<I> for ObjectTable<I, T> {
    type Output = T;

    fn index(&self, id: I) -> &T {
        self.get(id).expect("an object outlives the ids that hold it")
    }
}

impl<I: Id, T> IndexMut<I> for ObjectTable<I, T> {
    fn index_mut(&mut self, id: I) -> &mut T {
        self.get_mut(id).expect("an object outlives the ids that hold it")
    }
}
