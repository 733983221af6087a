//! Real guests and hypervisors get every status that the interface documents. They check each one
//! themselves, and this checks that none is left out.

use std::collections::BTreeSet;

use crate::harness::Scratch;

const DOCUMENTED: [(&str, &str); 17] = [
    ("UV_PAGE_OUT", "SUCCESS PARAMETER P2 P3 P4 P5 FUNCTION BUSY"),
    ("UV_PAGE_IN", "SUCCESS PARAMETER P2 P3 P4 P5 FUNCTION BUSY"),
    ("UV_PAGE_INVAL", "SUCCESS PARAMETER P2 P3 FUNCTION BUSY"),
    ("UV_WRITE_PATE", "SUCCESS PARAMETER P2 P3 FUNCTION BUSY PERMISSION"),
    ("UV_RETURN", "INVALID"),
    ("UV_REGISTER_MEM_SLOT", "SUCCESS PARAMETER P2 P3 P4 P5 FUNCTION PERMISSION"),
    ("UV_UNREGISTER_MEM_SLOT", "SUCCESS PARAMETER P2 FUNCTION PERMISSION"),
    ("UV_SVM_TERMINATE", "SUCCESS PARAMETER FUNCTION INVALID PERMISSION"),
    ("UV_SHARE_PAGE", "SUCCESS PARAMETER P2 FUNCTION INVALID"),
    ("UV_UNSHARE_PAGE", "SUCCESS PARAMETER P2 FUNCTION INVALID"),
    ("UV_UNSHARE_ALL_PAGES", "SUCCESS FUNCTION INVALID"),
    ("UV_ESM", "SUCCESS PARAMETER P2 FUNCTION INVALID PERMISSION RETRY NO_KEY"),
    ("H_SVM_INIT_START", "SUCCESS STATE"),
    ("H_SVM_INIT_DONE", "SUCCESS UNSUPPORTED STATE"),
    ("H_SVM_INIT_ABORT", "PARAMETER UNSUPPORTED STATE"),
    ("H_SVM_PAGE_IN", "SUCCESS PARAMETER P2 P3"),
    ("H_SVM_PAGE_OUT", "SUCCESS PARAMETER P2 P3"),
];

#[test]
fn every_documented_status_is_reached() {
    let scratch = Scratch::new();
    for name in ["hello", "puppet", "puppeteer.hv", "statuses", "unsupported"] {
        scratch.bring(name);
    }
    scratch.write("key.pub", include_bytes!("samples/version-1.key.pub"));
    scratch.pef("seal", "hello --key key.pub -o blob").exits(0);
    let ultracalls = DOCUMENTED.map(|(call, _)| call)[..12].join(",");
    let but_pate = ultracalls.replace("UV_WRITE_PATE,", "");

    let runs = [
        ("statuses", "", ""),
        ("puppet", "--hypervisor puppeteer.hv --reflect 0xf200:1:3", "done\n"),
        ("unsupported", &format!("--unsupported {but_pate}"), ""),
        ("hello", &format!("--hypervisor unsupported --unsupported {ultracalls}"), ""),
        ("hello", "--blob blob", "UV_ESM failed: -1001\n"),
        ("hello", "--secure-memory 64K", "UV_ESM failed: -5\n"),
        ("hello", "--misbehave tamper-image,return-from-abort", "UV_ESM failed: -11\n"),
        ("hello", "--misbehave refuse-start", "UV_ESM failed: -67\n"),
        ("hello", "--misbehave refuse-done", "UV_ESM failed: -4\n"),
    ];
    let mut reached = BTreeSet::new();
    for (guest, options, console) in runs {
        let run = scratch.pef(guest, &format!("{options} --trace-json trace --timeout 60"));
        run.prints(console).exits(if console.contains("failed") { 2 } else { 0 });
        reached.extend(scratch.trace().iter().filter_map(|entry| {
            Some(format!("{} {}", entry["hypercall"].as_str()?, entry["status"].as_str()?))
        }));
    }
    let documented = DOCUMENTED.iter().flat_map(|(call, statuses)| {
        statuses.split(' ').map(move |status| format!("{call} {}_{status}", &call[..1]))
    });
    let missing: Vec<_> = documented.filter(|pair| !reached.contains(pair)).collect();
    assert!(missing.is_empty(), "{missing:?}");
}
