//! Storage for kernel objects under ids that are never used twice.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

/// Ids count up in the order of creation, so they also name objects in traces.
pub trait Id: Copy + Ord {
    fn from_serial(serial: u64) -> Self;
}

/// Indexing is for ids that hold their object alive, and `get` for those that do not.
pub struct ObjectTable<I, T> {
    objects: BTreeMap<I, Box<T>>,
    next_serial: u64,
}

impl<I: Id, T> ObjectTable<I, T> {
    pub fn counting_from(first_serial: u64) -> Self {
        Self { objects: BTreeMap::new(), next_serial: first_serial }
    }

    pub fn insert(&mut self, object: T) -> I {
        let id = I::from_serial(self.next_serial);
        self.next_serial += 1;
        self.objects.insert(id, Box::new(object));
        id
    }

    pub fn remove(&mut self, id: I) -> Option<Box<T>> {
        self.objects.remove(&id)
    }

    pub fn get(&self, id: I) -> Option<&T> {
        self.objects.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.objects.get_mut(&id).map(Box::as_mut)
    }

    pub fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        self.objects.iter().map(|(id, object)| (*id, &**object))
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
