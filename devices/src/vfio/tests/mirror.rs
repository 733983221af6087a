use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;

use proptest::prelude::*;

use super::*;
use crate::vfio::mirror::Iommu;

const PAGES: usize = 1536;

#[derive(Default)]
struct Tables {
    mappings: BTreeMap<u64, DmaRun>,
    unmapped_bytes: u64,
    errno: Option<i32>,
}

/// As strict as VFIO's type 1, version 2.
#[derive(Clone, Default)]
struct FakeIommu(Arc<Mutex<Tables>>);

impl Iommu for FakeIommu {
    fn map(&mut self, run: &DmaRun) -> io::Result<()> {
        let mut tables = self.0.lock().unwrap();
        if let Some(errno) = tables.errno {
            return Err(io::Error::from_raw_os_error(errno));
        }
        let before = tables.mappings.range(..run.addresses.end).next_back();
        assert!(before.is_none_or(|(_, other)| other.addresses.end <= run.addresses.start));
        tables.mappings.insert(run.addresses.start, run.clone());
        Ok(())
    }

    fn unmap(&mut self, addresses: Range<u64>) -> io::Result<()> {
        let mut tables = self.0.lock().unwrap();
        assert_eq!(tables.mappings.remove(&addresses.start).unwrap().addresses, addresses);
        tables.unmapped_bytes += addresses.end - addresses.start;
        Ok(())
    }
}

/// An offset into memory, and whether it is writable.
type Entry = Option<(u64, bool)>;

struct Space {
    pages: Vec<Entry>,
    memory: Arc<MmapRegion>,
    iommu: FakeIommu,
    mirror: DmaMirror,
}

impl Space {
    fn new() -> Self {
        let iommu = FakeIommu::default();
        let mirror = DmaMirror::new(address(), Box::new(iommu.clone()));
        Self {
            pages: vec![None; PAGES],
            memory: MmapRegion::new(4096).unwrap().into(),
            iommu,
            mirror,
        }
    }

    fn set(&mut self, pages: Range<u64>, first: Entry) -> Result<Option<u64>, Error> {
        for page in pages.clone() {
            let shift = (page - pages.start) * PAGE_SIZE;
            self.pages[page as usize] = first.map(|(offset, writable)| (offset + shift, writable));
        }
        self.mirror.update(pages.start * PAGE_SIZE..pages.end * PAGE_SIZE, |range| {
            let mut runs: Vec<DmaRun> = Vec::new();
            for start in range.step_by(PAGE_SIZE as usize) {
                let Some((offset, writable)) = self.pages[(start / PAGE_SIZE) as usize] else {
                    continue;
                };
                match runs.last_mut() {
                    Some(run)
                        if (run.addresses.end, run.writable) == (start, writable)
                            && run.offset + start - run.addresses.start == offset =>
                    {
                        run.addresses.end += PAGE_SIZE;
                    }
                    _ => {
                        let (addresses, memory) = (start..start + PAGE_SIZE, self.memory.clone());
                        runs.push(DmaRun { addresses, memory, offset, writable });
                    }
                }
            }
            runs
        })
    }

    fn reachable(&self) -> Vec<Entry> {
        let mut pages = vec![None; PAGES];
        for run in self.iommu.0.lock().unwrap().mappings.values() {
            for start in run.addresses.clone().step_by(PAGE_SIZE as usize) {
                let offset = run.offset + start - run.addresses.start;
                pages[(start / PAGE_SIZE) as usize] = Some((offset, run.writable));
            }
        }
        pages
    }
}

#[test]
fn taking_a_page_disturbs_its_neighbours_only_in_a_whole_block_and_only_once() {
    let mut space = Space::new();
    space.set(500..1536, Some((0, true))).unwrap();
    let mut unmapped = |page| {
        space.set(page..page + 1, None).unwrap();
        std::mem::take(&mut space.iommu.0.lock().unwrap().unmapped_bytes) / PAGE_SIZE
    };
    assert_eq!([505, 600, 700].map(&mut unmapped), [1, 512, 1]);
}

#[test]
fn refusals_of_the_host_are_explained() {
    let refused = |errno| {
        let mut space = Space::new();
        space.set(0..1, Some((0, true))).unwrap();
        space.iommu.0.lock().unwrap().errno = Some(errno);
        space.set(2..5, Some((0, true))).map_err(|error| error.to_string())
    };
    assert_eq!(refused(libc::EINVAL), Ok(Some(0x2000)));
    let memlock = refused(libc::ENOMEM).unwrap_err();
    assert!(memlock.contains("16 KiB") && memlock.contains("prlimit --memlock"), "{memlock}");
    assert!(refused(libc::ENOSPC).unwrap_err().ends_with("dma_entry_limit"));
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn the_device_reaches_exactly_what_the_space_holds(
        changes in prop::collection::vec(
            (0..PAGES as u64, 0..12u32, prop::option::of((0..3u64, any::<bool>()))),
            12,
        )
    ) {
        let mut space = Space::new();
        for (start, order, target) in changes {
            let pages = start..(start + (1 << order)).min(PAGES as u64);
            let first = target.map(|(shift, writable)| ((start + shift) * PAGE_SIZE, writable));
            prop_assert_eq!(space.set(pages, first).unwrap(), None);
            prop_assert!(space.reachable() == space.pages);
        }
    }
}
