//! Where Genode's kernel leaves freed memory mapped, so that no recording can show the rule.

use super::prelude::*;

const UTCB_PAGE: u64 = 8;
const COPY_PAGE: u64 = 16;
const KEEPS_COPIES: u64 = 4;

/// A second PD has a copy of the UTCB of the EC at `EMPTY`.
fn with_shared_utcb() -> (Machine, Made<PdId>) {
    let mut machine = Machine::with(|config| config.api = Api::Genode);
    let pd: Made<PdId> =
        machine.create(|new| narrow(Call::new(2, 0, new.0, [ROOT_PD.0, 0, 100 << 32])));
    machine.must(narrow(create_ec(EMPTY, 0, UTCB_PAGE, 0)));
    let [utcb, window] = [UTCB_PAGE, COPY_PAGE].map(|page| pages(page, 0, Rights::ALL));
    machine.set_message(ROOT, &[], &[(utcb, 1)]);
    machine.must(narrow(Call::new(8, 1, ROOT_PD.0, [window.0, pd.at.0])));
    assert_eq!(machine.page(pd.id, COPY_PAGE), machine.page(PdId::ROOT, UTCB_PAGE));
    assert!(machine.page(pd.id, COPY_PAGE).is_some());
    (machine, pd)
}

#[test]
fn a_copy_of_a_utcb_ends_with_its_ec() {
    let (mut machine, pd) = with_shared_utcb();
    machine.must(narrow(destroy(EMPTY)));
    assert_eq!(machine.page(pd.id, COPY_PAGE), None);
}

#[test]
fn a_revoke_that_keeps_copies_cannot_save_it() {
    let (mut machine, pd) = with_shared_utcb();
    let utcb = pages(UTCB_PAGE, 0, Rights::ALL);
    machine.must(narrow(revoke(utcb).with_flags(INCLUDING_SELF | KEEPS_COPIES)));
    machine.must(narrow(destroy(EMPTY).with_flags(KEEPS_COPIES)));
    assert_eq!(machine.page(pd.id, COPY_PAGE), None);
}
