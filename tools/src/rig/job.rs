//! The command, as shell code for a rig's `init.sh`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub struct Job<'a> {
    pub directory: &'a Path,
    pub command: &'a [OsString],
}

impl Job<'_> {
    /// Our own variables, with those of the rig after them.
    fn environment(of_rig: &[String]) -> impl Iterator<Item = OsString> {
        // The host's TMPDIR may be missing or read-only in the rig.
        let inherited = std::env::vars_os().filter(|(name, _)| name != "TMPDIR");
        let inherited =
            inherited.map(|(name, value)| OsString::from_iter([name, "=".into(), value]));
        inherited.chain(["HEDRUN_RIG=1".into()]).chain(of_rig.iter().map(OsString::from))
    }

    /// `settings` are lines for `init.sh` itself. The rest sets `"$@"` to what it is to run.
    pub fn script(&self, settings: &str, variables: &[String]) -> Vec<u8> {
        let mut words: Vec<OsString> = ["/usr/bin/env", "-i", "--"].map(OsString::from).into();
        words.extend(Self::environment(variables));
        // `env` would take a program with `=` in its name for a variable.
        words.extend(["/bin/sh", "-c", r#"cd "$0" && exec "$@""#].map(OsString::from));
        words.push(self.directory.into());
        words.extend_from_slice(self.command);

        let mut script = format!("{settings}\nset --").into_bytes();
        for word in words {
            script.push(b' ');
            script.extend(quote(&word));
        }
        script.push(b'\n');
        script
    }
}

fn quote(word: &OsStr) -> Vec<u8> {
    let pieces: Vec<_> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat()
}
