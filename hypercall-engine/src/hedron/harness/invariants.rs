//! What must be true of the kernel between any two calls into it.

use super::prelude::*;
use crate::hedron::objects::{PageIn, ScPlace};
use crate::hedron::space::Grant;

pub fn check(kernel: &Kernel) {
    assert!(kernel.heap_used() <= kernel.heap_limit());
    capabilities(kernel);
    mappings(kernel);
    waiting(kernel);
}

/// Putting any outcome into words must not panic either.
pub fn check_words(records: &[Record]) {
    for record in records {
        let sentence = match record {
            Record::Hypercall(done) => done.to_string() + &done.remarks_text(),
            Record::Sent { request: Request::Event(event), .. } => event.to_string(),
            Record::Quirk { quirk, .. } => quirk.to_string(),
            Record::Killed { death, .. } => death.to_string(),
            _ => continue,
        };
        assert!(!sentence.is_empty() && !sentence.contains(char::is_control), "{sentence:?}");
    }
}

fn capabilities(kernel: &Kernel) {
    let mut count = 0;
    for (id, pd) in kernel.pds.iter() {
        for key in pd.objects.all().chain(pd.ports.all()).chain(pd.memory.all()) {
            let entry = kernel.derivations[key];
            count += 1;
            assert!(entry.pd == id && entry.rights.is_empty() == (entry.grant == Grant::Utcb));
            if let Grant::Object(object) = entry.grant {
                assert!(exists(kernel, object), "{id} holds {object}, which is gone");
            }
            let Some(parent) = entry.parent.map(|key| kernel.derivations[key]) else { continue };
            assert!(parent.rights.contains(entry.rights), "{entry:?} outgrew {parent:?}");
            match entry.grant {
                Grant::Object(_) => assert_eq!(entry.grant, parent.grant),
                _ => assert_eq!(entry.origin().overlap(parent.origin()), Some(entry.origin())),
            }
        }
    }
    assert_eq!(count, kernel.derivations.count());
}

fn exists(kernel: &Kernel, object: Object) -> bool {
    match object {
        Object::Pd(id) => kernel.pds.get(id).is_some(),
        Object::Ec(id) => kernel.ecs.get(id).is_some(),
        Object::Vcpu(id) => kernel.ecs.get(id.ec()).is_some(),
        Object::Sc(id) => kernel.scs.get(id).is_some(),
        Object::Pt(id) => kernel.pts.get(id).is_some(),
        Object::Sm(id) => kernel.sms.get(id).is_some(),
        Object::Kp(id) => kernel.kps.get(id).is_some(),
    }
}

/// A frame of the kernel is mapped only where its living owner put it.
fn mappings(kernel: &Kernel) {
    let utcbs = kernel.ecs.iter().map(|(_, ec)| (ec.utcb_frame, ec.utcb_mapping));
    let owned: Vec<_> =
        utcbs.chain(kernel.kps.iter().map(|(_, kp)| (kp.frame, kp.mapping))).collect();
    let mut runs = 0;
    for (pd, state) in kernel.pds.iter() {
        for run in Table::ALL.iter().flat_map(|table| kernel.mappings(pd, *table, 0..u64::MAX)) {
            runs += 1;
            assert!(run.pages.end <= USER_PAGES);
            let frames = run.first_frame..run.first_frame + (run.pages.end - run.pages.start);
            let private = &kernel.config.kernel_frames;
            if frames.start < private.end && private.start < frames.end {
                let is_owned = |(frame, page)| {
                    state.apic_access_frame == Some(frame)
                        || owned.contains(&(frame, Some(PageIn { pd, page })))
                };
                let is_roots_utcb = owned.iter().any(|(frame, place)| {
                    frames.contains(frame) && place.is_some_and(|place| place.pd == PdId::ROOT)
                });
                if kernel.rules.has_genode_extensions && is_roots_utcb {
                    continue;
                }
                assert!(
                    !run.delegable && frames.zip(run.pages.clone()).all(is_owned),
                    "{pd} has {run:?}"
                );
            }
        }
    }
    assert_eq!(runs, kernel.mapping_count);
}

/// Both sides of each wait agree, and no wake-up is lost.
fn waiting(kernel: &Kernel) {
    for (id, ec) in kernel.ecs() {
        match ec.activity {
            Activity::AwaitingReply { handler, .. } => {
                assert_eq!(kernel.ecs[handler].caller, Some(id))
            }
            Activity::Down { sm, .. } => {
                assert!(kernel.sms[sm].waiters.contains(&id) && kernel.sms[sm].count == 0);
            }
            Activity::Receiving | Activity::Dead(_) => assert_eq!(ec.caller, None),
            Activity::Ready | Activity::Sending(_) => {}
        }
    }
    for (id, sc) in kernel.scs() {
        let cpu = &kernel.cpus[sc.cpu.index()];
        match sc.place {
            ScPlace::Current => assert_eq!(cpu.current, id),
            ScPlace::Queued(position) => {
                assert_eq!(cpu.ready[&position], id);
                assert!(cpu.reschedule || sc.priority <= kernel.scs[cpu.current].priority);
            }
            ScPlace::ParkedOn(ec) => {
                let Ec { activity, parked, proxy, .. } = &kernel.ecs[ec];
                let is_final = matches!(activity, Activity::Receiving | Activity::Dead(_));
                assert!(parked.contains(&id));
                let waits = proxy.is_some() || matches!(activity, Activity::Down { .. });
                assert!(waits || is_final && sc.ec == Some(ec));
            }
        }
    }
}
